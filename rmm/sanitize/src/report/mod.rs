//! The report of a run. Its JSON form is a contract: fields are added, never changed.

mod certificate;
mod chain;
mod claims;
mod exceptions;
mod html;
#[doc(hidden)]
pub mod pages;
mod pdf;
mod signing;

use jiff::Timestamp;
use rmm_media::{BlockId, BlockSize, Description, Geometry, Location};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Annex, BadBlock, Contents, DriveEraseResult, EraseStatus, Evidence, Interruption, MediumIdentity, Method, Module,
    Record, RunState, Step, Table, Verdict,
};
pub use certificate::Certificate;
pub use chain::{ChainLink, Custody, DocumentHashes, file_digest};
pub use exceptions::Exception;
use exceptions::Headline;
pub use signing::{PublicKey, ReportError, SigningKey, read_signed};

const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[schemars(rename = "BadBlock")]
pub struct ReportedBlock {
    pub id: BlockId,
    #[serde(flatten)]
    pub location: Location,
    #[serde(flatten)]
    pub entry: BadBlock,
}

impl ReportedBlock {
    /// The bad-block table, or only its entries with the `wanted` erase status.
    pub fn list(record: &Record, wanted: Option<EraseStatus>) -> Vec<Self> {
        Self::list_of(&record.table, record.geometry, wanted)
    }

    /// Like `list`, for a `table` that is not part of a record.
    pub fn list_of(table: &Table, geometry: Geometry, wanted: Option<EraseStatus>) -> Vec<Self> {
        table
            .iter()
            .filter(|(_, entry)| wanted.is_none_or(|standing| entry.standing == standing))
            .map(|(id, entry)| Self { id, location: geometry.locate(id), entry: entry.clone() })
            .collect()
    }
}

/// The part of a [`FullReport`] that is about the standard's steps.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Report {
    pub format: u32,
    pub verdict: Verdict,
    /// The verdict in a sentence.
    pub summary: String,
    pub tool: String,
    pub module: Module,
    pub run: u32,
    pub started: Timestamp,
    pub issued: Timestamp,
    pub method: Method,
    /// The most that can be claimed under NIST SP 800-88.
    pub nist_800_88: Option<String>,
    pub medium: Description,
    pub geometry: Geometry,
    pub physical_blocks: u64,
    pub logical_block_size: BlockSize,
    /// The medium's size less its mapped-out blocks.
    pub usable_size: u64,
    /// The step that the run has reached.
    pub step: Step,
    pub passes: Vec<Evidence>,
    pub drive_erase: DriveEraseResult,
    pub interruption_count: u32,
    pub interruptions: Vec<Interruption>,
    pub bad_block_table: Vec<ReportedBlock>,
    pub failed_erase_table: Vec<ReportedBlock>,
    /// The blocks accepted with `.BBSECURE`. An earlier run's acceptance counts if the block holds the very same bytes.
    pub manually_secured: Vec<ReportedBlock>,
    /// Statements of the limits of the method, such as areas that it cannot reach.
    pub limits: Vec<String>,
}

impl Report {
    pub fn table(&self) -> Table {
        self.bad_block_table.iter().map(|block| (block.id, block.entry.clone())).collect()
    }
}

/// The bytes that an operator accepted.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct AcceptedBlock {
    pub id: BlockId,
    #[serde(flatten)]
    pub contents: Contents,
}

/// A report's whole file. The file of an older version has only the fields of `report`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct FullReport {
    #[serde(flatten)]
    pub report: Report,
    pub run_id: Option<String>,
    /// The verdict with its exceptions, as the certificate's first line has it.
    #[doc(hidden)]
    pub banner: Option<String>,
    #[doc(hidden)]
    #[serde(default)]
    pub exceptions: Vec<Exception>,
    /// The edition that `nist_800_88` is based on.
    pub nist_800_88_edition: Option<String>,
    /// Why the report claims no category, or only "Clear" although the drive's own erase was requested.
    pub nist_800_88_reason: Option<String>,
    /// The good blocks that are set aside for the bad-block map.
    #[serde(default)]
    pub label_blocks: Vec<BlockId>,
    #[serde(default)]
    pub accepted_contents: Vec<AcceptedBlock>,
    #[serde(flatten)]
    pub annex: Annex,
}

impl From<Report> for FullReport {
    fn from(report: Report) -> Self {
        Self {
            report,
            run_id: None,
            banner: None,
            exceptions: Vec::new(),
            nist_800_88_edition: None,
            nist_800_88_reason: None,
            label_blocks: Vec::new(),
            accepted_contents: Vec::new(),
            annex: Annex::default(),
        }
    }
}

impl FullReport {
    pub fn new(run_state: &RunState, module: Module) -> Self {
        let record = &run_state.record;
        let run = &run_state.record.run;
        let claim = claims::nist_claim(run_state);
        let blocks = |wanted| ReportedBlock::list(record, wanted);
        let accepted = |id| Some(AcceptedBlock { id, contents: run_state.contents(id)?.clone() });
        let issued = Timestamp::now();
        let mut annex = run_state.annex.clone();
        annex.clock_jumped |= run_state.has_time_after(issued);
        annex.participants = run_state.all_participants();
        let report = Report {
            format: FORMAT,
            verdict: run_state.verdict(),
            summary: claims::summary(run_state),
            tool: concat!("rmm ", env!("CARGO_PKG_VERSION")).into(),
            module,
            run: run.number,
            started: run.started,
            issued,
            method: run.request.method,
            nist_800_88: claim.category.map(|(category, _)| category.into()),
            medium: run.medium.clone(),
            geometry: record.geometry,
            physical_blocks: record.geometry.blocks(run.medium.size),
            logical_block_size: run.block_size,
            usable_size: record.usable_size(),
            step: run.step,
            passes: run.evidence.clone(),
            drive_erase: run.drive_erase.clone(),
            interruption_count: run.interruption_count,
            interruptions: run.interruptions.clone(),
            bad_block_table: blocks(None),
            failed_erase_table: blocks(Some(EraseStatus::Failed)),
            manually_secured: blocks(Some(EraseStatus::Accepted)),
            limits: claims::limits(run_state),
        };
        let exceptions = Exception::all_of(&report, annex.drive.as_ref());
        Self {
            banner: Some(Headline::of(&report, annex.drive.as_ref()).text()),
            exceptions,
            report,
            run_id: Some(run.id()),
            nist_800_88_edition: claim.category.map(|(_, edition)| edition.into()),
            nist_800_88_reason: claim.reason.map(str::to_owned),
            label_blocks: record.table.label_blocks().into(),
            accepted_contents: record.table.with_standing(EraseStatus::Accepted).filter_map(accepted).collect(),
            annex,
        }
    }

    pub fn table(&self) -> Table {
        Table { label_blocks: self.label_blocks.clone(), ..self.report.table() }
    }

    pub fn medium(&self) -> MediumIdentity {
        MediumIdentity { description: self.report.medium.clone(), drive: self.annex.drive.clone() }
    }

    /// The verdict with its exceptions, such as "FAIL" or "PASS, but NOT PURGED".
    #[doc(hidden)]
    pub fn verdict_text(&self) -> String {
        Headline::of(&self.report, self.annex.drive.as_ref()).verdict
    }

    /// Describes the NIST SP 800-88 category and edition, or why no category is claimed.
    pub fn claim(&self) -> String {
        let edition = self.nist_800_88_edition.as_ref().map(|edition| claims::cite(edition)).unwrap_or_default();
        match (&self.report.nist_800_88, &self.nist_800_88_reason) {
            (Some(category), None) => format!("{category}{edition}"),
            (Some(category), Some(reason)) => format!("{category}{edition}. Not Purge: {reason}"),
            (None, Some(reason)) => format!("No category is claimed: {reason}"),
            (None, None) => "No category is claimed".into(),
        }
    }

    /// Describes the result of the drive's own erase, or why it was not performed.
    pub fn drive_erase(&self) -> String {
        match (&self.report.drive_erase, &self.annex.purge) {
            (DriveEraseResult::Unavailable, Some(crate::PurgeEvidence { unavailable: Some(reason), .. })) => {
                format!("NOT MADE: {reason}")
            }
            (DriveEraseResult::Done(command), Some(evidence)) if evidence.reads_were_refused => {
                let count = evidence.markers_planted;
                format!("{command}. The drive then refused to read any of {count} markers, as it says that it may")
            }
            (DriveEraseResult::Done(command), Some(evidence)) => {
                format!(
                    "{command}. None of {} markers was left in a read of the whole medium",
                    evidence.markers_planted
                )
            }
            (result, _) => result.to_string(),
        }
    }
}
