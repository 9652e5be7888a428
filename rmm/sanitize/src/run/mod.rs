//! A run: the order of its steps, and when its progress is saved.
//!
//! ```text
//! a to e ─▶ address test ─▶ drive's erase ─▶ h ─▶ i ─▶ j ─▶ done
//!                                            ▲         │ a block fails, or has changed
//!                                            └─────────┘
//! ```
//!
//! The run state records a range as done only once that range is synced, so it never claims more than the medium holds.
//! A run that resumes after a break first reads the medium, and restarts if the medium holds any data that the run has
//! not written. A pass always ends with one unbroken write and read of every good block, and then a read of every bad
//! block.

mod bad_blocks;
mod breaks;
mod caches;
mod content;
mod counting;
mod finish;
mod labelling;
mod link;
mod old_data;
mod pass;
mod power_cycle;
mod progress;
mod purge;
mod rescue;
mod sweep;
mod write_retries;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rmm_media::{BlockId, Extent, Storage, overlap};

use crate::addresses::AddressPattern;
use crate::power_cycle::CycleStage;
use crate::{BadBlock, Check, DriveEraseResult, EraseStatus, MAX_BAD_BLOCKS, Obstacle, RunState, Step};
use bad_blocks::RecheckReason;
use content::Content;
use labelling::SwapDetector;
use link::Link;
pub use progress::{Activity, Work};

const SAVE_INTERVAL: Duration = Duration::from_secs(5);
/// How often a run may come back to step h without having found a new bad block. A sound run does so twice.
const MAX_ROUNDS_WITHOUT_NEWS: u32 = 16;

/// The callbacks through which a run saves its state, reports progress and waits.
pub trait RunOwner {
    /// Saves `run_state`, and returns only once it would survive a power cut.
    fn save(&mut self, run_state: &RunState) -> io::Result<()>;

    /// Called frequently with the run's progress. Returns whether the run should continue.
    fn progress(&mut self, activity: Activity) -> bool;

    /// Waits before a failed transfer is retried.
    fn pause(&mut self, time: Duration) {
        std::thread::sleep(time);
    }
}

/// Why a run stopped before reaching a verdict. The run can be resumed from its record.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error("it was stopped")]
    Stopped,
    #[error("the medium cannot be used: {0}")]
    Medium(io::Error),
    #[error("its progress cannot be saved: {0}")]
    Journal(io::Error),
    /// Only the deprecated `advance` returns this and `NoRoom`. `start_or_resume` notes both as obstacles in the run's
    /// state.
    #[error("more than {MAX_BAD_BLOCKS} blocks are bad; check the medium's connection, or destroy it")]
    TooManyBadBlocks,
    #[error("too few good blocks are left for the completion file; destroy the medium")]
    NoRoom,
}

/// Starts or resumes the run of `run_state`, until the run is done, has failed, or waits for an operator. The caller
/// saves the run state afterwards, whatever the result: the run can always be resumed from it.
#[doc(hidden)]
pub fn start_or_resume(raw: &dyn Storage, run_state: &mut RunState, owner: &mut dyn RunOwner) -> Result<(), Halt> {
    if run_state.record.run.step == Step::Done || run_state.verdict() == crate::Verdict::Fail {
        return Ok(());
    }
    if run_state.waits_for_power_cycle() {
        return Err(Halt::Stopped);
    }
    let activity = Activity { work: run_state.work(), check: None, fraction: None };
    let started_monotonic = Instant::now();
    let started_calendar = Timestamp::now();
    run_state.annex.clock_jumped |= run_state.has_time_after(started_calendar);
    let mut engine = Engine {
        link: Link::new(raw, owner, run_state.record.geometry, activity),
        run_state,
        directory_digest: None,
        labelled_sites: Vec::new(),
        failed_in_pass: BTreeSet::new(),
        blocks_with_lost_write: BTreeSet::new(),
        swap_detector: SwapDetector::default(),
        had_valid_path: !raw.condition().map_err(Halt::Medium)?.has_lost_its_name,
        bytes_in_current_check: 0,
        last_saved_at: Instant::now(),
        counted_until: Instant::now(),
        started_monotonic,
        started_calendar,
    };
    let result = engine.run();
    let earlier = engine.run_state.lost_at.take();
    let lost_at = engine.link.lost_at.take();
    match &result {
        Err(Halt::Medium(error))
            if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) =>
        {
            // After a complete pass, no old data are left to erase.
            if engine.run_state.record.run.evidence.iter().all(|it| it.finished.is_none()) {
                engine.erase_allocated_ranges();
            }
        }
        _ => {
            if let Some(place) = lost_at {
                let is_second_time = earlier.is_some_and(|(earlier_place, _)| overlap(&earlier_place, &place));
                engine.run_state.lost_at = Some((place, is_second_time));
            }
        }
    }
    engine.count_time();
    engine.drop_kernel_caches();
    result
}

/// Performs the steps of one run, and holds the working state that is not saved.
struct Engine<'a> {
    link: Link<'a>,
    run_state: &'a mut RunState,
    /// The digest of the raw medium's directory, which goes into each [`crate::Label`].
    directory_digest: Option<String>,
    /// The sites that the label has been written to.
    labelled_sites: Vec<Range<u64>>,
    /// The blocks that have failed in the latest pass.
    failed_in_pass: BTreeSet<BlockId>,
    /// The blocks that have lost at least one write.
    blocks_with_lost_write: BTreeSet<BlockId>,
    swap_detector: SwapDetector,
    /// Whether the medium's path still led to the open file when `start_or_resume` was called.
    had_valid_path: bool,
    /// The bytes transferred so far by an added check that the run's total work does not include.
    bytes_in_current_check: u64,
    last_saved_at: Instant,
    /// The instant up to which the current step's time has been counted.
    counted_until: Instant,
    /// When `start_or_resume` was called, by the monotonic clock.
    started_monotonic: Instant,
    /// The same moment by the calendar clock, which should keep step with the monotonic one.
    started_calendar: Timestamp,
}

/// Counts the times that a run comes to step h. Every loop of a run goes through that step, and the table's size has a
/// limit, so a limit on this count makes every run end.
#[derive(Default)]
struct Rounds {
    most_bad_blocks: usize,
    since_new_block: u32,
}

impl Rounds {
    /// Counts a round in which the table has this many `bad_blocks`. Returns the rounds since it has last grown.
    fn count(&mut self, bad_blocks: usize) -> u32 {
        if bad_blocks > self.most_bad_blocks {
            *self = Self { most_bad_blocks: bad_blocks, since_new_block: 0 };
        }
        self.since_new_block += 1;
        self.since_new_block
    }
}

impl Engine<'_> {
    fn run(&mut self) -> Result<(), Halt> {
        self.checked_condition()?;
        self.link.bad_blocks = self.run_state.record.table.ids().collect();
        // Pages that wait in the kernel's cache would otherwise be written over the run's work.
        self.drop_kernel_caches();
        self.directory_digest = self.link.reader().raw_directory_digest();
        if let CycleStage::Cycled(cycle) = self.run_state.cycle_stage {
            self.read_back_after_power_cycle(cycle)?;
        } else if let Some((place, true)) = self.run_state.lost_at.clone() {
            self.erase_around(place)?;
        } else if self.run_state.record.run.has_made_progress() {
            self.resume_after_break()?;
        }
        // The pass that found these blocks was cut off before it could confirm them, so it starts again without them.
        for id in std::mem::take(&mut self.run_state.suspects).difference(&self.run_state.annex.kept_old_data) {
            self.run_state.record.table.entries.remove(id);
            self.link.bad_blocks.remove(id);
            self.run_state.record.run.offset = 0;
        }
        let mut rounds = Rounds::default();
        loop {
            let next = match self.run_state.record.run.step {
                Step::Done => return Ok(()),
                Step::Review if self.run_state.verdict() == crate::Verdict::Fail => return Ok(()),
                Step::Review | Step::Completion if !self.is_ready_for_completion() => Step::BadBlocks,
                Step::Review => Step::Completion,
                Step::BadBlocks if rounds.count(self.run_state.record.table.len()) > MAX_ROUNDS_WITHOUT_NEWS => {
                    self.add_obstacle(Obstacle::Unsteady);
                    Step::Review
                }
                Step::BadBlocks => self.advance_toward_review()?,
                Step::DriveErase => {
                    self.run_step(Self::run_drive_erase)?;
                    Step::BadBlocks
                }
                Step::Completion => {
                    self.run_state.record.run.offset = 0;
                    self.run_step(Self::write_completion_volume)?;
                    if self.is_ready_for_completion() { Step::Done } else { Step::BadBlocks }
                }
                step => {
                    let content = step.pattern().map_or(Content::Erased, Content::Pattern);
                    self.run_step(|engine| engine.run_whole_pass(content))?;
                    let mut later =
                        self.run_state.record.run.request.method.passes().iter().skip_while(|&&it| it != step);
                    later.nth(1).copied().unwrap_or(Step::BadBlocks)
                }
            };
            if self.swap_detector.take_suspicion() {
                self.run_state.may_be_swapped = true;
                rounds = Rounds::default();
                self.restart_run()?;
            } else {
                self.go_to(next)?;
            }
        }
    }

    fn go_to(&mut self, step: Step) -> Result<(), Halt> {
        self.run_state.record.run.step = step;
        self.run_state.record.run.offset = 0;
        self.link.activity.work = self.run_state.work();
        // The caller writes the report first, and only then saves a run state that has a verdict.
        if matches!(step, Step::Done | Step::Review) { Ok(()) } else { self.save() }
    }

    /// Whether step j may run: nothing is left to test, erase or secure, and there is no obstacle or suspected swap.
    fn is_ready_for_completion(&self) -> bool {
        let RunState { record, annex, .. } = &*self.run_state;
        annex.obstacles.is_empty()
            && !self.swap_detector.is_suspected
            && self.run_state.has_tested_addresses()
            && matches!(self.run_state.cycle_stage, CycleStage::NotAsked | CycleStage::ReadBack)
            && self.secured_without_proof().next().is_none()
            && record.run.drive_erase != DriveEraseResult::Pending
            && record.table.iter().all(|(_, entry)| entry.standing.is_secure())
    }

    /// The blocks that passed step h, but failed the address test or showed old data. Step h writes only zeros and
    /// ones, and in small pieces, and a drive may take those and still keep its data.
    fn secured_without_proof(&self) -> impl Iterator<Item = BlockId> {
        self.run_state
            .record
            .table
            .with_standing(EraseStatus::Secured)
            .filter(|id| self.run_state.needs_more_than_step_h(*id))
    }

    /// Runs the address test. Every bad block then goes through step h again, except a block that has passed step h
    /// before and still lacks proof: that block has failed.
    fn test_addresses(&mut self) -> Result<(), Halt> {
        let has_passed_step_h =
            |entry: &BadBlock| entry.standing != EraseStatus::Unsecured && entry.pages_with_ones == 0;
        let mut still_unproven = Vec::new();
        for (id, entry) in self.run_state.record.table.iter() {
            if has_passed_step_h(entry) && self.run_state.needs_more_than_step_h(id) {
                still_unproven.push(id);
            }
        }
        self.run_state.remember_acceptances(&self.run_state.clone());
        self.run_state.record.table.unsecure_all();
        let content = Content::Addresses(AddressPattern::of(&self.run_state.record.run));
        self.run_check(Check::Addresses, |engine| engine.run_whole_pass(content))?;
        self.run_state.unproven = std::mem::take(&mut self.failed_in_pass);
        // A block that still lacks proof is not written again, so that an operator sees its real contents.
        for id in still_unproven {
            if self.run_state.needs_more_than_step_h(id)
                && let Some(entry) = self.run_state.record.table.entries.get_mut(&id)
            {
                entry.standing = EraseStatus::Failed;
            }
        }
        Ok(())
    }

    /// Whether the table has overflowed. Reading so many bad blocks and step h would take days, and prove nothing.
    fn has_too_many_bad_blocks(&self) -> bool {
        self.run_state.annex.obstacles.contains(&Obstacle::TooManyBadBlocks)
    }

    /// Runs a pass over the whole medium, including the mapped-out blocks: "no block shall be excluded".
    fn run_whole_pass(&mut self, content: Content<'_>) -> Result<(), Halt> {
        self.run_pass(std::slice::from_ref(&(0..self.link.raw.size())), content)?;
        Ok(())
    }

    /// Runs the next stage between steps e and i, and returns the step that follows.
    fn advance_toward_review(&mut self) -> Result<Step, Halt> {
        if self.run_state.cycle_stage == CycleStage::Asked && self.run_state.annex.obstacles.is_empty() {
            self.test_addresses_and_pause()?;
            return Ok(Step::BadBlocks);
        }
        // With too many bad blocks the address test proves nothing, but after a single pass it is a second overwrite.
        let skips_address_test =
            self.has_too_many_bad_blocks() && self.run_state.record.run.request.method.passes().len() > 1;
        if (!self.run_state.has_tested_addresses() && !skips_address_test)
            || self.secured_without_proof().next().is_some()
        {
            self.test_addresses()?;
            return Ok(Step::BadBlocks);
        }
        if self.run_state.record.run.drive_erase == DriveEraseResult::Pending {
            self.run_state.record.table.unsecure_all();
            return Ok(Step::DriveErase);
        }
        self.run_step(Self::secure_bad_blocks)?;
        if self.secured_without_proof().next().is_some() {
            return Ok(Step::BadBlocks);
        }
        // An operator must be shown the cells, and not what step h has left in the drive's cache.
        if self.run_state.record.failed().next().is_some() && self.run_state.annex.obstacles.is_empty() {
            self.run_check(Check::Eviction, |engine| {
                engine.run_pass(&engine.good_ranges(), Content::Erased)?;
                engine.displace_twice_used()
            })?;
            self.run_check(Check::BadBlocksAgain, |engine| engine.read_bad_blocks_again(RecheckReason::Eviction))?;
        }
        let has_unsecured_blocks = self.run_state.record.table.with_standing(EraseStatus::Unsecured).next().is_some();
        Ok(if has_unsecured_blocks { Step::BadBlocks } else { Step::Review })
    }

    fn good_ranges(&self) -> Vec<Range<u64>> {
        let extents = Extent::around(self.run_state.record.table.ids(), self.link.geometry, self.link.raw.size());
        extents.into_iter().map(|extent| extent.raw).collect()
    }

    /// Notes `obstacle`, unless the run state has one of its kind already.
    fn add_obstacle(&mut self, obstacle: Obstacle) {
        let known = &mut self.run_state.annex.obstacles;
        if !known.iter().any(|it| std::mem::discriminant(it) == std::mem::discriminant(&obstacle)) {
            known.push(obstacle);
        }
    }

    fn drop_kernel_caches(&mut self) {
        self.run_state.annex.kernel_cache_error =
            self.link.raw.drop_kernel_caches().err().map(|error| error.to_string());
    }

    fn save(&mut self) -> Result<(), Halt> {
        self.count_time();
        self.link.owner.save(self.run_state).map_err(Halt::Journal)?;
        self.last_saved_at = Instant::now();
        Ok(())
    }
}
