//! Updates each step's evidence and the run's progress.

use std::time::Instant;

use jiff::Timestamp;

use super::link::Disturbances;
use super::{Activity, Engine, Halt};
use crate::{AddedStep, Check, Evidence, RunState, Step};

/// The most added steps that a run keeps. A run that is interrupted repeatedly drops its oldest checks.
const MAX_ADDED_STEPS: usize = 100;
/// The most seconds by which the calendar clock may diverge from the monotonic clock. This allows for a leap second,
/// and for a thread that is delayed between reading the two clocks.
const MAX_CLOCK_SLIP: f64 = 10.0;

impl Engine<'_> {
    /// Counts `bytes` that were written or read toward the progress.
    pub(super) fn count_transferred(&mut self, bytes: u64) {
        let Activity { work, check, fraction } = &mut self.link.activity;
        if matches!(check, None | Some(Check::Addresses)) {
            work.done = work.total.min(work.done + bytes);
        } else {
            self.bytes_in_current_check += bytes;
            *fraction =
                u16::try_from((u128::from(self.bytes_in_current_check) << 16) / u128::from(self.link.raw.size())).ok();
        }
    }

    /// Applies `change` to the current step's evidence, and adds the time and the retries since the last call.
    pub(super) fn update_evidence(&mut self, change: impl FnOnce(&mut Evidence)) {
        let elapsed = std::mem::replace(&mut self.counted_until, Instant::now()).elapsed();
        let RunState { record, annex, .. } = &mut *self.run_state;
        let Disturbances { retried, outages } = self.link.take_new_disturbances();
        annex.outages += outages;
        let monotonic_elapsed = self.started_monotonic.elapsed();
        let calendar_elapsed = Timestamp::now().duration_since(self.started_calendar);
        annex.clock_jumped |= (calendar_elapsed.as_secs_f64() - monotonic_elapsed.as_secs_f64()).abs() > MAX_CLOCK_SLIP;
        let evidence = match self.link.activity.check {
            Some(check) => annex.added_steps.iter_mut().rfind(|it| it.check == check).map(|it| &mut it.evidence),
            None => record.run.evidence.last_mut(),
        };
        if let Some(evidence) = evidence.filter(|it| it.finished.is_none()) {
            evidence.seconds = ((evidence.seconds + elapsed.as_secs_f64()) * 1e6).round() / 1e6;
            evidence.retried_transfers += retried;
            change(evidence);
        }
    }

    /// Adds the time and the retries so far to the current step's evidence.
    pub(super) fn count_time(&mut self) {
        self.update_evidence(|_| ());
    }

    /// Runs a step of the standard, or the rest of it, and records its evidence.
    pub(super) fn run_step(&mut self, work: impl FnOnce(&mut Self) -> Result<(), Halt>) -> Result<(), Halt> {
        let run = &mut self.run_state.record.run;
        let is_first = run.evidence.is_empty();
        if run.evidence.last().is_none_or(|last| last.step != run.step || last.finished.is_some()) {
            run.evidence.push(Evidence::begin(run.step));
        }
        self.counted_until = Instant::now();
        self.restart_pass_if_miscounted();
        if is_first {
            // After this save, the run recognizes its medium only by the label or by the data that it has written.
            self.write_high_label()?;
            self.save()?;
        }
        work(self)?;
        self.update_evidence(|evidence| evidence.finished = Some(Timestamp::now()));
        Ok(())
    }

    /// Runs an added check and records its evidence. An interrupted check starts again from the beginning.
    pub(super) fn run_check(
        &mut self,
        check: Check,
        work: impl FnOnce(&mut Self) -> Result<(), Halt>,
    ) -> Result<(), Halt> {
        self.count_time();
        let steps = &mut self.run_state.annex.added_steps;
        let step = self.run_state.record.run.step;
        steps
            .retain(|it| it.evidence.finished.is_some() || (it.check == Check::Addresses && check != Check::Addresses));
        if steps.len() >= MAX_ADDED_STEPS
            && let Some(oldest) = steps.iter().position(|it| it.check != Check::Addresses)
        {
            steps.remove(oldest);
        }
        steps.push(AddedStep { check, evidence: Evidence::begin(step) });
        self.link.activity.check = Some(check);
        self.bytes_in_current_check = 0;
        work(self)?;
        self.update_evidence(|evidence| evidence.finished = Some(Timestamp::now()));
        self.link.activity.check = None;
        self.link.activity.fraction = None;
        Ok(())
    }

    /// Restarts the pass if its counts do not match its last checkpoint, so that no byte is counted twice.
    fn restart_pass_if_miscounted(&mut self) {
        let offset = self.run_state.record.run.offset;
        if self.run_state.record.run.step != Step::BadBlocks {
            let mut is_miscounted = false;
            self.update_evidence(|it| is_miscounted = it.bytes_written + it.bytes_failed != offset);
            if is_miscounted {
                self.restart_pass();
            }
        }
    }
}
