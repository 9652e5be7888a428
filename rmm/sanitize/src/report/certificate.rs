//! A report as pages to print and sign, with the fields of the sample certificate in NIST SP 800-88.
//! This is what they say. `html.rs` and `pdf.rs` lay it out.

use bytesize::ByteSize;
use jiff::Timestamp;
use rmm_media::{Drive, Hidden, HiddenArea, Interface, MediumKind};

use super::{FullReport, PublicKey, Report, ReportedBlock};
use crate::{Check, Circumstance, DriveEraseResult, Evidence, Standing, Step, Verdict};

pub(super) const MAP_COLUMNS: usize = 64;
const MAP_ROWS: usize = 16;
/// A longer table is cut, and the JSON report has it whole.
const MAX_ROWS: usize = 500;

pub struct Certificate {
    pub(super) title: &'static str,
    /// What names the medium on every page.
    pub(super) serial: String,
    pub(super) run: u32,
    pub(super) tone: Tone,
    pub(super) headline: String,
    pub(super) summary: String,
    pub(super) sections: Vec<(&'static str, Vec<Part>)>,
}

#[derive(Clone, Copy)]
pub(super) enum Tone {
    Pass,
    Qualified,
    Fail,
    Incomplete,
}

pub(super) enum Part {
    Paragraph(String),
    Facts(Vec<(&'static str, String)>),
    /// Each heading has its column's share of the width.
    Table(&'static [(&'static str, u8)], Vec<Vec<String>>),
    List(Vec<String>),
    /// Labelled lines to fill in by hand.
    Blanks(Vec<&'static str>),
    Code(&'static str, String),
    Map(Vec<Cell>),
}

impl Certificate {
    /// `signature` is the one in the JSON report.
    pub fn new(full: &FullReport, key: PublicKey, signature: &str) -> Self {
        let report = &full.report;
        let particulars = &full.annex.particulars;
        let signer =
            || Part::Blanks(vec!["Name and title", "Organization and location", "Phone", "Signature and date"]);
        let recipe = "openssl pkeyutl -verify -pubin -inkey KEY.pem -rawin -in FILE -sigfile FILE.sig";
        let mut blanks = vec!["Source", "Classification before", "Data backed up at"];
        blanks.extend(particulars.asset_tag.is_none().then_some("Property number"));
        let sections = vec![
            ("Media", vec![media(full), Part::Blanks(blanks)]),
            ("Method", vec![method(full)]),
            ("Steps", steps(full)),
            ("Block map", block_map(full)),
            ("Bad-block table", blocks(&report.bad_block_table)),
            ("Failed-erase table", blocks(&report.failed_erase_table)),
            ("Blocks accepted by an operator (.BBSECURE)", accepted(full)),
            ("Interruptions", interruptions(full)),
            ("What this does not reach", vec![Part::List(report.limits.clone())]),
            (
                "Digital signature",
                vec![
                    paragraph(
                        "The JSON report and the PDF certificate are signed. Paper is not, so compare its values with theirs. Get the key from the station, and not from whoever gives you the files.",
                    ),
                    Part::Code("Check either file", recipe.into()),
                    Part::Code("Ed25519 public key", key.to_string()),
                    Part::Code("Signature in the JSON report", signature.into()),
                ],
            ),
            (
                "Destination",
                vec![Part::Blanks(vec!["Classification afterwards", "Reuse, recycling, return or destruction"])],
            ),
            (
                "Performed by",
                vec![
                    paragraph("I attest that the information on these pages is accurate to the best of my knowledge."),
                    signer(),
                ],
            ),
            ("Validated by", vec![paragraph("I have checked the result independently."), signer()]),
        ];
        let (tone, headline) = headline(report);
        let had_faults = report.medium.simulated_faults && !report.medium.is_overlay();
        let name = || report.medium.path.rsplit('/').next().unwrap_or_default();
        Self {
            title: if report.verdict == Verdict::Pass {
                "Certificate of sanitization"
            } else {
                "Record of sanitization attempt"
            },
            serial: report
                .medium
                .serial
                .as_ref()
                .map_or_else(|| format!("No serial number: {}", name()), |it| format!("Serial number {it}")),
            run: report.run,
            tone,
            headline,
            summary: report.summary.clone() + if had_faults { " Rehearsal: a fault plan was in force." } else { "" },
            sections,
        }
    }

    /// The verdict with its exceptions, in a few words.
    pub fn headline_of(report: &Report) -> String {
        headline(report).1
    }
}

fn headline(report: &Report) -> (Tone, String) {
    let is_unpurged = matches!(report.drive_erase, DriveEraseResult::Unavailable | DriveEraseResult::Failed(_));
    let exceptions = [
        (!report.manually_secured.is_empty()).then_some("with blocks accepted by hand"),
        (report.medium.hidden_area == HiddenArea::Present).then_some("with a hidden area untouched"),
        is_unpurged.then_some("but NOT PURGED"),
    ];
    let exceptions: String = exceptions.into_iter().flatten().map(|exception| format!(", {exception}")).collect();
    match report.verdict {
        Verdict::Pass if report.medium.is_overlay() => (Tone::Qualified, "REHEARSAL: nothing was destroyed".into()),
        Verdict::Pass => {
            (if exceptions.is_empty() { Tone::Pass } else { Tone::Qualified }, format!("PASS{exceptions}"))
        }
        Verdict::Fail => (Tone::Fail, "FAIL: do not release this medium".into()),
        Verdict::Incomplete => (Tone::Incomplete, "INCOMPLETE: do not release this medium".into()),
    }
}

fn paragraph(text: impl Into<String>) -> Part {
    Part::Paragraph(text.into())
}

/// Those that have a value.
fn facts<const N: usize>(rows: [(&'static str, Option<String>); N]) -> Part {
    Part::Facts(rows.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
}

fn table<const N: usize>(
    heads: &'static [(&'static str, u8); N],
    rows: impl ExactSizeIterator<Item = [String; N]>,
) -> Vec<Part> {
    let count = rows.len();
    if count == 0 {
        return vec![paragraph("None.")];
    }
    let rest = (count > MAX_ROWS).then(|| paragraph(format!("And {} more, in the JSON report.", count - MAX_ROWS)));
    [Part::Table(heads, rows.take(MAX_ROWS).map(Vec::from).collect())].into_iter().chain(rest).collect()
}

fn time(at: Timestamp) -> String {
    at.strftime("%F %T UTC").to_string()
}

fn hidden_areas(drive: &Drive) -> String {
    let unallocated =
        (drive.unallocated != Hidden::Impossible && drive.interface == Interface::Nvme).then_some(drive.unallocated);
    let unallocated =
        unallocated.map(|it| format!(". Capacity that the namespace does not show: {it}")).unwrap_or_default();
    format!("HPA: {}. DCO: {}{unallocated}", drive.hpa, drive.dco)
}

fn media(full: &FullReport) -> Part {
    let report = &full.report;
    let annex = &full.annex;
    let drive = full.annex.drive.as_ref();
    let medium = &report.medium;
    let module = &report.module;
    let known = |value: &Option<String>| Some(value.clone().unwrap_or_else(|| "none reported".into()));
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
    facts([
        ("Type", Some(kind)),
        ("Interface", drive.map(interface)),
        ("Make", known(&medium.make)),
        ("Model", known(&medium.model)),
        ("Firmware", medium.firmware.clone()),
        ("Serial number", known(&medium.serial)),
        ("Unique identifier", drive.and_then(|it| it.unique_id.clone())),
        ("Asset tag", annex.particulars.asset_tag.clone()),
        (
            "Size",
            Some(format!(
                "{} bytes ({}); {} usable afterwards",
                medium.size,
                ByteSize(medium.size),
                report.usable_size
            )),
        ),
        ("Hidden areas", Some(drive.map_or(hidden.into(), hidden_areas))),
        ("Before --unhide", annex.drive_before_unhide.as_ref().map(hidden_areas)),
        ("Health before", annex.health_before.as_ref().map(ToString::to_string)),
        ("Health after", annex.health_after.as_ref().map(ToString::to_string)),
        ("Module", Some(format!("{} {}, serial number {}", module.vendor, module.product, module.serial))),
    ])
}

fn method(full: &FullReport) -> Part {
    let report = &full.report;
    let particulars = full.annex.particulars.clone();
    let cache = if report.medium.direct_io { "with direct I/O" } else { "after asking the kernel to drop its cache" };
    facts([
        ("Method", Some(format!("Overwrite by {}", report.method))),
        ("NIST SP 800-88", Some(full.claim())),
        (
            "Verification",
            Some(format!(
                "Read-back of each whole pattern and of the completion file, {cache}. The steps below count the bytes"
            )),
        ),
        ("Drive's own erase", Some(full.drive_erase())),
        ("Tool", Some(report.tool.clone())),
        ("Run", Some(format!("Number {}, from {} to {}", report.run, time(report.started), time(report.issued)))),
        ("Clock", full.annex.clock_warning().map(Into::into)),
        ("Operator", particulars.operator),
        ("Organization", particulars.organization),
        ("Notes", particulars.notes),
    ])
}

fn steps(full: &FullReport) -> Vec<Part> {
    let name = |step: Step| format!("{}{step}", if step == Step::DriveErase { "+ " } else { "" });
    let standard = full.report.passes.iter().map(|it| (name(it.step), it));
    let added = full.annex.added_steps.iter().map(|it| (format!("+ {}", it.check), &it.evidence));
    let mut steps: Vec<(String, &Evidence)> = standard.chain(added).collect();
    steps.sort_by_key(|(_, evidence)| evidence.started);
    let rows = steps.into_iter().map(|(name, it)| {
        let seconds = format!("{:.1}{}", it.seconds, if it.finished.is_some() { "" } else { ", not ended" });
        let [written, verified, failed] =
            [it.bytes_written, it.bytes_verified, it.bytes_failed].map(|bytes| bytes.to_string());
        [name, time(it.started), seconds, written, verified, failed]
    });
    let heads = &[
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
        (Check::BadBlocksAgain, "checks that secured blocks are still erased, and accepted ones unchanged"),
    ];
    let made = purposes.into_iter().filter(|(check, _)| full.annex.added_steps.iter().any(|it| it.check == *check));
    let notes: Vec<_> = made.map(|(check, purpose)| format!("\"{check}\" {purpose}.")).collect();
    let note = (!notes.is_empty())
        .then(|| paragraph(format!("Steps with + are added to the standard's. {}", notes.join(" "))));
    table(heads, rows).into_iter().chain(note).collect()
}

fn blocks(blocks: &[ReportedBlock]) -> Vec<Part> {
    let rows = blocks.iter().map(|ReportedBlock { id, location, entry }| {
        let how = match entry.circumstance {
            Circumstance::EraseFailure => "Erase failure",
            Circumstance::WriteFailure => "Write failure",
            Circumstance::ReadFailure => "Read failure",
            Circumstance::DataError => "Data error",
        };
        let found = format!("{how} in run {}, {}", entry.found_in_run, entry.found_in_step);
        let pages = format!("{} / {}", entry.pages_with_ones, entry.pages_with_zeros);
        [id.to_string(), location.to_string(), found, pages, Cell::from(entry.standing).look().meaning.into()]
    });
    table(
        &[("Identifier", 11), ("Place", 24), ("Found by", 34), ("Pages with ones / zeros left", 15), ("Standing", 16)],
        rows,
    )
}

fn accepted(full: &FullReport) -> Vec<Part> {
    let rows = full.report.manually_secured.iter().map(|block| {
        let contents = full
            .accepted_contents
            .binary_search_by_key(&block.id, |it| it.id)
            .ok()
            .map(|at| &full.accepted_contents[at].contents);
        let digest = contents.map(|it| {
            format!("{}{}", it.sha256, if it.has_unreadable_sectors { ", with unreadable sectors" } else { "" })
        });
        [
            block.id.to_string(),
            block.location.to_string(),
            block.entry.accepted_at.map(time).unwrap_or_default(),
            digest.unwrap_or_default(),
        ]
    });
    table(&[("Identifier", 11), ("Place", 24), ("Accepted", 23), ("SHA-256 of what was accepted", 42)], rows)
}

fn interruptions(full: &FullReport) -> Vec<Part> {
    let rows = full
        .report
        .interruptions
        .iter()
        .map(|cut| [time(cut.at), cut.step.to_string(), cut.offset.to_string(), cut.cause.clone()]);
    let counts = [
        (full.annex.restarts.into(), "Times that the run began again, since the medium held what it had not written"),
        (full.annex.passing_errors, "Blocks that failed in a pass and not in its repeat, and stay in use"),
        (full.annex.outages, "Times that the medium stopped answering for a while"),
    ];
    let counts =
        counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| paragraph(format!("{what}: {count}.")));
    table(&[("Noticed", 23), ("Step", 20), ("At byte", 16), ("Cause", 41)], rows).into_iter().chain(counts).collect()
}

/// One square of the map, from the best to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cell {
    Overwritten,
    Unproven,
    Secured,
    Accepted,
    Failed,
}

pub(super) struct Look {
    pub colour: u32,
    /// Tells it apart in black and white.
    pub letter: &'static str,
    pub meaning: &'static str,
}

impl From<Standing> for Cell {
    fn from(standing: Standing) -> Self {
        match standing {
            Standing::Unsecured => Self::Unproven,
            Standing::Secured => Self::Secured,
            Standing::Accepted => Self::Accepted,
            Standing::Failed => Self::Failed,
        }
    }
}

impl Cell {
    pub const ALL: [Self; 5] = [Self::Overwritten, Self::Secured, Self::Accepted, Self::Failed, Self::Unproven];

    pub fn look(self) -> Look {
        let (colour, letter, meaning) = match self {
            Self::Overwritten => (0xBF_E3C6, "", "Overwritten"),
            Self::Unproven => (0xDD_DDDD, "?", "Not proven"),
            Self::Secured => (0x9C_C7F0, "S", "Secured"),
            Self::Accepted => (0xFF_C65C, "A", "Accepted by hand"),
            Self::Failed => (0xFF_7B72, "X", "Failed"),
        };
        Look { colour, letter, meaning }
    }
}

fn block_map(full: &FullReport) -> Vec<Part> {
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
    vec![Part::Map(cells), paragraph(scale)]
}
