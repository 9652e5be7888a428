//! Detects old data that reappear after being overwritten. Later reads of such a block may come from a cache or from
//! one of several copies, so only an operator can accept the block.

use std::ops::Range;

use rmm_media::{BlockId, Condition};

use super::content::Content;
use super::link::aligned_pieces;
use super::sweep::{Tally, has_old_data};
use super::{Engine, Halt};
use crate::addresses::AddressPattern;
use crate::{Circumstance, DriveEraseResult, MAX_BAD_BLOCKS, Step};

/// The most bytes that are read before findings of old data are saved, so that an interruption does not lose them.
const BATCH_SIZE: u64 = 1 << 30;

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
            if self.is_old_data_conclusive() {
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

    /// Counts a write that `block` has lost. One lost write may be a glitch, so only the second marks the block.
    pub(super) fn count_lost_write(&mut self, block: BlockId) {
        if !self.blocks_with_lost_write.insert(block) {
            self.run_state.annex.kept_old_data.insert(block);
        }
    }
}
