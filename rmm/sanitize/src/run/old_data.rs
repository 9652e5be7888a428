//! Detects old data that reappear after being overwritten. Later reads of such a block may come from a cache or from
//! one of several copies, so only an operator can accept the block.

use std::ops::Range;

use rmm_media::{AlignedBuffer, BlockId, Condition};

use super::content::Content;
use super::link::{Transfer, aligned_pieces};
use super::sweep::{Tally, has_old_data, mark_not_read};
use super::{Engine, Halt};
use crate::addresses::AddressPattern;
use crate::traces::RunDataMatcher;
use crate::{Circumstance, DriveEraseResult, MAX_BAD_BLOCKS, Step};

/// The most bytes that are read before findings of old data are saved, so that an interruption does not lose them.
const BATCH_SIZE: u64 = 1 << 30;
/// How often a block is read again before a wrong read is put down to the cable. Reads may take turns between the
/// copies of a mirror, of which only one is stale.
pub(super) const CONFIRMING_READS: usize = 8;

impl Engine<'_> {
    /// Reads `ranges` back, and fails if anyone has written to the medium since it was in the `earlier` condition.
    pub(super) fn read_back_and_check_writers(
        &mut self,
        ranges: &[Range<u64>],
        content: Content<'_>,
        read: &mut Tally,
        earlier: &Condition,
    ) -> Result<(), Halt> {
        let parts: Vec<_> = ranges.iter().flat_map(|range| aligned_pieces(range.clone(), BATCH_SIZE)).collect();
        for batch in parts.chunk_by(|one, next| one.start / BATCH_SIZE == next.start / BATCH_SIZE) {
            self.read_back(batch, content, read)?;
            if !read.with_old_data.is_empty() {
                self.check_no_other_writer(earlier)?;
                self.record_old_data_unless_swapped(std::mem::take(&mut read.with_old_data))?;
            }
        }
        self.check_no_other_writer(earlier)
    }

    /// Records the blocks that show old data in `bytes`, which were read at `offset` after a write.
    pub(super) fn record_old_data_in(&mut self, bytes: &[u8], offset: u64) -> Result<(), Halt> {
        let blocks = self.blocks_with_old_data(bytes, offset);
        if blocks.is_empty() { Ok(()) } else { self.record_old_data_unless_swapped(blocks) }
    }

    pub(super) fn blocks_with_old_data(&self, bytes: &[u8], offset: u64) -> Vec<BlockId> {
        if !self.is_old_data_conclusive() {
            return Vec::new();
        }
        let addresses = AddressPattern::of(&self.run_state.record.run);
        let geometry = self.link.geometry;
        let old = bytes.chunks(512).zip((offset..).step_by(512)).filter(|(sector, _)| has_old_data(addresses, sector));
        let mut blocks: Vec<_> = old.map(|(_, at)| geometry.block_at(at)).collect();
        blocks.dedup();
        blocks
    }

    /// Whether old data found now would prove that more than one write was lost. After a drive's own erase they prove
    /// nothing, since its result looks like old data.
    fn is_old_data_conclusive(&self) -> bool {
        let run = &self.run_state.record.run;
        let has_erased =
            run.request.drive_erase && (run.step == Step::DriveErase || run.drive_erase != DriveEraseResult::Pending);
        run.step != run.request.method.passes()[0] && !has_erased
    }

    fn record_old_data_unless_swapped(&mut self, blocks: Vec<BlockId>) -> Result<(), Halt> {
        // A swap need not show as an error, but it shows in many blocks.
        if blocks.len() > 1 {
            self.swap_detector.disturbances_at_last_check = None;
        }
        self.check_label(self.link.label.clone())?;
        self.record_old_data(blocks)
    }

    /// Records that `blocks` have shown old data. Call it only once the label has been checked.
    pub(super) fn record_old_data(&mut self, mut blocks: Vec<BlockId>) -> Result<(), Halt> {
        // Old data count only if the drive reported the write as done, and the card has not been swapped.
        blocks.retain(|id| !self.failed_in_pass.contains(id) && !self.swap_detector.is_suspected);
        let count_before = self.run_state.annex.kept_old_data.len();
        for id in blocks.into_iter().take(MAX_BAD_BLOCKS.saturating_sub(count_before)) {
            self.count_lost_write(id);
            if self.is_old_data_conclusive() && self.shows_old_data_again(id)? {
                // The write of the earlier pass was lost too.
                self.count_lost_write(id);
            }
            if self.run_state.annex.kept_old_data.contains(&id) {
                self.record_failures(&mut Tally {
                    failures: [(id, Circumstance::DataError)].into(),
                    ..Tally::default()
                });
            }
        }
        if self.run_state.annex.kept_old_data.len() > count_before { self.save() } else { Ok(()) }
    }

    /// Whether `block`, which has just shown old data, does so again with no write in between. One wrong read may be
    /// the cable's fault.
    fn shows_old_data_again(&mut self, block: BlockId) -> Result<bool, Halt> {
        if self.run_state.annex.kept_old_data.contains(&block) {
            return Ok(true);
        }
        let addresses = AddressPattern::of(&self.run_state.record.run);
        // A label of several sectors looks like old data.
        let matcher = RunDataMatcher::of(&self.run_state.record, self.link.reader());
        let is_old = |(sector, at): (&[u8], u64)| has_old_data(addresses, sector) && !matcher.is_run_data(sector, at);
        for _ in 0..CONFIRMING_READS {
            let bytes = self.read_block_once(block)?;
            if bytes.chunks(512).zip((self.span(block).start..).step_by(512)).any(is_old) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Reads `block` without waiting for retries. A sector that cannot be read is marked as not read.
    fn read_block_once(&mut self, block: BlockId) -> Result<AlignedBuffer, Halt> {
        let span = self.span(block);
        let mut bytes = AlignedBuffer::filled(0, (span.end - span.start) as usize);
        mark_not_read(&mut bytes);
        self.link.transfer(Transfer::Read(&mut bytes), span.start, Content::Erased, |_| true)?;
        Ok(bytes)
    }

    /// Counts a write that `block` has lost. One lost write may be a glitch, so only the second marks the block.
    pub(super) fn count_lost_write(&mut self, block: BlockId) {
        if !self.blocks_with_lost_write.insert(block) {
            self.run_state.annex.kept_old_data.insert(block);
        }
    }
}
