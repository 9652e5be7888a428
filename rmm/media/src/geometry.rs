//! The division of a file or a disk into physical blocks, modelled on flash memory.

use std::fmt;
use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_BLOCK_SIZE: u32 = 4 << 20;

/// A physical block's identifier: block n is the bytes from n times the block size on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, JsonSchema, Serialize)]
#[schemars(inline)]
pub struct BlockId(pub u64);

/// Shows the identifier as `.BBLIST R` does.
impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08X}", self.0)
    }
}

/// A block's board, chip and number, as Appendix 10-B names a block. Each part counts from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
pub struct Location {
    pub board: u64,
    pub chip: u64,
    pub block: u64,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "board {}, chip {}, block {}", self.board, self.chip, self.block)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Layout {
    pub block_size: u32,
    pub page_size: u32,
    pub blocks_per_chip: u32,
    pub chips_per_board: u8,
}

impl Default for Layout {
    fn default() -> Self {
        Self { block_size: 128 << 10, page_size: 4 << 10, blocks_per_chip: 8192, chips_per_board: 8 }
    }
}

/// A [`Layout`] whose values have been checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "Layout")]
pub struct Geometry(Layout);

impl TryFrom<Layout> for Geometry {
    type Error = &'static str;

    fn try_from(layout: Layout) -> Result<Self, Self::Error> {
        let is_valid_size =
            |size: u32, minimum: u32| size.is_power_of_two() && (minimum..=MAX_BLOCK_SIZE).contains(&size);
        if !is_valid_size(layout.page_size, 512) || !is_valid_size(layout.block_size, layout.page_size) {
            return Err(
                "page_size and block_size are powers of two from 512 to 4194304, and a block holds whole pages",
            );
        }
        if layout.blocks_per_chip == 0 || layout.chips_per_board == 0 {
            return Err("blocks_per_chip and chips_per_board are at least 1");
        }
        Ok(Self(layout))
    }
}

impl Geometry {
    pub fn block_size(self) -> u64 {
        self.0.block_size.into()
    }

    pub fn page_size(self) -> u64 {
        self.0.page_size.into()
    }

    /// The number of blocks of a medium of `size` bytes. A short last block counts too.
    pub fn blocks(self, size: u64) -> u64 {
        size.div_ceil(self.block_size())
    }

    pub fn block_at(self, offset: u64) -> BlockId {
        BlockId(offset / self.block_size())
    }

    /// The bytes of `block` on a medium of `size` bytes. Empty if there is no such block.
    pub fn span(self, block: BlockId, size: u64) -> Range<u64> {
        let start = block.0.saturating_mul(self.block_size());
        start.min(size)..start.saturating_add(self.block_size()).min(size)
    }

    pub fn locate(self, block: BlockId) -> Location {
        let per_chip = u64::from(self.0.blocks_per_chip);
        let per_board = u64::from(self.0.chips_per_board);
        Location {
            board: block.0 / per_chip / per_board,
            chip: block.0 / per_chip % per_board,
            block: block.0 % per_chip,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_last_block_counts() {
        let geometry = Geometry::default();
        assert_eq!(geometry.blocks(262_145), 3);
        assert_eq!(geometry.span(BlockId(2), 262_145), 262_144..262_145);
        assert!(geometry.span(BlockId(u64::MAX), 262_145).is_empty());
        assert_eq!(geometry.locate(BlockId(65_536 + 2 * 8192 + 5)), Location { board: 1, chip: 2, block: 5 });
    }
}
