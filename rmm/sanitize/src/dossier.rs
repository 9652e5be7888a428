//! The saved state of a sanitize run: the [`Record`] of the standard's steps, and the [`Annex`] of this
//! implementation's additions.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use jiff::Timestamp;
use rmm_media::{BlockId, BlockSize, Drive, DriveHealth, EraseCommand, Geometry, UNREADABLE};
use rmm_rtc::TimeOrigin;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::power_cycle::CycleStage;
use crate::{
    EraseStatus, Evidence, Label, MAX_BAD_BLOCKS, MediumIdentity, Participant, PowerCycle, PublicKey, Record, Request,
    Step, Table, Verdict,
};

/// An extra step that this implementation adds to Appendix 10-B.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Check {
    /// Data that differ by address are written everywhere, and then read.
    Addresses,
    /// After a wait or an interruption, the medium is read to check that it holds only the run's data.
    Continuity,
    /// The good blocks are erased once more, which pushes step h's writes out of the drive's cache.
    Eviction,
    /// The bad blocks are read again, long after they were written.
    BadBlocksAgain,
    /// The address test is read back once more, after the medium has been without power.
    #[doc(hidden)]
    AfterPowerCycle,
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Addresses => "Address test",
            Self::Continuity => "Check after a break",
            Self::Eviction => "Cache eviction",
            Self::BadBlocksAgain => "Bad blocks read again",
            Self::AfterPowerCycle => "Read after power cycle",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct AddedStep {
    pub check: Check,
    /// The check's counts. Their `step` is the standard step that the run was in at the time.
    #[serde(flatten)]
    pub evidence: Evidence,
}

/// A fault that keeps a run from passing, even if an operator accepts every failed block.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", tag = "kind")]
#[non_exhaustive]
pub enum Obstacle {
    FlushFails {
        cause: String,
    },
    TooManyBadBlocks,
    /// Two addresses reach the same cells. This is the first pair found, and `other` is `None` if it is unknown.
    SharedCells {
        offset: u64,
        other: Option<u64>,
    },
    NoRoom,
    /// The medium has shrunk since an unfinished run, in which its size `was` this many bytes.
    Shrunk {
        was: u64,
    },
    /// The bad blocks read differently again and again, so that the run would never end.
    #[doc(hidden)]
    Unsteady,
    /// After a power cycle, most of the medium did not hold the address test.
    #[doc(hidden)]
    LostAtPowerCycle,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FlushFails { cause } => {
                write!(f, "The medium fails to flush its cache, so no write is sure to have reached it: {cause}.")
            }
            Self::TooManyBadBlocks => write!(f, "More than {MAX_BAD_BLOCKS} blocks are bad."),
            Self::SharedCells { offset, other } => {
                let other = other.map_or("another address".into(), |other| format!("byte {other}"));
                write!(
                    f,
                    "Byte {offset} has shown what was written to {other}, so the medium may have cells that no address reaches."
                )
            }
            Self::Unsteady => f.write_str("The medium shows other bytes from one read to the next, so nothing can be proven."),
            Self::LostAtPowerCycle => f.write_str(
                "After the power cycle most of the medium did not hold what the run had written. Unless it was used meanwhile, a cache has taken the writes in place of the cells.",
            ),
            Self::NoRoom => f.write_str("Too few good blocks are left for the completion file and the bad-block map."),
            Self::Shrunk { was } => write!(
                f,
                "The medium had {was} bytes in an unfinished run, and what lay beyond its present end is out of reach. Give it its size back."
            ),
        }
    }
}

/// A summary of a failed block's contents, as an operator can read them.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Contents {
    /// The digest of the bytes that `.BBREAD` gives.
    pub sha256: String,
    pub has_unreadable_sectors: bool,
}

impl Contents {
    /// Summarizes a block's `bytes`, which hold [`UNREADABLE`] where the block cannot be read.
    pub fn of(bytes: &[u8]) -> Self {
        let has_unreadable_sectors = bytes.chunks(512).any(|sector| sector.iter().zip(UNREADABLE).all(|(a, b)| a == b));
        Self { sha256: hex::encode(Sha256::digest(bytes)), has_unreadable_sectors }
    }
}

/// The details that the operator supplies for a run's report.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Particulars {
    pub operator: Option<String>,
    pub organization: Option<String>,
    pub asset_tag: Option<String>,
    pub notes: Option<String>,
    /// Where the medium came from.
    #[doc(hidden)]
    pub source: Option<String>,
    /// The classification of its data.
    #[doc(hidden)]
    pub classification: Option<String>,
    /// Where its data are backed up.
    #[doc(hidden)]
    pub backup: Option<String>,
    /// Where the medium goes afterwards.
    #[doc(hidden)]
    pub destination: Option<String>,
}

impl Particulars {
    /// Replaces each field for which `other` has a value.
    pub fn update(&mut self, other: &Self) {
        let Self { operator, organization, asset_tag, notes, source, classification, backup, destination } =
            other.clone();
        *self = Self {
            operator: operator.or(self.operator.take()),
            organization: organization.or(self.organization.take()),
            asset_tag: asset_tag.or(self.asset_tag.take()),
            notes: notes.or(self.notes.take()),
            source: source.or(self.source.take()),
            classification: classification.or(self.classification.take()),
            backup: backup.or(self.backup.take()),
            destination: destination.or(self.destination.take()),
        };
    }
}

/// The evidence of whether a drive's own erase has worked.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PurgeEvidence {
    pub command: Option<EraseCommand>,
    /// Why no command was sent.
    pub unavailable: Option<String>,
    /// How many markers were written and read back just before the command.
    pub markers_planted: u64,
    /// How many sectors of the whole medium still held a marker or the address test's data after the command.
    pub sectors_left: u64,
    /// How many bytes outside the bad blocks could not be read after the command.
    pub bytes_unreadable: u64,
    /// Whether the drive refused to read any marker after the command, as it had announced. It was then overwritten.
    #[doc(hidden)]
    pub reads_were_refused: bool,
    /// Whether the run waited for a review after the command. The medium may have been used during that wait.
    pub was_followed_by_wait: bool,
}

/// The report data of a run that go beyond the standard's steps.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Annex {
    #[serde(flatten)]
    pub particulars: Particulars,
    #[doc(hidden)]
    pub participants: Vec<Participant>,
    /// How it is known that the medium's power was cycled before the address test was read back, if it was.
    #[doc(hidden)]
    pub power_cycle: Option<PowerCycle>,
    pub drive: Option<Drive>,
    /// The drive as it was before `--unhide`.
    pub drive_before_unhide: Option<Drive>,
    pub health_before: Option<DriveHealth>,
    pub health_after: Option<DriveHealth>,
    pub added_steps: Vec<AddedStep>,
    pub obstacles: Vec<Obstacle>,
    pub purge: Option<PurgeEvidence>,
    /// How many times the run restarted because the medium held data that the run had not written.
    pub restarts: u32,
    /// How many times the whole medium stopped answering for a while.
    pub outages: u64,
    /// How many blocks failed in a pass, but not when the pass was repeated. They stay in use.
    pub passing_errors: u64,
    /// Blocks that have accepted writes and still shown old data, in this run or an earlier one. They can pass only if
    /// an operator accepts them.
    pub kept_old_data: BTreeSet<BlockId>,
    /// Why the kernel may still have pages of the medium's partitions.
    pub kernel_cache_error: Option<String>,
    /// Whether the module's transcript went to a file of the user's.
    pub had_transcript: bool,
    /// Whether the station had neither a hardware clock nor a time server when the run began or resumed.
    pub clock_was_unset: bool,
    /// Where the station's clock had its time from, each time that the run began or resumed.
    #[doc(hidden)]
    pub time_origins: BTreeSet<TimeOrigin>,
    /// Whether the station's clock has jumped during the run.
    pub clock_jumped: bool,
}

impl Annex {
    /// Notes where the station's clock has its time from, as the run begins or resumes.
    #[doc(hidden)]
    pub fn note_time_origin(&mut self, origin: TimeOrigin) {
        if self.has_had_no_time() {
            self.time_origins.insert(TimeOrigin::None);
        }
        self.time_origins.insert(origin);
        self.clock_was_unset |= !origin.is_a_source();
    }

    /// A run of an earlier version has only `clock_was_unset`.
    fn has_had_no_time(&self) -> bool {
        self.time_origins.contains(&TimeOrigin::None) || (self.clock_was_unset && self.time_origins.is_empty())
    }

    /// A sentence on why the run's dates and times are unreliable, if they are. Durations do not depend on that clock.
    pub fn clock_warning(&self) -> Option<&'static str> {
        if self.clock_jumped {
            Some("The station's clock jumped during the run, so the dates and times are not to be trusted.")
        } else if self.has_had_no_time() {
            Some(
                "The station had neither a hardware clock nor a time server, so the dates and times are not to be trusted.",
            )
        } else if self.time_origins.contains(&TimeOrigin::FrontPanel) {
            Some(
                "The station's clock was set from its front panel, so the dates and times are those of the operator's computer.",
            )
        } else {
            None
        }
    }
}

/// The station whose key signs a run's reports.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Signer {
    /// The absolute path of the station's folder, or `None` if that is not valid Unicode.
    pub folder: Option<PathBuf>,
    pub key: PublicKey,
}

/// The complete saved state of a medium's latest run, including its bad-block table.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(from = "SavedRunState", into = "SavedRunState")]
#[non_exhaustive]
pub struct RunState {
    pub record: Record,
    pub annex: Annex,
    /// The contents of each failed or accepted block when it was last shown. An acceptance covers only those bytes.
    pub(crate) contents: BTreeMap<BlockId, Contents>,
    /// The block contents that an operator accepted in an earlier run, and when. An acceptance applies again if the
    /// bytes are identical.
    pub(crate) earlier_acceptances: BTreeMap<BlockId, (Contents, Timestamp)>,
    /// Who made each of the `earlier_acceptances`.
    pub(crate) earlier_acceptors: BTreeMap<BlockId, Participant>,
    /// The station that signs the run's reports, or `None` if the module does.
    #[doc(hidden)]
    pub signer: Option<Signer>,
    pub(crate) cycle_stage: CycleStage,
    /// The blocks that have failed the read-back after the power cycle.
    pub(crate) failed_without_cache: BTreeSet<BlockId>,
    /// Whether the run has lost its label after an error, so that another medium may have taken this one's place.
    pub(crate) may_be_swapped: bool,
    /// The blocks that have failed the latest address test.
    pub(crate) unproven: BTreeSet<BlockId>,
    /// The blocks that the current pass has added to the table, and that a repeat of the pass has yet to confirm as
    /// bad.
    pub(crate) suspects: BTreeSet<BlockId>,
    /// The range being written when the medium last disconnected, and whether it had disconnected there before.
    pub(crate) lost_at: Option<(Range<u64>, bool)>,
    /// A digest of the medium's start before the run's first write.
    pub(crate) head: Option<String>,
}

/// A run state as it is stored. Format 1 had only the record.
#[derive(Deserialize, Serialize)]
struct SavedRunState {
    record: Record,
    #[serde(flatten)]
    additions: SavedAdditions,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
struct SavedAdditions {
    annex: Annex,
    label_blocks: Vec<BlockId>,
    contents: Vec<(BlockId, Contents)>,
    earlier_acceptances: Vec<(BlockId, (Contents, Timestamp))>,
    earlier_acceptors: Vec<(BlockId, Participant)>,
    signer: Option<Signer>,
    cycle_stage: CycleStage,
    failed_without_cache: BTreeSet<BlockId>,
    may_be_swapped: bool,
    unproven: BTreeSet<BlockId>,
    suspects: BTreeSet<BlockId>,
    lost_at: Option<(Range<u64>, bool)>,
    head: Option<String>,
}

impl From<SavedRunState> for RunState {
    fn from(SavedRunState { mut record, additions }: SavedRunState) -> Self {
        record.table.label_blocks = additions.label_blocks;
        Self {
            record,
            annex: additions.annex,
            contents: BTreeMap::from_iter(additions.contents),
            earlier_acceptances: BTreeMap::from_iter(additions.earlier_acceptances),
            earlier_acceptors: BTreeMap::from_iter(additions.earlier_acceptors),
            signer: additions.signer,
            cycle_stage: additions.cycle_stage,
            failed_without_cache: additions.failed_without_cache,
            may_be_swapped: additions.may_be_swapped,
            unproven: additions.unproven,
            suspects: additions.suspects,
            lost_at: additions.lost_at,
            head: additions.head,
        }
    }
}

impl From<RunState> for SavedRunState {
    fn from(state: RunState) -> Self {
        let additions = SavedAdditions {
            annex: state.annex,
            label_blocks: state.record.table.label_blocks.clone(),
            contents: Vec::from_iter(state.contents),
            earlier_acceptances: Vec::from_iter(state.earlier_acceptances),
            earlier_acceptors: Vec::from_iter(state.earlier_acceptors),
            signer: state.signer,
            cycle_stage: state.cycle_stage,
            failed_without_cache: state.failed_without_cache,
            may_be_swapped: state.may_be_swapped,
            unproven: state.unproven,
            suspects: state.suspects,
            lost_at: state.lost_at,
            head: state.head,
        };
        Self { record: state.record, additions }
    }
}

impl From<Record> for RunState {
    fn from(record: Record) -> Self {
        SavedRunState {
            additions: SavedAdditions { label_blocks: record.table.label_blocks.clone(), ..SavedAdditions::default() },
            record,
        }
        .into()
    }
}

impl RunState {
    /// Creates the state of run `number` on a `medium` whose bad blocks are in `table`.
    pub fn begin(
        number: u32,
        request: Request,
        medium: MediumIdentity,
        geometry: Geometry,
        block_size: BlockSize,
        table: &Table,
    ) -> Self {
        let mut record = Record::begin(None, request, medium.description, geometry, block_size);
        let is_on_medium = |(id, _): &(BlockId, _)| id.0 < geometry.blocks(record.run.medium.size);
        record.table = table.iter().filter(is_on_medium).map(|(id, entry)| (id, entry.clone())).collect();
        record.table.unsecure_all();
        record.run.number = number;
        Self { annex: Annex { drive: medium.drive, ..Annex::default() }, ..record.into() }
    }

    /// Carries over the acceptances of `earlier`, a run on the same medium. A block with unreadable
    /// sectors is left out, since nothing could show that it still holds the same bytes.
    pub fn remember_acceptances(&mut self, earlier: &Self) {
        let accepted = earlier.record.table.iter().filter_map(|(id, entry)| {
            let contents = earlier.contents.get(&id).filter(|it| !it.has_unreadable_sectors)?;
            Some((id, (contents.clone(), entry.accepted_at?)))
        });
        self.earlier_acceptances = earlier.earlier_acceptances.clone().into_iter().chain(accepted).collect();
        self.remember_acceptors(earlier);
    }

    /// Carries over where the medium disconnected or kept old data in an `earlier` run. This run may see neither fault.
    pub fn remember_faults(&mut self, earlier: &Self) {
        if earlier.medium().is_same(&self.medium()) && !earlier.record.run.medium.simulated_faults {
            self.lost_at = earlier.lost_at.clone();
            let is_in_table = |id: &BlockId| self.record.table.standing(*id).is_some();
            self.annex.kept_old_data = earlier.annex.kept_old_data.iter().copied().filter(is_in_table).collect();
        }
    }

    /// Carries over the blocks that, according to the `label`, kept old data in a run at another station.
    pub fn remember_label(&mut self, label: &Label) {
        let is_in_table = |id: &&BlockId| self.record.table.standing(**id).is_some();
        self.annex.kept_old_data.extend(label.kept_old_data.iter().filter(is_in_table));
    }

    /// Carries over the shared cells that an `earlier` run found. The defect is permanent, but a cache may hide it from
    /// this run. Only the earlier run's `label` proves that this is the same medium.
    pub fn remember_shared_cells(&mut self, earlier: &Self, label: &Label) {
        if label.run_id == earlier.record.run.id() && !earlier.record.run.medium.simulated_faults {
            let is_shared = |it: &&Obstacle| matches!(it, Obstacle::SharedCells { .. });
            if let Some(shared) = earlier.annex.obstacles.iter().find(is_shared) {
                self.annex.obstacles.push(shared.clone());
            }
        }
    }

    /// Adds an obstacle if the medium has shrunk since an `earlier` run that did not pass, since data may be out of
    /// reach.
    pub fn remember_size(&mut self, earlier: &Self) {
        let current = &self.record.run.medium;
        let previous = &earlier.record.run.medium;
        let mut largest_size = previous.size;
        for obstacle in &earlier.annex.obstacles {
            if let Obstacle::Shrunk { was: size } = obstacle {
                largest_size = largest_size.max(*size);
            }
        }
        let is_same = current.kind == previous.kind && earlier.medium().is_certainly_same(&self.medium());
        // Sizes are compared in units of 4096 bytes, since format 1 noted a loop device's size without its tail.
        if is_same && earlier.verdict() != Verdict::Pass && largest_size / 4096 > current.size / 4096 {
            self.annex.obstacles.push(Obstacle::Shrunk { was: largest_size });
        }
    }

    /// The identity of the medium that the run sanitizes.
    pub fn medium(&self) -> MediumIdentity {
        MediumIdentity { description: self.record.run.medium.clone(), drive: self.annex.drive.clone() }
    }

    /// The bad blocks that a later run keeps mapped out. Blocks found by a run that hit an obstacle are left out, since
    /// a faulty cable may have caused their errors.
    pub fn lasting_table(&self) -> Table {
        let table = &self.record.table;
        let number = self.record.run.number;
        let lasting = table.iter().filter(|(_, entry)| self.annex.obstacles.is_empty() || entry.found_in_run != number);
        lasting.map(|(id, entry)| (id, entry.clone())).collect()
    }

    /// The contents of `block` when it was last shown. An acceptance of the block covers only these contents.
    pub fn contents(&self, block: BlockId) -> Option<&Contents> {
        self.contents.get(&block)
    }

    /// Notes that an operator has been shown these `contents` of a failed `block`. Returns whether the run state
    /// changed.
    pub fn show(&mut self, block: BlockId, contents: Contents) -> bool {
        if self.record.table.standing(block) != Some(EraseStatus::Failed) {
            return false;
        }
        let earlier = self.contents.insert(block, contents.clone());
        earlier != Some(contents)
    }

    /// Whether the run has noted a time that is later than `now`.
    pub(crate) fn has_time_after(&self, now: Timestamp) -> bool {
        let run = &self.record.run;
        let added = self.annex.added_steps.iter().map(|it| &it.evidence);
        let mut steps = run.evidence.iter().chain(added).map(|it| it.finished.unwrap_or(it.started));
        run.started > now || steps.any(|time| time > now)
    }

    /// Whether `block` has failed an address test or kept old data, so that step h alone cannot secure it.
    pub(crate) fn needs_more_than_step_h(&self, block: BlockId) -> bool {
        self.unproven.contains(&block)
            || self.failed_without_cache.contains(&block)
            || self.annex.kept_old_data.contains(&block)
    }

    pub(crate) fn has_tested_addresses(&self) -> bool {
        self.annex
            .added_steps
            .iter()
            .rfind(|it| it.check == Check::Addresses)
            .is_some_and(|it| it.evidence.finished.is_some())
    }

    /// The record's verdict, unless an obstacle keeps the run from passing.
    pub fn verdict(&self) -> Verdict {
        if self.annex.obstacles.is_empty() {
            self.record.verdict()
        } else if self.record.run.step == Step::Review {
            Verdict::Fail
        } else {
            Verdict::Incomplete
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_known_time_of_a_run_decides_its_warning() {
        let warning_after = |saved: &str, origins: &[TimeOrigin]| {
            let mut annex: Annex = serde_json::from_str(saved).unwrap();
            for &origin in origins {
                annex.note_time_origin(origin);
            }
            annex.clock_warning().unwrap_or("no warning")
        };
        assert_eq!(warning_after("{}", &[TimeOrigin::HardwareClock, TimeOrigin::TimeServer]), "no warning");
        assert!(warning_after("{}", &[TimeOrigin::FrontPanel, TimeOrigin::TimeServer]).contains("its front panel"));
        assert!(warning_after("{}", &[TimeOrigin::FrontPanel, TimeOrigin::None]).contains("not to be trusted"));
        let of_an_earlier_version = r#"{"clock_was_unset": true}"#;
        assert!(warning_after(of_an_earlier_version, &[]).contains("not to be trusted"));
        assert!(warning_after(of_an_earlier_version, &[TimeOrigin::FrontPanel]).contains("not to be trusted"));
    }
}
