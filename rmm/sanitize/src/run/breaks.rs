//! Resumes a run after a break: an interruption, or a wait for an operator.

use super::bad_blocks::RecheckReason;
use super::{Engine, Halt, pass, sweep};
use crate::power_cycle::CycleStage;
use crate::traces::{RunDataMatcher, SECTOR};
use crate::{Check, DriveEraseResult, EraseStatus, RunState, Step, label};

impl Engine<'_> {
    /// Reads the medium after a break, and restarts the run if anyone else has written to the medium meanwhile.
    pub(super) fn resume_after_break(&mut self) -> Result<(), Halt> {
        let record = &self.run_state.record;
        let is_in_first_pass = record.run.step == record.run.request.method.passes()[0];
        let covered_end = if is_in_first_pass { record.run.offset } else { u64::MAX };
        let matcher = RunDataMatcher::of(record, self.link.reader());
        let ranges = pass::subtract_range(&self.good_ranges(), &(covered_end..u64::MAX));
        let mut matching_bytes = 0;
        let total_bytes = ranges.iter().map(|range| range.end - range.start).sum::<u64>();
        self.run_check(Check::Continuity, |engine| {
            engine.read(&ranges, |sweep::ReadResult { range, data, unreadable }| {
                let mut sectors = data.chunks(SECTOR as usize).zip((range.start..).step_by(SECTOR as usize));
                let matches_run = unreadable.is_empty() && sectors.all(|(sector, at)| matcher.is_run_data(sector, at));
                if matches_run {
                    matching_bytes += data.len() as u64;
                }
                matches_run
            })?;
            engine.update_evidence(|it| {
                it.bytes_verified = matching_bytes;
                it.bytes_failed = total_bytes - matching_bytes;
            });
            Ok(())
        })?;
        let is_labelled = label::sites(self.link.raw.size()).concat().iter().any(|site| self.has_label_at(site.start));
        // A blank card would pass the check above. But format 1 wrote no label, and two steps remove it.
        let step = self.run_state.record.run.step;
        let may_lack_label = self.run_state.head.is_none()
            || step == Step::DriveErase
            || (step == Step::Completion && self.directory_digest.is_some());
        if matching_bytes < total_bytes || !(is_labelled || may_lack_label) {
            return self.restart_run();
        }
        if !is_labelled && step == Step::DriveErase {
            self.run_state.annex.added_steps.retain(|it| it.check != Check::Addresses);
            self.run_state.record.run.step = Step::BadBlocks;
        }
        if self.run_state.record.table.iter().any(|(_, entry)| entry.standing != EraseStatus::Unsecured) {
            self.run_check(Check::BadBlocksAgain, |engine| engine.read_bad_blocks_again(RecheckReason::Break))?;
        }
        // Data that were written and trimmed during the break leave no trace, and the drive's erase came before them.
        let RunState { record, annex, .. } = &mut *self.run_state;
        match (&record.run.drive_erase, &mut annex.purge) {
            (DriveEraseResult::Done(_), Some(purge)) if record.run.step == Step::Review => {
                purge.was_followed_by_wait = true
            }
            (DriveEraseResult::Done(_), purge) => {
                record.run.drive_erase = DriveEraseResult::Pending;
                *purge = None;
            }
            _ => {}
        }
        // The unsecured blocks may have been written during the break, after their address test.
        self.run_state.unproven.extend(self.run_state.record.table.with_standing(EraseStatus::Unsecured));
        // Only the standard's passes resume where they were interrupted.
        if self.run_state.record.run.step == Step::BadBlocks {
            self.run_state.record.run.offset = 0;
        }
        Ok(())
    }

    pub(super) fn restart_run(&mut self) -> Result<(), Halt> {
        self.run_state.remember_acceptances(&self.run_state.clone());
        if self.run_state.cycle_stage != CycleStage::NotAsked {
            self.run_state.cycle_stage = CycleStage::Asked;
            self.run_state.annex.power_cycle = None;
        }
        let RunState { record, annex, .. } = &mut *self.run_state;
        record.table.unsecure_all();
        record.run.evidence.clear();
        if record.run.request.drive_erase {
            record.run.drive_erase = DriveEraseResult::Pending;
            annex.purge = None;
        }
        annex.added_steps.retain(|it| it.check == Check::Continuity);
        annex.restarts += 1;
        let first = record.run.request.method.passes()[0];
        self.go_to(first)
    }
}
