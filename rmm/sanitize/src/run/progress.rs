//! The progress of a run.

use std::fmt;

use crate::{Check, Run, RunState, Step};

/// A run's step, and how many bytes the run has written and read of its total.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Work {
    pub step: Step,
    pub done: u64,
    pub total: u64,
}

/// A run's current step and progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activity {
    pub work: Work,
    /// The added step that the run is in, if any.
    pub check: Option<Check>,
    /// The progress, out of 65,536, of tasks that `work` does not count: the drive's own erase, and unforeseen checks.
    pub fraction: Option<u16>,
}

impl fmt::Display for Activity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.check {
            Some(check) => check.to_string(),
            None => self.work.step.to_string(),
        };
        match self.fraction {
            Some(fraction) => f.pad(&format!("{name}, {}%", (u32::from(fraction) * 100) >> 16)),
            None => f.pad(&name),
        }
    }
}

impl crate::Request {
    /// How many times a run writes or reads the whole medium, if the medium has no faults.
    pub fn sweeps(self) -> u64 {
        let passes: u64 = self.method.passes().iter().map(|&pass| sweeps(pass)).sum();
        passes + sweeps(Step::BadBlocks) + u64::from(self.drive_erase) + sweeps(Step::Completion)
    }
}

/// How many times `step` writes or reads the whole medium. The address test counts as a part of step h.
fn sweeps(step: Step) -> u64 {
    if step.pattern().is_some() || matches!(step, Step::BadBlocks | Step::Completion) { 2 } else { 1 }
}

impl Work {
    /// The progress of a saved run.
    pub fn of(run: &Run) -> Self {
        let passes = run.request.method.passes();
        let size = run.medium.size;
        let all = run.request.sweeps();
        let before = match run.step {
            Step::Done => all,
            Step::Review | Step::Completion => all - sweeps(Step::Completion),
            Step::DriveErase => all - sweeps(Step::Completion) - 1,
            step => passes.iter().take_while(|&&pass| pass != step).map(|&pass| sweeps(pass)).sum(),
        };
        let total = all.saturating_mul(size);
        Self { step: run.step, done: before.saturating_mul(size).saturating_add(run.offset).min(total), total }
    }
}

impl RunState {
    pub fn work(&self) -> Work {
        let run = &self.record.run;
        let work = Work::of(&self.record.run);
        if run.step != Step::BadBlocks || !self.has_tested_addresses() {
            return work;
        }
        let sweeps_left = if run.drive_erase == crate::DriveEraseResult::Pending { 3 } else { 2 };
        Work { done: work.total - sweeps_left * run.medium.size, ..work }
    }
}
