//! The record that Appendix 10-B requires a module to keep of its medium, and the verdict computed from that record.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use rmm_media::{BlockId, BlockSize, Description, Extent, Geometry, Mapped, Storage};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{EraseStatus, Table};

/// The most interruptions that a run lists. Further interruptions are only counted.
const MAX_INTERRUPTIONS: usize = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub enum Method {
    #[default]
    #[serde(rename = "appendix-10-b")]
    Appendix10B,
    /// One write and its read-back (10.9.12.3 of the 2009 edition) in place of steps a to e.
    #[serde(rename = "single-pass")]
    SinglePass,
}

impl Method {
    /// The steps that cover every block.
    pub(crate) fn passes(self) -> &'static [Step] {
        use Step::{FirstErase, FirstWrite, SecondErase, SecondWrite, SingleWrite, ThirdErase};
        match self {
            Self::Appendix10B => &[FirstErase, FirstWrite, SecondErase, SecondWrite, ThirdErase],
            Self::SinglePass => &[SingleWrite],
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Appendix10B => "IRIG 106-17 Chapter 10, Appendix 10-B",
            Self::SinglePass => "IRIG 106-09 Chapter 10, 10.9.12.3 (one write and verify)",
        })
    }
}

/// The steps of a run. Steps f and g of Appendix 10-B are absent, since they only define the table's flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "SanitizeStep")]
pub enum Step {
    FirstErase,
    FirstWrite,
    SecondErase,
    SecondWrite,
    ThirdErase,
    SingleWrite,
    BadBlocks,
    /// The run waits here for an operator while any block has failed.
    Review,
    DriveErase,
    Completion,
    Done,
}

impl Step {
    /// The byte that a pass writes and reads back. `None` for an erase, and for other steps.
    pub(crate) fn pattern(self) -> Option<u8> {
        match self {
            Self::FirstWrite => Some(0x55),
            Self::SecondWrite => Some(0xAA),
            Self::SingleWrite => Some(0x00),
            _ => None,
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::FirstErase => "a. First erase",
            Self::FirstWrite => "b. Write 0x55",
            Self::SecondErase => "c. Second erase",
            Self::SecondWrite => "d. Write 0xAA",
            Self::ThirdErase => "e. Third erase",
            Self::SingleWrite => "Write 0x00",
            Self::BadBlocks => "h. Bad blocks",
            Self::Review => "i. Failed erase table",
            Self::DriveErase => "Drive's own erase",
            Self::Completion => "j. Completion file",
            Self::Done => "Done",
        })
    }
}

/// The times and byte counts of one step. Work that is repeated after an interruption is counted once.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Evidence {
    pub step: Step,
    pub started: Timestamp,
    pub finished: Option<Timestamp>,
    /// How long the step has taken, by the monotonic clock.
    pub seconds: f64,
    pub bytes_written: u64,
    /// The bytes that were read back, and found as written.
    pub bytes_verified: u64,
    /// The bytes in blocks that failed, each of which is in the bad-block table.
    pub bytes_failed: u64,
    /// Transfers that failed, and succeeded when they were tried again.
    pub retried_transfers: u64,
}

impl Evidence {
    pub(crate) fn begin(step: Step) -> Self {
        let started = Timestamp::now();
        Self {
            step,
            started,
            finished: None,
            seconds: 0.0,
            bytes_written: 0,
            bytes_verified: 0,
            bytes_failed: 0,
            retried_transfers: 0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Interruption {
    /// When the interruption was noticed: for a kill or a power cut, at the next start.
    pub at: Timestamp,
    pub step: Step,
    /// The offset at which the step resumes.
    pub offset: u64,
    pub cause: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", tag = "result", content = "detail")]
pub enum DriveEraseResult {
    NotRequested,
    Pending,
    Unavailable,
    Done(String),
    Failed(String),
}

impl fmt::Display for DriveEraseResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotRequested => f.write_str("not requested"),
            Self::Pending => f.write_str("requested, and not reached"),
            Self::Unavailable => f.write_str("requested, but the medium has no command that rmm can use"),
            Self::Done(command) => write!(f, "{command}, which the drive reported as done"),
            Self::Failed(cause) => write!(f, "FAILED: {cause}"),
        }
    }
}

/// The identity of the module that performs a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Module {
    pub vendor: String,
    pub product: String,
    pub serial: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Request {
    pub method: Method,
    /// Whether the run includes the drive's own erase command, where the drive has one.
    pub drive_erase: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Run {
    pub number: u32,
    pub request: Request,
    pub medium: Description,
    /// The volume's block size. It is kept here because the first erase destroys the directory that states it.
    pub block_size: BlockSize,
    pub started: Timestamp,
    pub step: Step,
    /// Everything on the medium before this offset has been written in the step, and synced.
    pub offset: u64,
    pub evidence: Vec<Evidence>,
    pub drive_erase: DriveEraseResult,
    pub interruptions: Vec<Interruption>,
    pub interruption_count: u32,
    /// Set while a process works on the run. If it is set at startup, the process was killed or lost power.
    pub is_active: bool,
}

impl Run {
    /// An identifier that no other run has, on any station.
    pub fn id(&self) -> String {
        let digest = Sha256::digest(format!("{} {} {}", self.started, self.number, self.medium.path));
        hex::encode(&digest[..16])
    }

    pub(crate) fn has_made_progress(&self) -> bool {
        self.step != self.request.method.passes()[0] || self.offset > 0
    }

    /// Prepares a saved run to be continued by this process.
    pub fn resume(&mut self, simulated_faults: bool) {
        if self.is_active {
            self.interrupt("the process was killed, or the power failed".into());
        }
        self.is_active = true;
        self.medium.simulated_faults |= simulated_faults;
    }

    pub fn interrupt(&mut self, cause: String) {
        // The medium may be used elsewhere before the run resumes. Starting this step again means
        // that every pass ends with one unbroken write and read-back of all good blocks.
        if self.step == Step::Completion {
            self.evidence.pop_if(|last| last.step == Step::Completion && last.finished.is_none());
            self.offset = 0;
        }
        self.is_active = false;
        self.interruption_count += 1;
        if self.interruptions.len() < MAX_INTERRUPTIONS {
            self.interruptions.push(Interruption { at: Timestamp::now(), step: self.step, offset: self.offset, cause });
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "SanitizeVerdict")]
pub enum Verdict {
    Pass,
    /// Blocks are in the failed-erase table.
    Fail,
    Incomplete,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pass => "pass",
            Self::Fail => "fail",
            Self::Incomplete => "incomplete",
        })
    }
}

/// A medium's bad-block table and its latest run. They are saved together, so that they never disagree.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    pub geometry: Geometry,
    pub table: Table,
    pub run: Run,
}

impl Record {
    /// Creates the record of a new run. The bad blocks of the `previous` run stay mapped out, and each goes through
    /// step h again: step g assumes that nothing has been written to them since, which cannot be guaranteed here.
    pub fn begin(
        previous: Option<&Self>,
        request: Request,
        medium: Description,
        geometry: Geometry,
        block_size: BlockSize,
    ) -> Self {
        let previous_table = previous.iter().flat_map(|record| record.table.iter());
        let mut table: Table = previous_table.map(|(id, entry)| (id, entry.clone())).collect();
        table.unsecure_all();
        let run = Run {
            number: previous.map_or(1, |record| record.run.number + 1),
            request,
            medium,
            block_size,
            started: Timestamp::now(),
            step: request.method.passes()[0],
            offset: 0,
            evidence: Vec::new(),
            drive_erase: if request.drive_erase { DriveEraseResult::Pending } else { DriveEraseResult::NotRequested },
            interruptions: Vec::new(),
            interruption_count: 0,
            is_active: true,
        };
        Self { geometry, table, run }
    }

    /// The failed-erase table.
    pub fn failed(&self) -> impl Iterator<Item = BlockId> {
        self.table.with_standing(EraseStatus::Failed)
    }

    /// Accepts `block`, as `.BBSECURE` does. Returns whether it was a failed block of a run that waits for a review.
    pub fn accept(&mut self, block: BlockId) -> bool {
        let Some(entry) = self.table.entries.get_mut(&block) else { return false };
        if entry.standing != EraseStatus::Failed || self.run.step != Step::Review {
            return false;
        }
        entry.standing = EraseStatus::Accepted;
        entry.accepted_at = Some(Timestamp::now());
        true
    }

    pub(crate) fn extents(&self) -> Vec<Extent> {
        Extent::around(self.table.mapped_out(), self.geometry, self.run.medium.size)
    }

    /// How many bytes of the medium hosts see.
    pub fn usable_size(&self) -> u64 {
        self.extents().last().map_or(0, Extent::logical_end)
    }

    /// `raw` as hosts see it.
    pub fn mapped(&self, raw: Arc<dyn Storage>) -> Arc<dyn Storage> {
        Mapped::over(raw, self.geometry, self.table.mapped_out())
    }

    /// Computes the verdict. A pass requires counts that add up to the whole medium for every overwrite pass, a
    /// completion file that was read back whole, and the secure flag on every bad block.
    pub fn verdict(&self) -> Verdict {
        let run = &self.run;
        if run.step == Step::Review && self.failed().next().is_some() {
            return Verdict::Fail;
        }
        let evidence =
            |step| run.evidence.iter().rfind(|evidence| evidence.step == step && evidence.finished.is_some());
        let bad_bytes = run.medium.size - self.usable_size();
        let covers_medium = |&step: &Step| {
            evidence(step).is_some_and(|counted| {
                let good = if step.pattern().is_some() { counted.bytes_verified } else { counted.bytes_written };
                good + counted.bytes_failed == run.medium.size && counted.bytes_failed <= bad_bytes
            })
        };
        let is_proven = run.step == Step::Done
            && run.request.method.passes().iter().all(covers_medium)
            && evidence(Step::Completion).is_some_and(|counted| counted.bytes_verified == self.usable_size())
            && self.table.iter().all(|(_, entry)| entry.standing.is_secure());
        if is_proven { Verdict::Pass } else { Verdict::Incomplete }
    }
}
