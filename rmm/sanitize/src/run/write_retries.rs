//! Tracks blocks whose writes always fail first and succeed on a retry. A drive that cannot write a sector may report
//! that once, and then accept the retry into its cache.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rmm_media::BlockId;

/// A block is worn once this many writes have needed another try, including the write that began the watch.
const RETRIES_WHEN_WORN: u8 = 3;
const MAX_WATCHED: usize = 1 << 16;

#[derive(Default)]
struct Retries {
    /// How many writes to the block have needed another try.
    count: u8,
    /// Whether the latest write to the block needed one.
    in_last_write: bool,
}

/// The blocks that are watched, with the retries of each.
#[derive(Default)]
pub(super) struct WriteRetries(BTreeMap<BlockId, Retries>);

impl WriteRetries {
    /// Starts watching `blocks`, after a write to all of them needed a retry. Later writes go block by block, to find
    /// the faulty block.
    pub fn watch(&mut self, blocks: RangeInclusive<BlockId>) {
        let room = MAX_WATCHED.saturating_sub(self.0.len());
        for id in (blocks.start().0..=blocks.end().0).take(room) {
            self.0.insert(BlockId(id), Retries { count: 1, in_last_write: true });
        }
    }

    pub fn watches(&self, blocks: RangeInclusive<BlockId>) -> bool {
        self.0.range(blocks).next().is_some()
    }

    /// Records a write to `block` alone, and returns whether the block is worn. A worn block stays worn.
    pub fn record_write(&mut self, block: BlockId, needed_retry: bool) -> bool {
        let earlier = self.0.remove(&block).unwrap_or_default();
        let count = if earlier.count >= RETRIES_WHEN_WORN {
            RETRIES_WHEN_WORN
        } else if needed_retry {
            earlier.count + 1
        } else if earlier.in_last_write {
            // A pass that is made again writes what the cache has already, so one success shows nothing.
            earlier.count
        } else {
            return false;
        };
        self.0.insert(block, Retries { count, in_last_write: needed_retry });
        count == RETRIES_WHEN_WORN
    }
}
