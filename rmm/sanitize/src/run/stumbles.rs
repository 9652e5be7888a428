//! Places where a write fails every time, and then succeeds. A drive that cannot write a sector may say so
//! once, and take the next try into its cache.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rmm_media::BlockId;

/// With the write that has drawn attention to the block.
const WORN: u8 = 3;
const MAX_WATCHED: usize = 1 << 16;

/// For each watched block: how many writes have needed another try, and whether the last one has.
#[derive(Default)]
pub(super) struct Stumbles(BTreeMap<BlockId, (u8, bool)>);

impl Stumbles {
    /// A write to all of `blocks` has needed another try. The next ones go block by block, to find the place.
    pub fn watch(&mut self, blocks: RangeInclusive<BlockId>) {
        let room = MAX_WATCHED.saturating_sub(self.0.len());
        self.0.extend((blocks.start().0..=blocks.end().0).take(room).map(|id| (BlockId(id), (1, true))));
    }

    pub fn watches(&self, blocks: RangeInclusive<BlockId>) -> bool {
        self.0.range(blocks).next().is_some()
    }

    /// Takes note of a write to `block` alone. A block that is worn stays so.
    pub fn is_worn_after(&mut self, block: BlockId, has_stumbled: bool) -> bool {
        let count = match self.0.remove(&block).unwrap_or_default() {
            (WORN.., _) => WORN,
            (count, _) if has_stumbled => count + 1,
            // A pass that is made again writes what the cache has already, so one success shows nothing.
            (count, true) => count,
            _ => return false,
        };
        self.0.insert(block, (count, has_stumbled));
        count == WORN
    }
}
