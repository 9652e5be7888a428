//! A report as one printable page of HTML, with the fields of the sample certificate in NIST SP 800-88.

use std::fmt::Display;

use bytesize::ByteSize;
use jiff::Timestamp;
use rmm_media::{HiddenArea, MediumKind};

use crate::{Circumstance, PublicKey, Report, ReportedBlock, Standing, Step, Verdict};

const MAP_COLUMNS: u64 = 64;
const MAP_ROWS: u64 = 16;
/// A longer table is cut, and the JSON report has it whole.
const MAX_ROWS: usize = 500;

/// Markup. Text becomes markup only through [`text`].
struct Html(String);

fn text(value: impl Display) -> Html {
    let escaped =
        value.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
    Html(escaped)
}

/// `opening` is a tag's name, and its attributes if it has any.
fn tag(opening: &str, children: impl IntoIterator<Item = Html>) -> Html {
    let inner: String = children.into_iter().map(|child| child.0).collect();
    Html(format!("<{opening}>{inner}</{}>\n", opening.split(' ').next().unwrap_or_default()))
}

fn section(title: &str, children: impl IntoIterator<Item = Html>) -> Html {
    tag("section", [tag("h2", [text(title)])].into_iter().chain(children))
}

fn facts<const N: usize>(rows: [(&str, String); N]) -> Html {
    tag("table class=facts", rows.map(|(name, value)| tag("tr", [tag("th", [text(name)]), tag("td", [text(value)])])))
}

fn table<const N: usize>(heads: [&str; N], rows: impl ExactSizeIterator<Item = [String; N]>) -> Html {
    let count = rows.len();
    if count == 0 {
        return tag("p", [text("None.")]);
    }
    let head = tag("thead", [tag("tr", heads.map(|head| tag("th", [text(head)])))]);
    let rows = rows.take(MAX_ROWS).map(|row| tag("tr", row.map(|cell| tag("td", [text(cell)]))));
    let rest =
        (count > MAX_ROWS).then(|| tag("p", [text(format!("And {} more, in the JSON report.", count - MAX_ROWS))]));
    tag("div", [tag("table class=list", [head].into_iter().chain(rows))].into_iter().chain(rest))
}

fn blanks(labels: &[&str]) -> Html {
    tag("div class=blank", labels.iter().map(|label| tag("div", [text(label)])))
}

fn time(at: Timestamp) -> String {
    at.strftime("%F %T UTC").to_string()
}

/// `signature` is that of the JSON report, which is what a reader can check.
pub fn certificate(report: &Report, key: PublicKey, signature: &str) -> String {
    let signer = ["Name and title", "Organization and location", "Phone", "Signature and date"];
    let sign =
        |title, statement| tag("div class=sign", [section(title, [tag("p", [text(statement)]), blanks(&signer)])]);
    let body = [
        tag(
            "h1",
            [text(if report.verdict == Verdict::Pass {
                "Certificate of sanitization"
            } else {
                "Record of sanitization attempt"
            })],
        ),
        verdict(report),
        section(
            "Media",
            [media(report), blanks(&["Property number", "Source", "Classification before", "Data backed up at"])],
        ),
        section("Method", [method(report)]),
        section("Steps", [steps(report)]),
        section("Block map", block_map(report)),
        section("Bad-block table", [blocks(&report.bad_block_table)]),
        section("Failed-erase table", [blocks(&report.failed_erase_table)]),
        section("Blocks accepted by an operator (.BBSECURE)", [accepted(&report.manually_secured)]),
        section("Interruptions", [interruptions(report)]),
        section("What this does not reach", [tag("ul", report.limits.iter().map(|limit| tag("li", [text(limit)])))]),
        section("Destination", [blanks(&["Classification afterwards", "Reuse, recycling, return or destruction"])]),
        sign("Performed by", "I attest that the information on this page is accurate to the best of my knowledge."),
        sign("Validated by", "I have checked the result independently."),
        section(
            "Digital signature",
            [
                tag(
                    "p",
                    [text(
                        "This page is not signed. Check the JSON report beside it with \"rmm verify --report\", and compare its values.",
                    )],
                ),
                tag("p", [text("Ed25519 public key "), tag("code", [text(key)])]),
                tag("p", [text("Signature "), tag("code", [text(signature)])]),
            ],
        ),
    ];
    let title = format!("Sanitize run {} of {}: {}", report.run, report.module.serial, report.verdict);
    let head = [
        Html("<meta charset=utf-8><meta name=viewport content=\"width=device-width, initial-scale=1\">\n".into()),
        tag("title", [text(title)]),
        tag("style", [Html(include_str!("certificate.css").into())]),
    ];
    format!("<!doctype html>\n{}", tag("html lang=en", [tag("head", head), tag("body", body)]).0)
}

fn verdict(report: &Report) -> Html {
    let exceptions = [
        (!report.manually_secured.is_empty()).then_some("with blocks accepted by hand"),
        (report.medium.hidden_area == HiddenArea::Present).then_some("with a hidden area untouched"),
    ];
    let exceptions: String = exceptions.into_iter().flatten().map(|exception| format!(", {exception}")).collect();
    let (class, headline) = match report.verdict {
        Verdict::Pass if report.medium.is_overlay() => ("qualified", "REHEARSAL: nothing was destroyed".into()),
        Verdict::Pass => (if exceptions.is_empty() { "pass" } else { "qualified" }, format!("PASS{exceptions}")),
        Verdict::Fail => ("fail", "FAIL: do not release this medium".into()),
        Verdict::Incomplete => ("incomplete", "INCOMPLETE: do not release this medium".into()),
    };
    let had_faults = report.medium.simulated_faults && !report.medium.is_overlay();
    let rehearsal = if had_faults { " Rehearsal: a fault plan was in force." } else { "" };
    let details = tag("span", [text(&report.summary), text(rehearsal)]);
    tag(&format!("div class=\"verdict {class}\""), [tag("b", [text(headline)]), details])
}

fn media(report: &Report) -> Html {
    let (medium, module) = (&report.medium, &report.module);
    let known = |value: &Option<String>| value.clone().unwrap_or_else(|| "none reported".into());
    let opened_as = |kind| format!("{kind}, opened as {}", medium.path);
    let kind = match medium.kind {
        _ if medium.is_undescribed() => "Neither a disk nor an image file".into(),
        _ if medium.is_overlay() => format!("Overlay on {}", medium.path),
        MediumKind::Image => opened_as("Image file"),
        MediumKind::Disk => opened_as("Disk"),
        MediumKind::Partition => opened_as("Partition"),
    };
    let hidden = match medium.hidden_area {
        HiddenArea::Present => "PRESENT",
        HiddenArea::Absent => "absent",
        HiddenArea::Unknown => "unknown",
    };
    facts([
        ("Type", kind),
        ("Make", known(&medium.make)),
        ("Model", known(&medium.model)),
        ("Serial number", known(&medium.serial)),
        (
            "Size",
            format!("{} bytes ({}); {} usable afterwards", medium.size, ByteSize(medium.size), report.usable_size),
        ),
        ("Hidden area", hidden.into()),
        ("Module", format!("{} {}, serial number {}", module.vendor, module.product, module.serial)),
    ])
}

fn method(report: &Report) -> Html {
    let cache = if report.medium.direct_io { "with direct I/O" } else { "after asking the kernel to drop its cache" };
    facts([
        ("Method", format!("Overwrite by {}", report.method)),
        (
            "NIST SP 800-88",
            report.nist_800_88.clone().unwrap_or_else(|| "No category is claimed; see the limits below".into()),
        ),
        ("Verification", format!("Full read-back of each pattern and of the completion file, {cache}")),
        ("Drive's own erase", report.drive_erase.to_string()),
        ("Tool", report.tool.clone()),
        ("Run", format!("Number {}, from {} to {}", report.run, time(report.started), time(report.issued))),
    ])
}

fn steps(report: &Report) -> Html {
    let rows = report.passes.iter().map(|pass| {
        let seconds = format!("{:.1}{}", pass.seconds, if pass.finished.is_some() { "" } else { ", not ended" });
        let [written, verified, failed] =
            [pass.bytes_written, pass.bytes_verified, pass.bytes_failed].map(|bytes| bytes.to_string());
        [pass.step.to_string(), time(pass.started), seconds, written, verified, failed]
    });
    table(["Step", "Started", "Seconds", "Bytes written", "Bytes verified", "Bytes failed"], rows)
}

fn blocks(blocks: &[ReportedBlock]) -> Html {
    let rows = blocks.iter().map(|ReportedBlock { id, location, entry }| {
        let how = match entry.circumstance {
            Circumstance::EraseFailure => "Erase failure",
            Circumstance::WriteFailure => "Write failure",
            Circumstance::ReadFailure => "Read failure",
            Circumstance::DataError => "Data error",
        };
        let found = format!("{how} in run {}, {}", entry.found_in_run, entry.found_in_step);
        let pages = format!("{} / {}", entry.pages_with_ones, entry.pages_with_zeros);
        [id.to_string(), location.to_string(), found, pages, Cell::from(entry.standing).look().2.into()]
    });
    table(["Identifier", "Place", "Found by", "Pages with ones / zeros left", "Standing"], rows)
}

fn accepted(blocks: &[ReportedBlock]) -> Html {
    let rows = blocks.iter().map(|block| {
        [block.id.to_string(), block.location.to_string(), block.entry.accepted_at.map(time).unwrap_or_default()]
    });
    table(["Identifier", "Place", "Accepted"], rows)
}

fn interruptions(report: &Report) -> Html {
    let rows = report
        .interruptions
        .iter()
        .map(|cut| [time(cut.at), cut.step.to_string(), cut.offset.to_string(), cut.cause.clone()]);
    table(["Noticed", "Step", "Goes on at byte", "Cause"], rows)
}

/// One square of the map, from the best to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cell {
    Overwritten,
    Unfinished,
    Secured,
    Accepted,
    Failed,
}

impl From<Standing> for Cell {
    fn from(standing: Standing) -> Self {
        match standing {
            Standing::Unsecured => Self::Unfinished,
            Standing::Secured => Self::Secured,
            Standing::Accepted => Self::Accepted,
            Standing::Failed => Self::Failed,
        }
    }
}

impl Cell {
    /// Its colour, the letter that tells it apart in black and white, and its meaning.
    fn look(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Overwritten => ("#bfe3c6", "", "Overwritten"),
            Self::Unfinished => ("#ddd", "?", "Not finished"),
            Self::Secured => ("#9cc7f0", "S", "Secured"),
            Self::Accepted => ("#ffc65c", "A", "Accepted by hand"),
            Self::Failed => ("#ff7b72", "X", "Failed"),
        }
    }

    fn draw(self, index: u64) -> Html {
        let ((colour, letter, _), x, y) = (self.look(), index % MAP_COLUMNS * 12, index / MAP_COLUMNS * 12);
        let mark = if letter.is_empty() {
            String::new()
        } else {
            format!("<text x=\"{x}\" dx=\"5.5\" y=\"{}\">{letter}</text>", y + 9)
        };
        Html(format!("<rect x=\"{x}\" y=\"{y}\" width=\"11\" height=\"11\" fill=\"{colour}\"/>{mark}"))
    }
}

fn block_map(report: &Report) -> [Html; 3] {
    let per_cell = report.physical_blocks.div_ceil(MAP_COLUMNS * MAP_ROWS).max(1);
    let is_covered = !report.method.passes().contains(&report.step) && report.step != Step::BadBlocks;
    let mut cells = vec![
        if is_covered { Cell::Overwritten } else { Cell::Unfinished };
        report.physical_blocks.div_ceil(per_cell) as usize
    ];
    for block in &report.bad_block_table {
        if let Some(cell) = cells.get_mut((block.id.0 / per_cell) as usize) {
            *cell = (*cell).max(block.entry.standing.into());
        }
    }
    let height = (cells.len() as u64).div_ceil(MAP_COLUMNS) * 12;
    let picture = format!("svg role=img aria-label=\"Block map\" viewBox=\"0 0 {} {height}\"", MAP_COLUMNS * 12);
    let key = [Cell::Overwritten, Cell::Secured, Cell::Accepted, Cell::Failed, Cell::Unfinished]
        .map(|cell| tag("span", [tag("svg viewBox=\"0 0 11 11\"", [cell.draw(0)]), text(cell.look().2)]));
    let scale = format!(
        "{} physical blocks of {}, in rows from the top left. Each square shows {}.",
        report.physical_blocks,
        ByteSize(report.geometry.block_size()),
        if per_cell == 1 { "one".into() } else { format!("the worst of {per_cell}") }
    );
    [
        tag(&picture, cells.into_iter().zip(0..).map(|(cell, index)| cell.draw(index))),
        tag("p class=key", key),
        tag("p", [text(scale)]),
    ]
}
