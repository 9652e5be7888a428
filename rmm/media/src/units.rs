//! Logical blocks. Byte offsets are plain `u64`, and only [`BlockSize`] converts between the two.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A logical block address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lba(pub u64);

impl fmt::Display for Lba {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Bytes per logical block: a power of two from 512 bytes to 1 MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(try_from = "u64")]
pub struct BlockSize(u32);

impl TryFrom<u64> for BlockSize {
    type Error = InvalidBlockSize;

    fn try_from(bytes: u64) -> Result<Self, InvalidBlockSize> {
        Self::new(bytes)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a block size is a power of two from 512 to 1048576 bytes, not {0}")]
pub struct InvalidBlockSize(u64);

impl BlockSize {
    pub const MIN: Self = Self(512);
    pub const MAX: Self = Self(1 << 20);

    pub fn new(bytes: u64) -> Result<Self, InvalidBlockSize> {
        Self::all().find(|size| size.bytes() == bytes).ok_or(InvalidBlockSize(bytes))
    }

    /// Every block size, smallest first.
    pub fn all() -> impl Iterator<Item = Self> {
        (Self::MIN.0.ilog2()..=Self::MAX.0.ilog2()).map(|power| Self(1 << power))
    }

    pub fn get(self) -> u32 {
        self.0
    }

    pub fn bytes(self) -> u64 {
        self.0.into()
    }

    /// The whole blocks in `bytes`.
    pub fn blocks_in(self, bytes: u64) -> u64 {
        bytes / self.bytes()
    }

    /// The blocks that it takes to hold `bytes`.
    pub fn blocks_for(self, bytes: u64) -> u64 {
        bytes.div_ceil(self.bytes())
    }

    /// Where `block` begins. Saturates, so that a wild address stays past the end of any medium.
    pub fn offset(self, block: Lba) -> u64 {
        block.0.saturating_mul(self.bytes())
    }

    /// The bytes of `count` blocks from `first`. Saturates like [`Self::offset`].
    pub fn span(self, first: Lba, count: u64) -> Range<u64> {
        self.offset(first)..self.offset(Lba(first.0.saturating_add(count)))
    }

    pub fn block_at(self, offset: u64) -> Lba {
        Lba(offset / self.bytes())
    }
}

impl fmt::Display for BlockSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_powers_of_two_in_range_are_block_sizes() {
        let valid = [0, 256, 512, 520, 4096, 1 << 20, 1 << 21].map(|n| BlockSize::new(n).is_ok());
        assert_eq!(valid, [false, false, true, false, true, true, false]);
    }

    #[test]
    fn a_wild_address_does_not_wrap_onto_the_medium() {
        assert_eq!(BlockSize::MIN.span(Lba(1 << 55), 1), u64::MAX..u64::MAX);
    }
}
