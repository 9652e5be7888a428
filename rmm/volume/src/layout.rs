//! The bytes of a directory block (tables 10-6 and 10-7), in both editions.

use rmm_media::{BlockSize, Lba};

use crate::{Times, VolumeName};

pub(crate) const MAGIC: &[u8; 8] = b"FORTYtwo";
pub(crate) const HEADER_LEN: usize = 64;
pub(crate) const ENTRY_LEN: usize = 112;
pub(crate) const NAME_LEN: usize = 56;
pub(crate) const REVISION_OFFSET: usize = 8;
pub(crate) const SHUTDOWN_OFFSET: usize = 9;
pub(crate) const FIRST_BLOCK: Lba = Lba(1);
/// The value of the block size field in editions that reserve the field.
pub(crate) const NO_BLOCK_SIZE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edition {
    /// Today's edition, which is big-endian, as 10.5.3.1 says.
    Current,
    /// The first edition, which is little-endian, with no block size field.
    First,
}

impl Edition {
    /// Tells the edition by the byte order of the first block's reverse link, which is 1. In another block, or where
    /// that link is damaged, the order is the one in which the forward link is the nearer address.
    pub(crate) fn of(header: &[u8; HEADER_LEN]) -> Self {
        let implausibility = |edition| {
            let header = Header::parse(header, edition);
            (header.reverse != FIRST_BLOCK, header.forward)
        };
        if implausibility(Self::First) < implausibility(Self::Current) { Self::First } else { Self::Current }
    }

    fn read_number(self, bytes: &[u8]) -> u64 {
        let push = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        match self {
            Self::Current => bytes.iter().fold(0, push),
            Self::First => bytes.iter().rev().fold(0, push),
        }
    }

    fn write_number(self, value: u64, field: &mut [u8]) {
        field.copy_from_slice(&value.to_le_bytes()[..field.len()]);
        if self == Self::Current {
            field.reverse();
        }
    }
}

pub(crate) fn entries_per_block(size: BlockSize) -> usize {
    (size.get() as usize - HEADER_LEN) / ENTRY_LEN
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|n| bytes[at + n])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub clean: bool,
    pub entries: u16,
    pub block_size: u32,
    pub name: VolumeName,
    pub forward: Lba,
    pub reverse: Lba,
}

impl Header {
    /// Reads the fields, without checking the magic number.
    pub fn parse(bytes: &[u8; HEADER_LEN], edition: Edition) -> Self {
        Self {
            clean: bytes[SHUTDOWN_OFFSET] == 0xFF,
            entries: edition.read_number(&bytes[10..12]) as u16,
            block_size: edition.read_number(&bytes[12..16]) as u32,
            name: VolumeName(array(bytes, 16)),
            forward: Lba(edition.read_number(&bytes[48..56])),
            reverse: Lba(edition.read_number(&bytes[56..64])),
        }
    }

    pub fn emit(&self, edition: Edition) -> [u8; HEADER_LEN] {
        let (revision, block_size) = match edition {
            Edition::Current => (0x0F, self.block_size),
            Edition::First => (0x01, NO_BLOCK_SIZE),
        };
        let mut bytes = [0; HEADER_LEN];
        bytes[..8].copy_from_slice(MAGIC);
        bytes[REVISION_OFFSET] = revision;
        bytes[SHUTDOWN_OFFSET] = if self.clean { 0xFF } else { 0x00 };
        edition.write_number(self.entries.into(), &mut bytes[10..12]);
        edition.write_number(block_size.into(), &mut bytes[12..16]);
        bytes[16..48].copy_from_slice(&self.name.0);
        edition.write_number(self.forward.0, &mut bytes[48..56]);
        edition.write_number(self.reverse.0, &mut bytes[56..64]);
        bytes
    }

    pub fn agrees_with(&self, size: BlockSize) -> bool {
        self.block_size == size.get() || self.block_size == NO_BLOCK_SIZE
    }
}

/// The block count of a file of `bytes`. An empty one takes a block, since zero means "deleted" (10.5.2.j).
pub(crate) fn file_blocks(size: BlockSize, bytes: u64) -> u64 {
    size.blocks_for(bytes).max(1)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub name: [u8; NAME_LEN],
    pub start: Lba,
    pub blocks: u64,
    /// The FileSize, or `None` where that is all 0xFF. The file is then all of its blocks.
    pub size: Option<u64>,
    pub times: Times,
}

impl Entry {
    pub fn parse(bytes: &[u8; ENTRY_LEN], edition: Edition) -> Self {
        let times = Times {
            date: array(bytes, 80),
            created: array(bytes, 88),
            time_type: bytes[96],
            closed: array(bytes, 104),
        };
        Self {
            name: array(bytes, 0),
            start: Lba(edition.read_number(&bytes[56..64])),
            blocks: edition.read_number(&bytes[64..72]),
            size: match edition.read_number(&bytes[72..80]) {
                u64::MAX => None,
                size => Some(size),
            },
            times: if edition == Edition::First { Times::of_first_edition(times) } else { times },
        }
    }

    pub fn parse_all(bytes: &[u8], edition: Edition) -> impl Iterator<Item = Self> {
        bytes.as_chunks().0.iter().map(move |bytes| Self::parse(bytes, edition))
    }

    pub fn emit(&self, edition: Edition) -> [u8; ENTRY_LEN] {
        let reserved = if edition == Edition::First { 0x00 } else { 0xFF };
        let times = if edition == Edition::First { self.times.in_first_edition() } else { self.times };
        let mut bytes = [reserved; ENTRY_LEN];
        bytes[..NAME_LEN].copy_from_slice(&self.name);
        edition.write_number(self.start.0, &mut bytes[56..64]);
        edition.write_number(self.blocks, &mut bytes[64..72]);
        edition.write_number(self.size.unwrap_or(u64::MAX), &mut bytes[72..80]);
        bytes[80..88].copy_from_slice(&times.date);
        bytes[88..96].copy_from_slice(&times.created);
        bytes[96] = times.time_type;
        bytes[104..].copy_from_slice(&times.closed);
        bytes
    }

    /// Whether the entry is neither deleted (10.5.2.j) nor unused (table 10-7, FileStartAdd).
    pub fn is_file(&self) -> bool {
        self.blocks != 0 && self.start != Lba(u64::MAX)
    }

    pub fn stored_name(&self) -> &[u8] {
        crate::name::until_nul(&self.name)
    }

    /// The bytes that the entry's blocks hold.
    pub fn room(&self, size: BlockSize) -> u64 {
        self.blocks.saturating_mul(size.bytes())
    }

    /// The file's length, limited to the bytes that its blocks hold.
    pub fn length(&self, size: BlockSize) -> u64 {
        self.room(size).min(self.size.unwrap_or(u64::MAX))
    }

    /// The entry's blocks that hold data. The range is limited by the file's size, in case the block count is damaged.
    pub fn occupied(&self, size: BlockSize) -> std::ops::Range<u64> {
        self.start.0..self.start.0.saturating_add(file_blocks(size, self.length(size)))
    }

    /// The addresses of the entry's blocks.
    pub fn reserved(&self) -> std::ops::Range<u64> {
        self.start.0..self.start.0.saturating_add(self.blocks)
    }
}
