//! The results of the runs: each medium's report, and the signed summary of a batch.

use std::path::PathBuf;

use anyhow::Context;
use jiff::Timestamp;
use rmm_cartridge::history;
use rmm_device::{Media, ReportFiles, Station};
use rmm_media::{Description, HiddenArea};
use rmm_sanitize::{Custody, DriveEraseResult, FullReport, PublicKey, Verdict, file_digest, read_signed};
use serde::Serialize;

use super::{Options, Subject};
use crate::filing::{Destination, Filed, file_numbered, read_regular_file};
use crate::signed::{self, SignedReport};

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
    /// The key that has signed the report.
    pub key: PublicKey,
    /// Whether the report is of an earlier pass, and the medium was only read this time.
    pub was_skipped: bool,
}

impl RunReport {
    /// Reads the latest report on `media` from the state folder, so that the result shown is the signed one.
    pub(crate) fn read(media: &Media) -> anyhow::Result<Self> {
        let history = media.history();
        let dossier = history.dossier.as_ref().context("the run left no record")?;
        let files = media.report_files(&dossier.record);
        let SignedReport { bytes, full, key } = signed::read_report(&files.json)?;
        Ok(Self { signed: bytes, full, files, map_warning: history::map_warning(&history), key, was_skipped: false })
    }

    /// Returns the report with the paths of its copy at `destination`. Makes that copy if it is missing.
    pub(crate) fn copied_to(self, destination: &Destination) -> anyhow::Result<Self> {
        let is_there = ReportFiles::beside(destination.json.clone()).all().iter().all(|path| path.exists())
            && read_regular_file(&destination.json).as_ref() == Some(&self.signed);
        if !is_there {
            let context = || format!("the report is only in {}", self.files.json.display());
            destination.copy(&self.files, self.key).with_context(context)?;
        }
        Ok(Self { files: ReportFiles::beside(destination.json.clone()), ..self })
    }

    /// Whether the run passed and, if a drive erase was requested, the erase succeeded with no hidden area present.
    pub fn is_good(&self) -> bool {
        let report = &self.full.report;
        let is_erased =
            matches!(report.drive_erase, DriveEraseResult::Done(_)) && report.medium.hidden_area != HiddenArea::Present;
        report.verdict == Verdict::Pass && (is_erased || report.drive_erase == DriveEraseResult::NotRequested)
    }

    /// Whether the run's next report will take this one's place.
    pub fn is_provisional(&self) -> bool {
        read_signed::<Custody>(&self.signed).is_ok_and(|(custody, _)| custody.provisional)
    }

    /// The verdict with its exceptions, in the certificate's words.
    pub fn verdict_text(&self) -> String {
        self.full.verdict_text()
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
        let signed = file_numbered(station, &summary, &folder, "summary").map(|Filed { path, record }| SignedSummary {
            path,
            text: record.json,
            key: record.key,
        });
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
    /// Whether the medium had passed before, and was read whole and found unchanged in place of a new run.
    pub skipped: bool,
    pub nist_800_88: Option<String>,
    run_id: Option<String>,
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
            skipped: reported.is_some_and(|it| it.was_skipped),
            run_id: reported.and_then(|it| it.full.run_id.clone()),
            nist_800_88: reported.and_then(|it| it.full.report.nist_800_88.clone()),
            report: reported.map(|it| it.files.json.clone()),
            report_sha256: reported.filter(|it| !it.is_provisional()).map(|it| file_digest(&it.signed)),
            error: medium.result.as_ref().err().map(|error| format!("{error:#}")),
        }
    }
}
