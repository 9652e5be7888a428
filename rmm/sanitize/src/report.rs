//! The report of a run. Its JSON form is a contract: fields are added, never changed.

use jiff::Timestamp;
use rmm_media::{BlockId, BlockSize, Description, Geometry, HiddenArea, Location, MediumKind};
use serde::{Deserialize, Serialize};

use crate::{
    BadBlock, DriveEraseResult, Evidence, Interruption, Method, Module, Record, Standing, Step, Table, Verdict,
};

pub(crate) const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct ReportedBlock {
    pub id: BlockId,
    #[serde(flatten)]
    pub location: Location,
    #[serde(flatten)]
    pub entry: BadBlock,
}

impl ReportedBlock {
    /// The bad-block table, or its entries of one standing.
    pub fn list(record: &Record, wanted: Option<Standing>) -> Vec<Self> {
        (record.table.iter().filter(|(_, entry)| wanted.is_none_or(|standing| entry.standing == standing)))
            .map(|(id, entry)| Self { id, location: record.geometry.locate(id), entry: entry.clone() })
            .collect()
    }
}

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
    /// The step that the run has come to.
    pub step: Step,
    pub passes: Vec<Evidence>,
    pub drive_erase: DriveEraseResult,
    pub interruption_count: u32,
    pub interruptions: Vec<Interruption>,
    pub bad_block_table: Vec<ReportedBlock>,
    pub failed_erase_table: Vec<ReportedBlock>,
    /// Each `.BBSECURE`, those of earlier runs included.
    pub manually_secured: Vec<ReportedBlock>,
    /// What the method cannot reach.
    pub limits: Vec<String>,
}

impl Report {
    pub fn new(record: &Record, module: Module) -> Self {
        let (run, verdict) = (&record.run, record.verdict());
        let blocks = |wanted| ReportedBlock::list(record, wanted);
        let (failed, accepted) = (blocks(Some(Standing::Failed)), blocks(Some(Standing::Accepted)));
        let physical_blocks = record.geometry.blocks(run.medium.size);
        let summary = match (verdict, accepted.len()) {
            (Verdict::Pass, 0) => format!("All {physical_blocks} physical blocks were overwritten and read back."),
            (Verdict::Pass, count) => format!(
                "An operator accepted {count} of {physical_blocks} physical blocks that could not be erased, and may still hold data. All others were overwritten and read back."
            ),
            (Verdict::Fail, _) => format!(
                "{} of {physical_blocks} physical blocks could not be erased, and may still hold data.",
                failed.len()
            ),
            (Verdict::Incomplete, _) => {
                format!("The run has not ended: it stands at \"{}\". The medium may still hold data.", run.step)
            }
        };
        let summary = match run.medium.is_overlay() {
            true => {
                format!("REHEARSAL on a temporary overlay: the files beneath it still hold all their data. {summary}")
            }
            false => summary,
        };
        let is_clear = verdict == Verdict::Pass && accepted.is_empty() && run.medium.kind == MediumKind::Disk;
        Self {
            format: FORMAT,
            verdict,
            summary,
            tool: concat!("rmm ", env!("CARGO_PKG_VERSION")).into(),
            module,
            run: run.number,
            started: run.started,
            issued: Timestamp::now(),
            method: run.request.method,
            nist_800_88: (is_clear && run.medium.hidden_area != HiddenArea::Present).then(|| "Clear".into()),
            medium: run.medium.clone(),
            geometry: record.geometry,
            physical_blocks,
            logical_block_size: run.block_size,
            usable_size: record.usable_size(),
            step: run.step,
            passes: run.evidence.clone(),
            drive_erase: run.drive_erase.clone(),
            interruption_count: run.interruption_count,
            interruptions: run.interruptions.clone(),
            bad_block_table: blocks(None),
            failed_erase_table: failed,
            manually_secured: accepted,
            limits: limits(&run.medium),
        }
    }

    pub fn table(&self) -> Table {
        self.bad_block_table.iter().map(|block| (block.id, block.entry.clone())).collect()
    }
}

fn limits(medium: &Description) -> Vec<String> {
    const SETUPS: &str = "Stored setups were overwritten and deleted from the module's state folder. The disk that holds that folder was not sanitized.";
    if medium.is_overlay() {
        let rehearsal = "This run is a rehearsal. The medium is a temporary overlay on files that were never written, and no recording was destroyed.";
        return vec![rehearsal.into(), SETUPS.into()];
    }
    let reach = match medium.kind {
        _ if medium.is_undescribed() => {
            "The medium is neither a disk nor an image file. This report claims nothing about where it keeps its data, or about its caches."
        }
        MediumKind::Image => {
            "The medium is an image file. This report claims nothing about the disk beneath it: the file system's journal, freed blocks, snapshots and backups may still hold the data."
        }
        MediumKind::Partition => "The medium is one partition. The rest of its disk was not touched.",
        MediumKind::Disk => "Only the sectors that the drive shows were overwritten.",
    };
    let hidden = match medium.hidden_area {
        HiddenArea::Present => "THE DRIVE HAS A HOST PROTECTED AREA, which was not overwritten.",
        HiddenArea::Absent => {
            "The drive reports no host protected area. A device configuration overlay was not looked for."
        }
        HiddenArea::Unknown => "Whether there is a hidden area, such as a host protected area, is unknown.",
    };
    let always = [
        "An overwrite is \"Clear\" at most under NIST SP 800-88, never \"Purge\" or \"Destroy\".",
        reach,
        "No overwrite reaches a drive's spare, reallocated or wear-levelled cells, or its own cache.",
        hidden,
        SETUPS,
    ];
    let cached = "The file system has no direct I/O. Before each read-back the kernel was asked to drop its cache, which it may refuse.";
    let simulated = "A fault plan was in force: this run is a rehearsal, and its faults may be simulated.";
    let is_cached = !medium.direct_io && !medium.is_undescribed();
    let sometimes = [is_cached.then_some(cached), medium.simulated_faults.then_some(simulated)];
    always.into_iter().chain(sometimes.into_iter().flatten()).map(str::to_owned).collect()
}
