//! What `rmm sanitize` says at its end: of each medium, and of several together.

use std::io;
use std::path::PathBuf;

use jiff::Timestamp;
use rmm_device::ReportFiles;
use rmm_media::HiddenArea;
use rmm_sanitize::{Certificate, DriveEraseResult, FullReport, Particulars, Verdict};
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::output;

const MAX_LISTED: usize = 20;

/// A run that has left a report.
pub struct Reported {
    pub signed: Vec<u8>,
    pub full: FullReport,
    pub files: ReportFiles,
    pub map_warning: Option<String>,
}

impl Reported {
    /// Whether all that was asked for has been done.
    pub fn is_good(&self) -> bool {
        let report = &self.full.report;
        let is_erased =
            matches!(report.drive_erase, DriveEraseResult::Done(_)) && report.medium.hidden_area != HiddenArea::Present;
        report.verdict == Verdict::Pass && (is_erased || report.drive_erase == DriveEraseResult::NotRequested)
    }

    fn verdict(&self) -> String {
        let headline = Certificate::headline_of(&self.full.report);
        headline.split(':').next().unwrap_or_default().into()
    }

    pub fn print(&self) -> io::Result<()> {
        let full = &self.full;
        let report = &self.full.report;
        let mut lines = vec![format!("{}: {}", self.verdict(), report.summary)];
        let failed = report.failed_erase_table.iter().take(MAX_LISTED);
        lines.extend(failed.map(|block| format!("  failed: {} ({})", block.id, block.location)));
        lines.extend(
            report
                .interruptions
                .last()
                .filter(|_| report.verdict == Verdict::Incomplete)
                .map(|it| format!("Cause: {}.", it.cause)),
        );
        if !report.bad_block_table.is_empty() {
            lines.push(
                self.map_warning.clone().unwrap_or_else(|| format!("Bad blocks: {}", report.bad_block_table.len())),
            );
        }
        let again = "The run began again, since the medium showed other data. Cycle its power, and run `rmm verify`.";
        lines.extend((full.annex.restarts > 0).then(|| again.into()));
        lines.extend(full.annex.clock_warning().map(Into::into));
        let liars = full.annex.kept_old_data.len();
        lines
            .extend((liars > 0).then(|| {
                format!("Blocks that took writes and still showed old data, whatever they show now: {liars}")
            }));
        if report.drive_erase != DriveEraseResult::NotRequested {
            lines.push(format!("The drive's own erase: {}.", full.drive_erase()));
        }
        if report.medium.hidden_area == HiddenArea::Present {
            lines.push("THE DRIVE HAS A HIDDEN AREA. --unhide removes an HPA or a DCO, and overwrites it too.".into());
        }
        lines.extend(full.annex.kernel_cache_error.as_ref().map(|cause| {
            format!("The kernel may still have pages of its partitions in memory ({cause}); restart the station.")
        }));
        lines.extend(full.annex.health_after.as_ref().map(|health| format!("Health:      {health}")));
        lines.push(format!("NIST 800-88: {}.", full.claim()));
        lines.push(format!("Report:      {}", self.files.json.display()));
        lines.push(format!("Certificate: {}, and as .html", self.files.pdf().display()));
        let advice = match report.verdict {
            Verdict::Pass => "Read the certificate's limits, cycle the medium's power, and check it with `rmm verify`.",
            Verdict::Fail if !full.annex.obstacles.is_empty() => {
                "The medium stays closed. Try it on another connection, or destroy it."
            }
            Verdict::Fail => {
                "The medium stays closed. Destroy it, or review the blocks with .BBREAD and .BBSECURE, under `rmm serve` with the same media and --state."
            }
            Verdict::Incomplete => "The medium stays closed. The same command goes on from here.",
        };
        lines.iter().map(String::as_str).chain([advice]).try_for_each(output::print)
    }
}

/// One medium of several.
#[derive(Serialize)]
pub struct Entry {
    path: String,
    serial: Option<String>,
    state: Option<PathBuf>,
    /// It has passed, and was purged if that was asked for.
    ok: bool,
    /// `None` with an `error`.
    verdict: Option<Verdict>,
    result: String,
    nist_800_88: Option<String>,
    report: Option<PathBuf>,
    report_sha256: Option<String>,
    error: Option<String>,
}

impl Entry {
    pub fn new(subject: &super::Subject, result: &anyhow::Result<Reported>) -> Self {
        let medium = &subject.identity.description;
        let reported = result.as_ref().ok();
        Self {
            path: medium.path.clone(),
            serial: medium.serial.clone(),
            state: subject.opened.state.clone(),
            ok: reported.is_some_and(Reported::is_good),
            verdict: reported.map(|it| it.full.report.verdict),
            result: reported.map_or("ERROR".into(), Reported::verdict),
            nist_800_88: reported.and_then(|it| it.full.report.nist_800_88.clone()),
            report: reported.map(|it| it.files.json.clone()),
            report_sha256: reported.map(|it| hex::encode(Sha256::digest(&it.signed))),
            error: result.as_ref().err().map(|error| format!("{error:#}")),
        }
    }
}

#[derive(Serialize)]
pub struct Summary {
    format: u32,
    kind: &'static str,
    issued: Timestamp,
    /// Every medium is.
    pub ok: bool,
    operator: Option<String>,
    organization: Option<String>,
    media: Vec<Entry>,
}

impl Summary {
    pub fn new(media: Vec<Entry>, Particulars { operator, organization, .. }: Particulars) -> Self {
        Self {
            format: 1,
            kind: "summary",
            issued: Timestamp::now(),
            ok: media.iter().all(|it| it.ok),
            operator,
            organization,
            media,
        }
    }

    pub fn print(&self) -> io::Result<()> {
        let or_dash = |value: &Option<String>| value.clone().unwrap_or_else(|| "-".into());
        let row = |it: &Entry| {
            [it.path.escape_debug().to_string(), or_dash(&it.serial), it.result.clone(), or_dash(&it.nist_800_88)]
        };
        output::table(["Medium", "Serial", "Result", "NIST 800-88"], self.media.iter().map(row))?;
        output::print(format_args!(
            "{} of {} media are done as asked.",
            self.media.iter().filter(|it| it.ok).count(),
            self.media.len()
        ))
    }
}
