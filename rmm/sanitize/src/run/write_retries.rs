//! Places where a write fails every time, and then succeeds. A drive that cannot write a sector may say so
//! once, and take the next try into its cache.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rmm_media::BlockId;

/// A block is worn once this many writes have needed another try, counting the write that had it watched.
const WORN: u8 = 3;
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
    /// Notes that a write to all of `blocks` has needed another try. Later ones go block by block, to find the place.
    pub fn watch(&mut self, blocks: RangeInclusive<BlockId>) {
        let room = MAX_WATCHED.saturating_sub(self.0.len());
        for id in (blocks.start().0..=blocks.end().0).take(room) {
            self.0.insert(BlockId(id), Retries { count: 1, in_last_write: true });
        }
    }

    pub fn watches(&self, blocks: RangeInclusive<BlockId>) -> bool {
        self.0.range(blocks).next().is_some()
    }

    /// Takes note of a write to `block` alone, and returns whether the block is worn. A block that is worn stays so.
    pub fn is_worn_after(&mut self, block: BlockId, needed_retry: bool) -> bool {
        let earlier = self.0.remove(&block).unwrap_or_default();
        let count = if earlier.count >= WORN {
            WORN
        } else if needed_retry {
            earlier.count + 1
        } else if earlier.in_last_write {
            // A pass that is made again writes what the cache has already, so one success shows nothing.
            earlier.count
        } else {
            return false;
        };
        self.0.insert(block, Retries { count, in_last_write: needed_retry });
        count == WORN
    }
}
