//! The results of the runs: each medium's report, and the signed summary of a batch.

use std::path::PathBuf;

use jiff::Timestamp;
use rmm_device::{ReportFiles, Station};
use rmm_media::{Description, HiddenArea};
use rmm_sanitize::{Certificate, DriveEraseResult, FullReport, PublicKey, Verdict};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::{Options, Subject};
use crate::signed;

pub enum Outcome {
    One(Box<RunReport>),
    Several(Box<BatchOutcome>),
}

/// A finished run's signed report and its files.
pub struct RunReport {
    /// The bytes of the report's file.
    pub signed: Vec<u8>,
    pub full: FullReport,
    /// The copies that were asked for, or else the files in the state folder.
    pub files: ReportFiles,
    /// A warning for the user about the medium's mapped-out blocks.
    pub map_warning: Option<String>,
}

impl RunReport {
    /// Whether the run passed and, if a drive erase was requested, the erase succeeded with no hidden area present.
    pub fn is_good(&self) -> bool {
        let report = &self.full.report;
        let is_erased =
            matches!(report.drive_erase, DriveEraseResult::Done(_)) && report.medium.hidden_area != HiddenArea::Present;
        report.verdict == Verdict::Pass && (is_erased || report.drive_erase == DriveEraseResult::NotRequested)
    }

    /// The verdict with its exceptions, in the certificate's words.
    pub fn verdict_text(&self) -> String {
        Certificate::verdict_of(&self.full.report)
    }
}

/// The result for one medium of a batch.
pub struct MediumOutcome {
    /// The path that the medium was opened under.
    pub path: PathBuf,
    description: Description,
    state: Option<PathBuf>,
    pub result: anyhow::Result<RunReport>,
}

impl MediumOutcome {
    pub(super) fn new(subject: &Subject, result: anyhow::Result<RunReport>) -> Self {
        Self {
            path: subject.opened.path.clone(),
            description: subject.identity.description.clone(),
            state: subject.opened.state.clone(),
            result,
        }
    }
}

pub struct BatchOutcome {
    pub media: Vec<MediumOutcome>,
    pub summary: Summary,
    /// The summary's file, or why it could not be written. The reports are valid either way.
    pub signed: anyhow::Result<SignedSummary>,
}

pub struct SignedSummary {
    pub path: PathBuf,
    pub text: String,
    pub key: PublicKey,
}

impl BatchOutcome {
    /// Writes the summary of `media` beside the copies of their reports, or else into the station's folder.
    pub(super) fn sign(media: Vec<MediumOutcome>, options: &Options, station: &Station) -> Self {
        let entries: Vec<_> = media.iter().map(SummaryEntry::of).collect();
        let summary = Summary {
            format: 1,
            kind: "summary",
            issued: Timestamp::now(),
            ok: entries.iter().all(|entry| entry.ok),
            operator: options.particulars.operator.clone(),
            organization: options.particulars.organization.clone(),
            media: entries,
        };
        let folder = options.report.clone().unwrap_or_else(|| station.folder.join("summaries"));
        let signed = signed::write_numbered_document(&folder, "summary", &summary, &station.key)
            .map(|(path, text)| SignedSummary { path, text, key: station.key.public_key() });
        Self { media, summary, signed }
    }
}

/// The document that is signed for several media together.
#[derive(Serialize)]
pub struct Summary {
    format: u32,
    kind: &'static str,
    issued: Timestamp,
    /// Whether every medium has passed, and was purged if that was requested.
    pub ok: bool,
    operator: Option<String>,
    organization: Option<String>,
    pub media: Vec<SummaryEntry>,
}

#[derive(Serialize)]
pub struct SummaryEntry {
    pub path: String,
    pub serial: Option<String>,
    state: Option<PathBuf>,
    /// Whether the medium has passed, and was purged if that was asked for.
    pub ok: bool,
    /// The report's verdict, or `None` if there is an `error` in place of a report.
    verdict: Option<Verdict>,
    /// The verdict with its exceptions in words, or "ERROR".
    pub result: String,
    pub nist_800_88: Option<String>,
    report: Option<PathBuf>,
    report_sha256: Option<String>,
    error: Option<String>,
}

impl SummaryEntry {
    fn of(medium: &MediumOutcome) -> Self {
        let reported = medium.result.as_ref().ok();
        Self {
            path: medium.description.path.clone(),
            serial: medium.description.serial.clone(),
            state: medium.state.clone(),
            ok: reported.is_some_and(RunReport::is_good),
            verdict: reported.map(|it| it.full.report.verdict),
            result: reported.map_or("ERROR".into(), RunReport::verdict_text),
            nist_800_88: reported.and_then(|it| it.full.report.nist_800_88.clone()),
            report: reported.map(|it| it.files.json.clone()),
            report_sha256: reported.map(|it| hex::encode(Sha256::digest(&it.signed))),
            error: medium.result.as_ref().err().map(|error| format!("{error:#}")),
        }
    }
}
