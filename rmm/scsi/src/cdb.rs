//! Fields of a command descriptor block.

use std::ops::Range;

use rmm_device::Disk;
use rmm_media::Lba;

use crate::Sense;

#[derive(Clone, Copy)]
pub(crate) struct Cdb<'a>(pub &'a [u8; 16]);

impl Cdb<'_> {
    /// The big-endian number in these bytes.
    pub fn number(self, bytes: Range<usize>) -> u64 {
        self.0[bytes].iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    pub fn flag(self, byte: usize, mask: u8) -> bool {
        self.0[byte] & mask != 0
    }

    /// The CDB's length in bytes, which the group of its operation code determines.
    pub fn length(self) -> usize {
        match self.0[0] >> 5 {
            0 => 6,
            1 | 2 => 10,
            5 => 12,
            _ => 16,
        }
    }

    /// The address and count of a command that is laid out like READ.
    pub fn blocks(self) -> (Lba, u64) {
        let (address, count) = match self.length() {
            6 => (self.number(1..4) & 0x1F_FFFF, if self.0[4] == 0 { 256 } else { self.number(4..5) }),
            10 => (self.number(2..6), self.number(7..9)),
            12 => (self.number(2..6), self.number(6..10)),
            _ => (self.number(2..10), self.number(10..14)),
        };
        (Lba(address), count)
    }

    /// The byte range that [`Self::blocks`] covers. Fails if it is not wholly on `disk`.
    pub fn extent(self, disk: &Disk) -> Result<Range<u64>, Sense> {
        let (first, count) = self.blocks();
        match first.0.checked_add(count) {
            Some(end) if first.0 < disk.blocks() && end <= disk.blocks() => Ok(disk.block_size().span(first, count)),
            _ => Err(Sense::OUT_OF_RANGE),
        }
    }

    pub fn forces_unit_access(self) -> bool {
        self.length() > 6 && self.flag(1, 0x08)
    }
}
