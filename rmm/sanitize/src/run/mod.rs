//! A run: the order of its steps, and when its progress is saved.
//!
//! ```text
//! a to e ─▶ address test ─▶ drive's erase ─▶ h ─▶ i ─▶ j ─▶ done
//!                                            ▲         │ a block fails, or has changed
//!                                            └─────────┘
//! ```
//!
//! The dossier records a range as done only once that range is synced, so it never claims more than the medium holds. A
//! run that resumes after a break first reads the medium, and restarts if the medium holds any data that the run has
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

use crate::addresses::Addresses;
use crate::{BadBlock, Check, DriveEraseResult, EraseStatus, MAX_BAD_BLOCKS, Obstacle, RunState, Step};
use bad_blocks::RecheckReason;
use content::Content;
use labelling::SwapDetector;
use link::Link;
pub use progress::{Activity, Work};

const SAVE_INTERVAL: Duration = Duration::from_secs(5);

/// The callbacks through which a run saves its state, reports progress and waits.
pub trait RunOwner {
    /// Saves `dossier`, and returns only once it would survive a power cut.
    fn save(&mut self, dossier: &RunState) -> io::Result<()>;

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

/// Starts or resumes the run of `dossier`, until the run is done, has failed, or waits for an operator. The caller
/// saves the dossier afterwards, whatever the result: the run can always be resumed from it.
#[doc(hidden)]
pub fn start_or_resume(raw: &dyn Storage, dossier: &mut RunState, owner: &mut dyn RunOwner) -> Result<(), Halt> {
    if dossier.record.run.step == Step::Done || dossier.verdict() == crate::Verdict::Fail {
        return Ok(());
    }
    let activity = Activity { work: dossier.work(), check: None, fraction: None };
    let began = Instant::now();
    let began_at = Timestamp::now();
    dossier.annex.clock_jumped |= dossier.is_ahead_of(began_at);
    let mut engine = Engine {
        link: Link::new(raw, owner, dossier.record.geometry, activity),
        dossier,
        directory: None,
        labelled_sites: Vec::new(),
        failing: BTreeSet::new(),
        has_shown_old_data: BTreeSet::new(),
        swap: SwapDetector::default(),
        had_valid_path: !raw.condition().map_err(Halt::Medium)?.has_lost_its_name,
        check_bytes_moved: 0,
        last_saved_at: Instant::now(),
        counted_until: Instant::now(),
        began,
        began_at,
    };
    let result = engine.run();
    let earlier = engine.dossier.lost_at.take();
    let lost_at = engine.link.lost_at.take();
    match &result {
        Err(Halt::Medium(error))
            if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) =>
        {
            // Once a pass has been made, there is nothing left to destroy.
            if engine.dossier.record.run.evidence.iter().all(|it| it.finished.is_none()) {
                engine.erase_allocated_ranges();
            }
        }
        _ => {
            if let Some(place) = lost_at {
                let is_second_time = earlier.is_some_and(|(earlier_place, _)| overlap(&earlier_place, &place));
                engine.dossier.lost_at = Some((place, is_second_time));
            }
        }
    }
    engine.count_time();
    engine.drop_kernel_caches();
    result
}

struct Engine<'a> {
    link: Link<'a>,
    dossier: &'a mut RunState,
    /// The digest of the raw medium's directory, which goes into each [`crate::Label`].
    directory: Option<String>,
    /// The sites that the label has been written to.
    labelled_sites: Vec<Range<u64>>,
    /// The blocks that have failed in the latest pass.
    failing: BTreeSet<BlockId>,
    has_shown_old_data: BTreeSet<BlockId>,
    swap: SwapDetector,
    /// Whether the medium's path still led to the open file when `start_or_resume` was called.
    had_valid_path: bool,
    /// The bytes that an unforeseen check has moved so far.
    check_bytes_moved: u64,
    last_saved_at: Instant,
    /// The instant up to which the current step's time has been counted.
    counted_until: Instant,
    /// When `start_or_resume` was called, by the monotonic clock.
    began: Instant,
    /// The same moment by the calendar clock, which should keep step with the monotonic one.
    began_at: Timestamp,
}

impl Engine<'_> {
    fn run(&mut self) -> Result<(), Halt> {
        self.condition()?;
        self.link.bad_blocks = self.dossier.record.table.ids().collect();
        // Pages that wait in the kernel's cache would otherwise be written over the run's work.
        self.drop_kernel_caches();
        self.directory = self.link.probe().raw_directory();
        if let Some((place, true)) = self.dossier.lost_at.clone() {
            self.erase_around(place)?;
        } else if self.dossier.record.run.has_made_progress() {
            self.resume_after_break()?;
        }
        // The pass that found these blocks was cut off before it could confirm them, so it starts again without them.
        for id in std::mem::take(&mut self.dossier.suspects).difference(&self.dossier.annex.kept_old_data) {
            self.dossier.record.table.entries.remove(id);
            self.link.bad_blocks.remove(id);
            self.dossier.record.run.offset = 0;
        }
        loop {
            let next = match self.dossier.record.run.step {
                Step::Done => return Ok(()),
                Step::Review if self.dossier.verdict() == crate::Verdict::Fail => return Ok(()),
                Step::Review | Step::Completion if !self.is_ready_for_completion() => Step::BadBlocks,
                Step::Review => Step::Completion,
                Step::BadBlocks => self.advance_toward_review()?,
                Step::DriveErase => {
                    self.run_step(Self::drive_erase)?;
                    Step::BadBlocks
                }
                Step::Completion => {
                    self.dossier.record.run.offset = 0;
                    self.run_step(Self::completion)?;
                    if self.is_ready_for_completion() { Step::Done } else { Step::BadBlocks }
                }
                step => {
                    let content = step.pattern().map_or(Content::Erased, Content::Pattern);
                    self.run_step(|engine| engine.whole_pass(content))?;
                    let mut later =
                        self.dossier.record.run.request.method.passes().iter().skip_while(|&&it| it != step);
                    later.nth(1).copied().unwrap_or(Step::BadBlocks)
                }
            };
            if self.swap.take_suspicion() {
                self.restart_run()?;
            } else {
                self.go_to(next)?;
            }
        }
    }

    fn go_to(&mut self, step: Step) -> Result<(), Halt> {
        self.dossier.record.run.step = step;
        self.dossier.record.run.offset = 0;
        self.link.activity.work = self.dossier.work();
        // The caller writes the report first, and only then saves a dossier that has a verdict.
        if matches!(step, Step::Done | Step::Review) { Ok(()) } else { self.save() }
    }

    /// Whether step j may run: nothing is left to test, erase or secure, and there is no obstacle or suspected swap.
    fn is_ready_for_completion(&self) -> bool {
        let RunState { record, annex, .. } = &*self.dossier;
        annex.obstacles.is_empty()
            && !self.swap.is_suspected
            && self.dossier.has_tested_addresses()
            && self.secured_without_proof().next().is_none()
            && record.run.drive_erase != DriveEraseResult::Pending
            && record.table.iter().all(|(_, entry)| entry.standing.is_secure())
    }

    /// The blocks that passed step h, but failed the address test or showed old data. Step h writes only zeros and
    /// ones, and in small pieces, and a drive may take those and still keep its data.
    fn secured_without_proof(&self) -> impl Iterator<Item = BlockId> {
        self.dossier.record.table.with_standing(EraseStatus::Secured).filter(|id| self.dossier.lacks_proof(*id))
    }

    /// Runs the address test. Every bad block then goes through step h again, except a block that has passed step h
    /// before and still lacks proof: that block has failed.
    fn test_addresses(&mut self) -> Result<(), Halt> {
        let has_passed_step_h =
            |entry: &BadBlock| entry.standing != EraseStatus::Unsecured && entry.pages_with_ones == 0;
        let mut doubted = Vec::new();
        for (id, entry) in self.dossier.record.table.iter() {
            if has_passed_step_h(entry) && self.dossier.lacks_proof(id) {
                doubted.push(id);
            }
        }
        self.dossier.remember_acceptances(&self.dossier.clone());
        self.dossier.record.table.unsecure_all();
        let content = Content::Addresses(Addresses::of(&self.dossier.record.run));
        self.run_check(Check::Addresses, |engine| engine.whole_pass(content))?;
        self.dossier.unproven = std::mem::take(&mut self.failing);
        // Such a block stays as the test has left it, so that an operator is shown what it really holds.
        for id in doubted {
            if self.dossier.lacks_proof(id)
                && let Some(entry) = self.dossier.record.table.entries.get_mut(&id)
            {
                entry.standing = EraseStatus::Failed;
            }
        }
        Ok(())
    }

    /// Whether the table has overflowed. Reading so many bad blocks and step h would take days, and prove nothing.
    fn has_too_many_bad_blocks(&self) -> bool {
        self.dossier.annex.obstacles.contains(&Obstacle::TooManyBadBlocks)
    }

    /// Runs a pass over the whole medium, including the mapped-out blocks: "no block shall be excluded".
    fn whole_pass(&mut self, content: Content<'_>) -> Result<(), Halt> {
        self.pass(std::slice::from_ref(&(0..self.link.raw.size())), content)?;
        Ok(())
    }

    /// Runs the next stage between steps e and i, and returns the step that follows.
    fn advance_toward_review(&mut self) -> Result<Step, Halt> {
        // With too many bad blocks the address test proves nothing, but after a single pass it is a second overwrite.
        let is_needless = self.has_too_many_bad_blocks() && self.dossier.record.run.request.method.passes().len() > 1;
        if (!self.dossier.has_tested_addresses() && !is_needless) || self.secured_without_proof().next().is_some() {
            self.test_addresses()?;
            return Ok(Step::BadBlocks);
        }
        if self.dossier.record.run.drive_erase == DriveEraseResult::Pending {
            self.dossier.record.table.unsecure_all();
            return Ok(Step::DriveErase);
        }
        self.run_step(Self::secure_bad_blocks)?;
        if self.secured_without_proof().next().is_some() {
            return Ok(Step::BadBlocks);
        }
        // An operator must be shown the cells, and not what step h has left in the drive's cache.
        if self.dossier.record.failed().next().is_some() && self.dossier.annex.obstacles.is_empty() {
            self.run_check(Check::Eviction, |engine| {
                engine.pass(&engine.good_ranges(), Content::Erased)?;
                engine.displace_twice_used()
            })?;
            self.run_check(Check::BadBlocksAgain, |engine| engine.read_bad_blocks_again(RecheckReason::Eviction))?;
        }
        let has_more = self.dossier.record.table.with_standing(EraseStatus::Unsecured).next().is_some();
        Ok(if has_more { Step::BadBlocks } else { Step::Review })
    }

    fn good_ranges(&self) -> Vec<Range<u64>> {
        let extents = Extent::around(self.dossier.record.table.ids(), self.link.geometry, self.link.raw.size());
        extents.into_iter().map(|extent| extent.raw).collect()
    }

    /// Notes `obstacle`, unless the dossier has one of its kind already.
    fn add_obstacle(&mut self, obstacle: Obstacle) {
        let known = &mut self.dossier.annex.obstacles;
        if !known.iter().any(|it| std::mem::discriminant(it) == std::mem::discriminant(&obstacle)) {
            known.push(obstacle);
        }
    }

    fn drop_kernel_caches(&mut self) {
        self.dossier.annex.kernel_cache_error = self.link.raw.drop_kernel_caches().err().map(|error| error.to_string());
    }

    fn save(&mut self) -> Result<(), Halt> {
        self.count_time();
        self.link.owner.save(self.dossier).map_err(Halt::Journal)?;
        self.last_saved_at = Instant::now();
        Ok(())
    }
}
