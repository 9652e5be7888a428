//! Reads the address test back after a power cycle.
//!
//! This is the one read that no volatile cache can answer. Nothing is written before it, and a later pass, which the
//! cache may answer again, cannot clear a block that has failed here.

use std::collections::BTreeMap;
use std::ops::Range;

use rmm_media::{AlignedBuffer, BlockId, overlap};

use super::content::Content;
use super::link::Transfer;
use super::old_data::CONFIRMING_READS;
use super::pass::subtract_range;
use super::sweep::{Tally, mark_not_read};
use super::{Engine, Halt};
use crate::addresses::AddressPattern;
use crate::power_cycle::CycleStage;
use crate::traces::SECTOR;
use crate::{Check, Circumstance, Label, Obstacle, PowerCycle, label};

impl Engine<'_> {
    /// Runs an address test, and then stops the run until the power has been cycled.
    pub(super) fn test_addresses_and_pause(&mut self) -> Result<(), Halt> {
        self.test_addresses()?;
        if self.swap_detector.is_suspected || !self.run_state.annex.obstacles.is_empty() {
            return Ok(());
        }
        self.run_state.cycle_stage = CycleStage::Waiting;
        self.save()?;
        Err(Halt::Stopped)
    }

    pub(super) fn read_back_after_power_cycle(&mut self, cycle: PowerCycle) -> Result<(), Halt> {
        self.run_check(Check::AfterPowerCycle, Self::check_stamps)?;
        // These blocks need no repeated pass to confirm them.
        self.run_state.suspects.clear();
        self.run_state.cycle_stage = CycleStage::ReadBack;
        self.run_state.annex.power_cycle = Some(cycle);
        self.save()
    }

    fn check_stamps(&mut self) -> Result<(), Halt> {
        let size = self.link.raw.size();
        let content = Content::Addresses(AddressPattern::of(&self.run_state.record.run));
        let site = label::sites(size).concat().into_iter().find(|site| self.has_label_at(site.start));
        let label_site = site.unwrap_or(size..size);
        let mut first = Tally::default();
        self.read_back(&subtract_range(std::slice::from_ref(&(0..size)), &label_site), content, &mut first)?;
        self.update_evidence(|it| {
            it.bytes_verified = first.good;
            it.bytes_failed = first.failed;
        });
        if let Some(obstacle) = first.shared_cells.take() {
            self.add_obstacle(obstacle);
            return Ok(());
        }
        // So much is not the fault of single blocks, which must not be condemned for it.
        if first.failed > first.good && first.failures.len() > self.run_state.record.table.len() {
            self.add_obstacle(Obstacle::LostAtPowerCycle);
            return Ok(());
        }
        let mut confirmed = Tally::default();
        for block in std::mem::take(&mut first.failures).into_keys() {
            let ranges = subtract_range(&[self.span(block)], &label_site);
            self.confirm_failure(block, &ranges, content, &mut confirmed)?;
        }
        confirmed.failures.extend(self.failures_in_label_site(&label_site, content)?);
        self.run_state.failed_without_cache.extend(confirmed.failures.keys());
        self.record_failures(&mut confirmed);
        Ok(())
    }

    /// Reads the `ranges` of `block` again, and adds the block to `confirmed` if it fails once more.
    fn confirm_failure(
        &mut self,
        block: BlockId,
        ranges: &[Range<u64>],
        content: Content<'_>,
        confirmed: &mut Tally,
    ) -> Result<(), Halt> {
        for _ in 0..CONFIRMING_READS {
            let mut again = Tally::default();
            self.read_back(ranges, content, &mut again)?;
            let Some(&circumstance) = again.failures.get(&block) else { continue };
            let has_old_data = !again.with_old_data.is_empty();
            if has_old_data {
                self.run_state.annex.kept_old_data.insert(block);
            }
            // A block that has refused the test's write, and holds only the run's data, may yet pass a second test.
            let is_explained = self.run_state.unproven.contains(&block) && circumstance == Circumstance::DataError;
            if has_old_data || !is_explained {
                confirmed.failures.insert(block, circumstance);
            }
            return Ok(());
        }
        self.run_state.annex.passing_errors += 1;
        Ok(())
    }

    /// The blocks of the label's `site` that, in two reads, hold neither the label nor the test's data after it.
    fn failures_in_label_site(
        &mut self,
        site: &Range<u64>,
        content: Content<'_>,
    ) -> Result<BTreeMap<BlockId, Circumstance>, Halt> {
        let mut failures = BTreeMap::new();
        let mut has_failed_before = false;
        let length = (site.end - site.start) as usize;
        let reads = if site.is_empty() { 0 } else { CONFIRMING_READS };
        for _ in 0..reads {
            let mut found = AlignedBuffer::filled(0, length);
            mark_not_read(&mut found);
            let unreadable = self.link.transfer(Transfer::Read(&mut found), site.start, content, |_| false)?;
            let mut wanted = vec![0; length];
            content.fill(&mut wanted, site.start);
            let text = Label::parse(&found).map(|label| label.emit()).unwrap_or_default();
            for (wanted, byte) in wanted.iter_mut().zip(text) {
                *wanted = byte;
            }
            let sectors = found.chunks(SECTOR as usize).zip(wanted.chunks(SECTOR as usize));
            let mut wrong = BTreeMap::new();
            for ((found, wanted), at) in sectors.zip((site.start..).step_by(SECTOR as usize)) {
                if found != wanted || unreadable.iter().any(|it| overlap(it, &(at..at + SECTOR))) {
                    wrong.insert(self.link.geometry.block_at(at), Circumstance::DataError);
                }
            }
            if has_failed_before && !wrong.is_empty() {
                failures = wrong;
                break;
            }
            has_failed_before |= !wrong.is_empty();
        }
        Ok(failures)
    }
}
