//! Independently verifies erased media and their reports, and writes a signed record of each result.

mod batch;
mod inserted;
mod medium;
mod other_record;
mod record;
mod report;
mod report_folder;
mod subject;

use std::path::PathBuf;

use rmm_sanitize::verify::Findings;
use rmm_sanitize::{Particulars, PowerCycle};
use serde::Serialize;

pub use batch::{Batch, MediumOutcome};
pub use inserted::{InsertedCheck, VERIFICATIONS};
pub use other_record::CheckedRecord;
pub use report::CheckedReport;
pub(crate) use report::changed_acceptances;
use subject::Subject;

/// The settings of a verify command.
#[derive(Default)]
pub struct Options {
    /// The media to read. Without one, only the record is checked.
    pub media: Vec<PathBuf>,
    /// The medium's state folder, if it is not the usual one. Several media have a folder each within it.
    pub state: Option<PathBuf>,
    /// The signed record to check, or a folder that has each medium's report.
    pub report: Option<PathBuf>,
    /// The key that must have signed the report: its digits, or the path of a file that has it.
    pub public_key: Option<String>,
    /// The pattern that should fill the medium. If `None`, the medium should hold the completion files that step j of
    /// the sanitize procedure writes.
    pub pattern: Option<Vec<u8>>,
    /// If set to N, only one block in N is read.
    pub sample: Option<u64>,
    /// The file or the folder that the signed record goes to, in place of the station's folder.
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
    /// The checked record, if the one that was given is not the report of a run on a medium.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_record: Option<CheckedRecord>,
    /// How it is known that the medium's power was cycled just before it was read, if it was.
    pub power_cycle: Option<PowerCycle>,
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

impl Outcome {
    /// The result of a verification that has no record yet.
    fn new(concerns: Concerns, report: Option<CheckedReport>, findings: Option<Findings>, sampled: bool) -> Self {
        Self {
            verdict: verdict(&concerns, findings.as_ref(), sampled),
            sampled,
            concerns,
            report,
            other_record: None,
            power_cycle: None,
            medium: findings,
            record: None,
            record_error: None,
        }
    }

    /// Whether nothing is wrong, and the record is written if one was asked for.
    pub fn is_good(&self) -> bool {
        self.verdict != Verdict::Fail && self.record_error.is_none()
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
