//! A report as pages to print and sign, with the fields of the sample certificate in NIST SP 800-88.
//! This file has the text of those pages, and the `html` and `pdf` modules lay it out.

use std::io;

use bytesize::ByteSize;
use rmm_media::{Drive, HiddenArea, HiddenAreaState, Interface, MediumKind};

use super::exceptions::Headline;
use super::pages::{Element, Pages, closing_sections, format_time, paragraph, participant_section, table};
use super::{FullReport, PublicKey, Report, ReportedBlock};
use crate::{Check, Circumstance, EraseStatus, Evidence, Step, Verdict};

pub(super) const MAP_COLUMNS: usize = 64;
const MAP_ROWS: usize = 16;

pub struct Certificate(Pages);

impl Pages {
    /// The certificate of a run, without the section on its signature.
    pub fn of_run(full: &FullReport) -> Self {
        let report = &full.report;
        let mut sections = vec![
            ("Media", vec![media_facts(full)]),
            ("Method", vec![method_facts(full)]),
            participant_section(&full.annex.participants),
            ("Steps", step_table(full)),
            ("Block map", block_map(full)),
            ("Bad-block table", bad_block_table(&report.bad_block_table)),
            ("Failed-erase table", bad_block_table(&report.failed_erase_table)),
            ("Blocks accepted by an operator (.BBSECURE)", accepted_block_table(full)),
            ("Interruptions", interruption_table(full)),
            ("What this does not reach", vec![Element::List(report.limits.clone())]),
        ];
        sections.extend(closing_sections(&full.annex.particulars));
        let headline = Headline::of(report, full.annex.drive.as_ref());
        let mut summary = report.summary.clone();
        if report.medium.simulated_faults && !report.medium.is_overlay() {
            summary += " Rehearsal: a fault plan was in force.";
        }
        let subject = match &report.medium.serial {
            Some(serial) => format!("Serial number {serial}"),
            None => format!("No serial number: {}", last_part(&report.medium.path)),
        };
        let identifier = match &full.run_id {
            Some(id) => format!("Run {}, ID {id}", report.run),
            None => format!("Run {}", report.run),
        };
        Self {
            title: if report.verdict == Verdict::Pass {
                "Certificate of sanitization"
            } else {
                "Record of sanitization attempt"
            },
            subject,
            identifier,
            verdict_kind: headline.verdict_kind,
            headline: headline.text(),
            summary,
            sections,
        }
    }
}

impl Certificate {
    /// The certificate of a report whose JSON file has this `signature`, made with `key`.
    pub fn new(full: &FullReport, key: PublicKey, signature: &str) -> Self {
        let mut pages = Pages::of_run(full);
        pages.add_signature_values(key, vec![Element::Code("Signature in the JSON report", signature.into())]);
        Self(pages)
    }

    pub fn html(&self) -> String {
        self.0.html()
    }

    pub fn pdf(&self) -> io::Result<Vec<u8>> {
        self.0.pdf()
    }

    /// The verdict with its exceptions and its consequence, in a few words.
    pub fn headline_of(report: &Report) -> String {
        Headline::of(report, None).text()
    }
}

fn hidden_areas(drive: &Drive) -> String {
    let mut text = format!("HPA: {}. DCO: {}", drive.hpa, drive.dco);
    if drive.unallocated != HiddenAreaState::Impossible && drive.interface == Interface::Nvme {
        text += &format!(". Capacity that the namespace does not show: {}", drive.unallocated);
    }
    text
}

fn media_facts(full: &FullReport) -> Element {
    let report = &full.report;
    let annex = &full.annex;
    let drive = full.annex.drive.as_ref();
    let medium = &report.medium;
    let module = &report.module;
    let or_none_reported = |value: &Option<String>| value.clone().unwrap_or_else(|| "none reported".into());
    let opened_as = |kind| format!("{kind}, opened as {}", medium.path);
    let kind = match medium.kind {
        _ if medium.is_undescribed() => "Neither a disk nor an image file".into(),
        _ if medium.is_overlay() => format!("Overlay on {}", medium.path),
        MediumKind::Image => opened_as("Image file"),
        MediumKind::Disk => opened_as("Disk"),
        MediumKind::Partition => opened_as("Partition"),
    };
    let interface = |it: &Drive| {
        let namespace = it.namespace.map(|id| format!(", namespace {id}")).unwrap_or_default();
        format!("{}{namespace}{}", it.interface, if it.is_behind_usb { ", behind USB" } else { "" })
    };
    let hidden = match medium.hidden_area {
        HiddenArea::Present => "PRESENT",
        HiddenArea::Absent => "absent",
        HiddenArea::Unknown => "unknown",
    };
    let mut facts = vec![("Type", kind)];
    if let Some(drive) = drive {
        facts.push(("Interface", interface(drive)));
    }
    facts.push(("Make", or_none_reported(&medium.make)));
    facts.push(("Model", or_none_reported(&medium.model)));
    if let Some(firmware) = &medium.firmware {
        facts.push(("Firmware", firmware.clone()));
    }
    facts.push(("Serial number", or_none_reported(&medium.serial)));
    if let Some(id) = drive.and_then(|it| it.unique_id.clone()) {
        facts.push(("Unique identifier", id));
    }
    if let Some(tag) = &annex.particulars.asset_tag {
        facts.push(("Asset tag", tag.clone()));
    }
    let size = format!("{} bytes ({}); {} usable afterwards", medium.size, ByteSize(medium.size), report.usable_size);
    facts.push(("Size", size));
    facts.push(("Hidden areas", drive.map_or(hidden.into(), hidden_areas)));
    if let Some(drive) = &annex.drive_before_unhide {
        facts.push(("Before --unhide", hidden_areas(drive)));
    }
    if let Some(health) = &annex.health_before {
        facts.push(("Health before", health.to_string()));
    }
    if let Some(health) = &annex.health_after {
        facts.push(("Health after", health.to_string()));
    }
    facts.push(("Module", format!("{} {}, serial number {}", module.vendor, module.product, module.serial)));
    Element::Facts(facts)
}

fn method_facts(full: &FullReport) -> Element {
    let report = &full.report;
    let particulars = full.annex.particulars.clone();
    let cache = if report.medium.direct_io { "with direct I/O" } else { "after asking the kernel to drop its cache" };
    let verification =
        format!("Read-back of each whole pattern and of the completion file, {cache}. The steps below count the bytes");
    let mut facts = vec![
        ("Method", format!("Overwrite by {}", report.method)),
        ("NIST SP 800-88", full.claim()),
        ("Verification", verification),
        ("Drive's own erase", full.drive_erase()),
        ("Tool", report.tool.clone()),
        (
            "Run",
            format!("Number {}, from {} to {}", report.run, format_time(report.started), format_time(report.issued)),
        ),
    ];
    if let Some(cycle) = &full.annex.power_cycle {
        facts.push(("Power cycle", format!("Made before the address test was read back: {cycle}")));
    }
    if let Some(warning) = full.annex.clock_warning() {
        facts.push(("Clock", warning.into()));
    }
    if let Some(operator) = particulars.operator {
        facts.push(("Operator", operator));
    }
    if let Some(organization) = particulars.organization {
        facts.push(("Organization", organization));
    }
    if let Some(notes) = particulars.notes {
        facts.push(("Notes", notes));
    }
    Element::Facts(facts)
}

fn step_table(full: &FullReport) -> Vec<Element> {
    let name = |step: Step| format!("{}{step}", if step == Step::DriveErase { "+ " } else { "" });
    let standard = full.report.passes.iter().map(|it| (name(it.step), it));
    let added = full.annex.added_steps.iter().map(|it| (format!("+ {}", it.check), &it.evidence));
    let mut steps: Vec<(String, &Evidence)> = standard.chain(added).collect();
    steps.sort_by_key(|(_, evidence)| evidence.started);
    let rows = steps.into_iter().map(|(name, it)| {
        let seconds = format!("{:.1}{}", it.seconds, if it.finished.is_some() { "" } else { ", not ended" });
        [
            name,
            format_time(it.started),
            seconds,
            it.bytes_written.to_string(),
            it.bytes_verified.to_string(),
            it.bytes_failed.to_string(),
        ]
    });
    let headings = &[
        ("Step", 21),
        ("Started", 23),
        ("Seconds", 9),
        ("Bytes written", 16),
        ("Bytes verified", 16),
        ("Bytes failed", 15),
    ];
    let purposes = [
        (Check::Addresses, "writes data that differ by address, to prove that each address is a cell of its own"),
        (Check::Continuity, "reads the medium, to see that it holds only what this run wrote"),
        (Check::Eviction, "erases the good blocks, so that the drive's cache cannot answer for the bad ones"),
        (Check::AfterPowerCycle, "reads the address test back once the medium has been without power"),
        (Check::BadBlocksAgain, "checks that secured blocks are still erased, and accepted ones unchanged"),
    ];
    let performed =
        purposes.into_iter().filter(|(check, _)| full.annex.added_steps.iter().any(|it| it.check == *check));
    let notes: Vec<_> = performed.map(|(check, purpose)| format!("\"{check}\" {purpose}.")).collect();
    let mut elements = table(headings, rows);
    if !notes.is_empty() {
        elements.push(paragraph(format!("Steps with + are added to the standard's. {}", notes.join(" "))));
    }
    elements
}

fn bad_block_table(blocks: &[ReportedBlock]) -> Vec<Element> {
    let rows = blocks.iter().map(|ReportedBlock { id, location, entry }| {
        let how = match entry.circumstance {
            Circumstance::EraseFailure => "Erase failure",
            Circumstance::WriteFailure => "Write failure",
            Circumstance::ReadFailure => "Read failure",
            Circumstance::DataError => "Data error",
        };
        let found = format!("{how} in run {}, {}", entry.found_in_run, entry.found_in_step);
        let pages = format!("{} / {}", entry.pages_with_ones, entry.pages_with_zeros);
        [id.to_string(), location.to_string(), found, pages, Cell::from(entry.standing).style().meaning.into()]
    });
    table(
        &[("Identifier", 11), ("Place", 24), ("Found by", 34), ("Pages with ones / zeros left", 15), ("Standing", 16)],
        rows,
    )
}

fn accepted_block_table(full: &FullReport) -> Vec<Element> {
    let rows = full.report.manually_secured.iter().map(|block| {
        let mut digest = String::new();
        if let Ok(index) = full.accepted_contents.binary_search_by_key(&block.id, |it| it.id) {
            let contents = &full.accepted_contents[index].contents;
            digest += &contents.sha256;
            if contents.has_unreadable_sectors {
                digest += ", with unreadable sectors";
            }
        }
        [
            block.id.to_string(),
            block.location.to_string(),
            block.entry.accepted_at.map(format_time).unwrap_or_default(),
            digest,
        ]
    });
    table(&[("Identifier", 11), ("Place", 24), ("Accepted", 23), ("SHA-256 of what was accepted", 42)], rows)
}

fn interruption_table(full: &FullReport) -> Vec<Element> {
    let rows = full.report.interruptions.iter().map(|interruption| {
        [
            format_time(interruption.at),
            interruption.step.to_string(),
            interruption.offset.to_string(),
            interruption.cause.clone(),
        ]
    });
    let mut elements = table(&[("Noticed", 23), ("Step", 20), ("At byte", 16), ("Cause", 41)], rows);
    let mut add_count = |what: &str, count: u64| {
        if count > 0 {
            elements.push(paragraph(format!("{what}: {count}.")));
        }
    };
    let annex = &full.annex;
    add_count("Times that the run began again, since the medium held what it had not written", annex.restarts.into());
    add_count("Blocks that failed in a pass and not in its repeat, and stay in use", annex.passing_errors);
    add_count("Times that the medium stopped answering for a while", annex.outages);
    elements
}

/// The status of one square of the block map. The variants are ordered from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[doc(hidden)]
pub enum Cell {
    Overwritten,
    Unproven,
    Secured,
    Accepted,
    Failed,
}

pub(super) struct CellStyle {
    pub colour: u32,
    /// The mark that distinguishes the square from others when it is printed in black and white.
    pub letter: &'static str,
    pub meaning: &'static str,
}

impl From<EraseStatus> for Cell {
    fn from(standing: EraseStatus) -> Self {
        match standing {
            EraseStatus::Unsecured => Self::Unproven,
            EraseStatus::Secured => Self::Secured,
            EraseStatus::Accepted => Self::Accepted,
            EraseStatus::Failed => Self::Failed,
        }
    }
}

impl Cell {
    pub(super) const ALL: [Self; 5] = [Self::Overwritten, Self::Secured, Self::Accepted, Self::Failed, Self::Unproven];

    pub(super) fn style(self) -> CellStyle {
        let (colour, letter, meaning) = match self {
            Self::Overwritten => (0xBF_E3C6, "", "Overwritten"),
            Self::Unproven => (0xDD_DDDD, "?", "Not proven"),
            Self::Secured => (0x9C_C7F0, "S", "Secured"),
            Self::Accepted => (0xFF_C65C, "A", "Accepted by hand"),
            Self::Failed => (0xFF_7B72, "X", "Failed"),
        };
        CellStyle { colour, letter, meaning }
    }
}

fn block_map(full: &FullReport) -> Vec<Element> {
    let report = &full.report;
    let per_cell = report.physical_blocks.div_ceil((MAP_COLUMNS * MAP_ROWS) as u64).max(1);
    let is_covered =
        matches!(report.step, Step::Review | Step::Completion | Step::Done) && full.annex.obstacles.is_empty();
    let mut cells = vec![
        if is_covered { Cell::Overwritten } else { Cell::Unproven };
        report.physical_blocks.div_ceil(per_cell) as usize
    ];
    for block in &report.bad_block_table {
        if let Some(cell) = cells.get_mut((block.id.0 / per_cell) as usize) {
            *cell = (*cell).max(block.entry.standing.into());
        }
    }
    let scale = format!(
        "{} physical blocks of {}, in rows from the top left. Each square shows {}.",
        report.physical_blocks,
        ByteSize(report.geometry.block_size()),
        if per_cell == 1 { "one".into() } else { format!("the worst of {per_cell}") }
    );
    vec![Element::Map(cells), paragraph(scale)]
}

/// The file's name in an absolute `path`, which may come from Linux or from Windows.
fn last_part(path: &str) -> &str {
    let separator = if path.starts_with('/') { '/' } else { '\\' };
    path.rsplit(['/', separator]).next().unwrap_or_default()
}
