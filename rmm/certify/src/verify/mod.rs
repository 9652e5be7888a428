//! Independently verifies an erased medium and its report, and writes a signed record of the result.

mod medium;
mod record;
mod report;

use std::path::PathBuf;

use jiff::Timestamp;
use rmm_cartridge::OpenedMedium;
use rmm_jobs::Progress;
use rmm_media::Access;
use rmm_sanitize::verify::Findings;
use rmm_sanitize::{MediumIdentity, Particulars};
use serde::Serialize;

use crate::filing::check_verification_path;
use record::Record;
pub use report::CheckedReport;
pub(crate) use report::changed_acceptances;

/// The settings of a verify command.
pub struct Options {
    /// The medium to read. Without one, only the report is checked.
    pub medium: Option<PathBuf>,
    /// The medium's state folder, if it is not the usual one.
    pub state: Option<PathBuf>,
    /// The signed report to check.
    pub report: Option<PathBuf>,
    /// The key that must have signed the report: its digits, or the path of a file that has it.
    pub public_key: Option<String>,
    /// The pattern that should fill the medium. If `None`, the medium should hold the completion files that step j of
    /// the sanitize procedure writes.
    pub pattern: Option<Vec<u8>>,
    /// If set to N, only one block in N is read.
    pub sample: Option<u64>,
    /// Where the signed record goes, in place of the next number in the station's folder.
    pub record: Option<PathBuf>,
    /// The folder of the station whose key signs the record.
    pub station: Option<PathBuf>,
    /// The details that the operator supplies for the record.
    pub particulars: Particulars,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// Every byte was read, and nothing is wrong.
    Pass,
    /// A sample was read, and nothing is wrong.
    PassSampled,
    /// Nothing is wrong with the report, and no medium was read.
    ReportOnly,
    Fail,
}

/// The result of a verification. Its JSON form is part of the signed record.
#[derive(Serialize)]
pub struct Outcome {
    pub verdict: Verdict,
    pub sampled: bool,
    #[serde(flatten)]
    pub concerns: Concerns,
    /// The checked report, if one was given and its signature matches.
    pub report: Option<CheckedReport>,
    /// The findings from reading the medium, if a medium was given.
    pub medium: Option<Findings>,
    /// Where the signed record is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<PathBuf>,
    /// Why a record that the user asked for could not be written. The findings are still valid.
    #[serde(skip)]
    pub record_error: Option<anyhow::Error>,
}

#[derive(Default, Serialize)]
pub struct Concerns {
    /// Errors in the report or in the known state of the medium. Each makes the verification fail.
    pub problems: Vec<String>,
    /// Messages for the user that do not make the verification fail.
    pub warnings: Vec<String>,
}

/// The medium that is verified.
struct Subject {
    opened: OpenedMedium,
    identity: MediumIdentity,
}

/// Checks the report and reads the medium, whichever `options` names, and signs a record of the result.
pub fn verify(options: &Options, progress: &dyn Progress) -> anyhow::Result<Outcome> {
    warn_of_likely_mistakes(options, progress);
    if let Some(json) = &options.record {
        check_verification_path(json)?;
    }
    let started = Timestamp::now();
    let mut subject = None;
    if let Some(path) = &options.medium {
        let opened = OpenedMedium::open(path, Access::Inspect, options.state.as_deref())?;
        subject = Some(Subject { identity: opened.identity()?, opened });
    }
    let subject = subject.as_ref();
    let state = options.state.as_deref().or(subject.and_then(|it| it.opened.state.as_deref()));

    let mut concerns = Concerns::default();
    let report = match &options.report {
        Some(path) => report::check(path, options.public_key.as_deref(), state, subject, &mut concerns)?,
        None => None,
    };
    let mut findings = None;
    if let Some(subject) = subject {
        let report = report.as_ref().map(|it| &it.full);
        findings = Some(medium::read(subject, report, options, &mut concerns, progress)?);
    }
    let sampled = options.sample.is_some();
    let mut outcome = Outcome {
        verdict: verdict(&concerns, findings.as_ref(), sampled),
        sampled,
        concerns,
        report,
        medium: findings,
        record: None,
        record_error: None,
    };

    let is_record_asked_for = options.record.is_some() || options.station.is_some();
    if is_record_asked_for || subject.is_some() {
        match Record::new(&outcome, started, subject, options).save(options, state) {
            Ok(path) => outcome.record = Some(path),
            Err(error) if is_record_asked_for => outcome.record_error = Some(error),
            Err(error) => progress.warn(&format!("no signed record is left: {error:#}")),
        }
    }
    Ok(outcome)
}

/// Warns of options that are probably not what the user meant.
fn warn_of_likely_mistakes(options: &Options, progress: &dyn Progress) {
    if let Some(path) = &options.medium
        && path.extension().is_some_and(|it| it == "json")
    {
        progress.warn(&format!("{} is read as a medium; a report goes after --report", path.display()));
    }
    if let Some(state) = &options.state
        && !state.is_dir()
    {
        let state = state.display();
        progress.warn(&format!("there is no state folder {state}, so no key or bad block is taken from it"));
    }
}

fn verdict(concerns: &Concerns, findings: Option<&Findings>, sampled: bool) -> Verdict {
    if !concerns.problems.is_empty() {
        return Verdict::Fail;
    }
    match findings {
        None => Verdict::ReportOnly,
        Some(findings) if !findings.is_clean() => Verdict::Fail,
        Some(_) if sampled => Verdict::PassSampled,
        Some(_) => Verdict::Pass,
    }
}
