//! Detects old data that reappear after being overwritten. Later reads of such a block may come from a cache or from
//! one of several copies, so only an operator can accept the block.

use std::ops::Range;

use rmm_media::{BlockId, Condition};

use super::content::Content;
use super::link::pieces;
use super::sweep::{Tally, has_old_data};
use super::{Engine, Halt};
use crate::addresses::Addresses;
use crate::{Circumstance, DriveEraseResult, MAX_BAD_BLOCKS, Step};

/// The most bytes that are read before findings of old data are saved, so that an interruption does not lose them.
const BATCH: u64 = 1 << 30;

impl Engine<'_> {
    /// Reads `ranges` back, and fails if anyone has written to the medium since it was in the `earlier` condition.
    pub(super) fn read_back_unwritten(
        &mut self,
        ranges: &[Range<u64>],
        content: Content<'_>,
        read: &mut Tally,
        earlier: &Condition,
    ) -> Result<(), Halt> {
        let parts: Vec<_> = ranges.iter().flat_map(|range| pieces(range.clone(), BATCH)).collect();
        for batch in parts.chunk_by(|one, next| one.start / BATCH == next.start / BATCH) {
            self.read_back(batch, content, read)?;
            if !read.with_old_data.is_empty() {
                self.check_unwritten(earlier)?;
                self.record_old_data_unless_swapped(std::mem::take(&mut read.with_old_data))?;
            }
        }
        self.check_unwritten(earlier)
    }

    /// Records the blocks that show old data in `bytes`, which were read at `offset` after a write.
    pub(super) fn look_for_old_data(&mut self, bytes: &[u8], offset: u64) -> Result<(), Halt> {
        let blocks = self.blocks_with_old_data(bytes, offset);
        if blocks.is_empty() { Ok(()) } else { self.record_old_data_unless_swapped(blocks) }
    }

    pub(super) fn blocks_with_old_data(&self, bytes: &[u8], offset: u64) -> Vec<BlockId> {
        if !self.follows_a_pass() {
            return Vec::new();
        }
        let addresses = Addresses::of(&self.dossier.record.run);
        let geometry = self.link.geometry;
        let old = bytes.chunks(512).zip((offset..).step_by(512)).filter(|(sector, _)| has_old_data(addresses, sector));
        let mut blocks: Vec<_> = old.map(|(_, at)| geometry.block_at(at)).collect();
        blocks.dedup();
        blocks
    }

    /// Whether old data found now would prove that more than one write was lost. After a drive's own erase they prove
    /// nothing, since its result looks like old data.
    fn follows_a_pass(&self) -> bool {
        let run = &self.dossier.record.run;
        let has_erased =
            run.request.drive_erase && (run.step == Step::DriveErase || run.drive_erase != DriveEraseResult::Pending);
        run.step != run.request.method.passes()[0] && !has_erased
    }

    fn record_old_data_unless_swapped(&mut self, blocks: Vec<BlockId>) -> Result<(), Halt> {
        // A swap need not show as an error, but it shows in many blocks.
        if blocks.len() > 1 {
            self.swap.seen_at = None;
        }
        self.check_label(self.link.label.clone())?;
        self.record_old_data(blocks)
    }

    /// Records that `blocks` have shown old data. Call it only once the label has been checked.
    pub(super) fn record_old_data(&mut self, mut blocks: Vec<BlockId>) -> Result<(), Halt> {
        // Old data count only if the drive reported the write as done, and the card has not been swapped.
        blocks.retain(|id| !self.failing.contains(id) && !self.swap.is_suspected);
        let known = self.dossier.annex.kept_old_data.len();
        for id in blocks.into_iter().take(MAX_BAD_BLOCKS.saturating_sub(known)) {
            self.note_old_data(id);
            if self.follows_a_pass() {
                // The write of the earlier pass was lost too.
                self.note_old_data(id);
            }
            if self.dossier.annex.kept_old_data.contains(&id) {
                self.record_failures(&mut Tally {
                    failures: [(id, Circumstance::DataError)].into(),
                    ..Tally::default()
                });
            }
        }
        if self.dossier.annex.kept_old_data.len() > known { self.save() } else { Ok(()) }
    }

    /// Counts a write that `block` has lost. One lost write may be a glitch, so only the second marks the block.
    pub(super) fn note_old_data(&mut self, block: BlockId) {
        if !self.has_shown_old_data.insert(block) {
            self.dossier.annex.kept_old_data.insert(block);
        }
    }
}
