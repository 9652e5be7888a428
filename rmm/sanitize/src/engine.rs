//! The order of the steps, and when progress is saved.
//!
//! The medium is covered in windows. A window counts only once it is synced and read back, and only
//! then does the record move past it. So a saved record never claims more than the medium holds,
//! and a run that is cut off repeats at most its last few seconds.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rmm_media::{DriveErase, Storage};

use crate::completion::Completion;
use crate::sweep::{Content, Sweeper, Tally};
use crate::{
    BadBlock, Circumstance, DriveEraseResult, Evidence, MAX_BAD_BLOCKS, Record, Run, Standing, Step, bad_blocks,
};

const TRANSFERS_PER_WINDOW: u64 = 64;
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// How far a run has come, in bytes written and read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Work {
    pub step: Step,
    pub done: u64,
    pub total: u64,
}

impl Work {
    /// Where a saved run stands.
    pub fn of(run: &Run) -> Self {
        let weight = |step: Step| if step.pattern().is_some() || step == Step::Completion { 2 } else { 1 };
        let passes = run.request.method.passes();
        let before: u64 = passes.iter().take_while(|&&pass| pass != run.step).map(|&pass| weight(pass)).sum();
        let all = passes.iter().map(|&pass| weight(pass)).sum::<u64>() + weight(Step::Completion);
        let total = all * run.medium.size;
        let done =
            if run.step == Step::Done { total } else { before * run.medium.size + weight(run.step) * run.offset };
        Self { step: run.step, done, total }
    }
}

/// What a run needs from its owner.
pub trait RunOwner {
    /// Returns once `record` would survive a power cut.
    fn save(&mut self, record: &Record) -> io::Result<()>;

    /// Called often. Says whether to go on.
    fn progress(&mut self, work: Work) -> bool;
}

/// Why a run stopped short of a verdict. It can go on from its record.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error("it was stopped")]
    Stopped,
    #[error("the medium cannot be used: {0}")]
    Medium(io::Error),
    #[error("its progress cannot be saved: {0}")]
    Journal(io::Error),
    #[error("more than {MAX_BAD_BLOCKS} blocks are bad; check the medium's connection, or destroy it")]
    TooManyBadBlocks,
    #[error("too few good blocks are left for the completion file; destroy the medium")]
    NoRoom,
}

/// Takes the run of `record` on, until it is done or waits for an operator. The caller saves the
/// record afterwards, whatever the result: it is always one that the run can go on from.
pub fn advance(raw: &dyn Storage, record: &mut Record, owner: &mut dyn RunOwner) -> Result<(), Halt> {
    if raw.size() != record.run.medium.size {
        return Err(Halt::Medium(io::Error::other("its size has changed")));
    }
    let sweeper = Sweeper::new(raw, record.geometry);
    let mut engine = Engine { raw, sweeper, record, owner, saved: Instant::now(), counted: Instant::now() };
    loop {
        let next = match engine.record.run.step {
            Step::Done => return Ok(()),
            Step::Review if engine.record.failed().next().is_some() => return Ok(()),
            Step::Review if engine.record.run.drive_erase == DriveEraseResult::Pending => Step::DriveErase,
            Step::Review => Step::Completion,
            Step::BadBlocks => engine.counted(Engine::bad_blocks)?,
            Step::DriveErase => engine.counted(Engine::drive_erase)?,
            Step::Completion => engine.counted(Engine::completion)?,
            _ => engine.counted(Engine::pass)?,
        };
        let record = &mut *engine.record;
        (record.run.step, record.run.offset) = (next, 0);
        // The caller writes the report first, and only then saves a record that has a verdict.
        if !matches!(next, Step::Done | Step::Review) {
            engine.save()?;
        }
    }
}

struct Engine<'a> {
    raw: &'a dyn Storage,
    sweeper: Sweeper<'a>,
    record: &'a mut Record,
    owner: &'a mut dyn RunOwner,
    saved: Instant,
    /// Up to when the current step's time has been counted.
    counted: Instant,
}

impl Engine<'_> {
    fn save(&mut self) -> Result<(), Halt> {
        self.owner.save(self.record).map_err(Halt::Journal)?;
        self.saved = Instant::now();
        Ok(())
    }

    /// Changes the evidence of the step that is under way, and adds the time that has passed.
    fn count(&mut self, change: impl FnOnce(&mut Evidence)) {
        let elapsed = std::mem::replace(&mut self.counted, Instant::now()).elapsed();
        if let Some(evidence) = self.record.run.evidence.last_mut() {
            evidence.seconds = ((evidence.seconds + elapsed.as_secs_f64()) * 1e6).round() / 1e6;
            change(evidence);
        }
    }

    /// Runs a step, or the rest of one, with its evidence. Returns the step that follows.
    fn counted(&mut self, work: fn(&mut Self) -> Result<Step, Halt>) -> Result<Step, Halt> {
        let run = &mut self.record.run;
        if run.evidence.last().is_none_or(|last| last.step != run.step || last.finished.is_some()) {
            run.evidence.push(Evidence {
                step: run.step,
                started: Timestamp::now(),
                finished: None,
                seconds: 0.0,
                bytes_written: 0,
                bytes_verified: 0,
                bytes_failed: 0,
                retried_transfers: 0,
            });
        }
        self.counted = Instant::now();
        let next = work(self)?;
        self.count(|evidence| evidence.finished = Some(Timestamp::now()));
        Ok(next)
    }

    fn sweep(&mut self, range: Range<u64>, content: Content) -> Result<Tally, Halt> {
        let mut work = Work::of(&self.record.run);
        let last = self.record.geometry.block_at(range.end - 1);
        let tally = self.sweeper.sweep(range, content, |bytes| {
            work.done = work.total.min(work.done + bytes);
            if self.owner.progress(work) { Ok(()) } else { Err(Halt::Stopped) }
        })?;
        if tally.failures.get(&last).is_some_and(|&how| how != Circumstance::DataError) && !self.answers() {
            return Err(Halt::Medium(io::Error::other("it does not answer any more")));
        }
        Ok(tally)
    }

    /// Whether any of a few places can be read. A disk that was pulled fails every block from then
    /// on, and none of those is to blame.
    fn answers(&self) -> bool {
        const PLACES: u64 = 16;
        (0..PLACES).any(|n| self.raw.read_direct(&mut [0], self.raw.size() / PLACES * n).is_ok())
    }

    /// Enters failures in the table, and returns their bytes. One that was secured in an earlier run
    /// goes through step h again: step g trusts that nothing has been written to it since, and we cannot.
    fn enter(&mut self, tally: &Tally) -> Result<u64, Halt> {
        let Record { geometry, table, run } = &mut *self.record;
        if table.len() + tally.failures.keys().filter(|&&id| table.standing(id).is_none()).count() > MAX_BAD_BLOCKS {
            return Err(Halt::TooManyBadBlocks);
        }
        for (&id, &circumstance) in &tally.failures {
            let again = |old: &mut BadBlock| {
                if old.standing == Standing::Secured {
                    old.standing = Standing::Unsecured;
                }
            };
            table.0.entry(id).and_modify(again).or_insert(BadBlock {
                circumstance,
                found_in_step: run.step,
                found_in_run: run.number,
                standing: Standing::Unsecured,
                pages_with_ones: 0,
                pages_with_zeros: 0,
                accepted_at: None,
            });
        }
        Ok(tally.failures.keys().map(|&id| geometry.span(id, run.medium.size)).map(|span| span.end - span.start).sum())
    }

    /// Covers the medium from the run's offset up to `end`.
    fn cover(&mut self, end: u64, content: Content) -> Result<(), Halt> {
        while self.record.run.offset < end {
            let (start, known) = (self.record.run.offset, self.record.table.len());
            let window = start..end.min(start + TRANSFERS_PER_WINDOW * self.sweeper.transfer_size());
            let tally = self.sweep(window.clone(), content)?;
            let failed = self.enter(&tally)?;
            self.count(|evidence| {
                evidence.bytes_written += tally.written;
                evidence.bytes_verified += tally.verified;
                evidence.bytes_failed += failed;
                evidence.retried_transfers += tally.retried;
            });
            self.record.run.offset = window.end;
            if self.record.table.len() > known || self.saved.elapsed() >= SAVE_INTERVAL {
                self.save()?;
            }
            if failed > 0 && matches!(content, Content::Completion { .. }) {
                break;
            }
        }
        Ok(())
    }

    /// Steps a to e. Blocks that are mapped out are not spared: "no block shall be excluded".
    fn pass(&mut self) -> Result<Step, Halt> {
        let step = self.record.run.step;
        self.cover(self.raw.size(), step.pattern().map_or(Content::Erased, Content::Pattern))?;
        let mut later = self.record.run.request.method.passes().iter().skip_while(|&&pass| pass != step);
        Ok(later.nth(1).copied().unwrap_or(Step::BadBlocks))
    }

    /// Step h.
    fn bad_blocks(&mut self) -> Result<Step, Halt> {
        let (geometry, work) = (self.record.geometry, Work::of(&self.record.run));
        for id in self.record.table.with_standing(Standing::Unsecured).collect::<Vec<_>>() {
            let block = geometry.span(id, self.raw.size());
            let tick = || if self.owner.progress(work) { Ok(()) } else { Err(Halt::Stopped) };
            let leftover = bad_blocks::scrub(self.raw, block.clone(), geometry.page_size(), tick)?;
            let is_clean = leftover.pages_with_ones == 0 && leftover.pages_with_zeros == 0;
            self.record.table.0.entry(id).and_modify(|entry| {
                entry.standing = if is_clean { Standing::Secured } else { Standing::Failed };
                (entry.pages_with_ones, entry.pages_with_zeros) = (leftover.pages_with_ones, leftover.pages_with_zeros);
            });
            let size = block.end - block.start;
            self.count(|evidence| match is_clean {
                true => {
                    (evidence.bytes_written, evidence.bytes_verified) =
                        (evidence.bytes_written + size, evidence.bytes_verified + size)
                }
                false => evidence.bytes_failed += size,
            });
            if self.saved.elapsed() >= SAVE_INTERVAL {
                self.save()?;
            }
        }
        Ok(Step::Review)
    }

    /// The verdict does not rest on this: we cannot check what a drive does inside.
    fn drive_erase(&mut self) -> Result<Step, Halt> {
        self.owner.progress(Work::of(&self.record.run));
        self.record.run.drive_erase = match self.raw.erase_by_drive() {
            Ok(DriveErase::SecureDiscard) => DriveEraseResult::Done("secure discard".into()),
            Ok(DriveErase::ScsiBlockErase) => DriveEraseResult::Done("SCSI SANITIZE (block erase)".into()),
            Ok(DriveErase::Unavailable) => DriveEraseResult::Unavailable,
            Err(error) => DriveEraseResult::Failed(error.to_string()),
        };
        Ok(Step::Completion)
    }

    /// Step j. A block that fails here moves everything after it, so the step starts again once
    /// that block has been through step h.
    fn completion(&mut self) -> Result<Step, Halt> {
        let has_new_bad_block = |record: &Record| record.table.with_standing(Standing::Unsecured).next().is_some();
        if has_new_bad_block(self.record) {
            return Ok(Step::BadBlocks);
        }
        let volume = Completion {
            block_size: self.record.run.block_size,
            size: self.record.usable_size(),
            has_directory: false,
        };
        if volume.file().is_empty() {
            return Err(Halt::NoRoom);
        }
        let extents = self.record.extents();
        for extent in &extents {
            self.record.run.offset = self.record.run.offset.max(extent.raw.start);
            self.cover(extent.raw.end, Content::Completion { volume, mapped_out: extent.raw.start - extent.logical })?;
            if has_new_bad_block(self.record) {
                return Ok(Step::BadBlocks);
            }
        }
        // Last, so that a medium never shows a completion file that is not all there.
        let volume = Completion { has_directory: true, ..volume };
        let head = volume.file().start.next_multiple_of(self.record.geometry.block_size());
        for extent in extents.iter().take_while(|extent| extent.logical < head) {
            let range = extent.raw.start..extent.raw.end.min(extent.raw.start + head - extent.logical);
            let tally =
                self.sweep(range, Content::Completion { volume, mapped_out: extent.raw.start - extent.logical })?;
            self.enter(&tally)?;
        }
        Ok(if has_new_bad_block(self.record) { Step::BadBlocks } else { Step::Done })
    }
}
