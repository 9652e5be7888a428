//! Addresses, transactions and nodes of IEEE 1394.

/// Where every node's control and status registers begin.
pub const REGISTERS: u64 = 0xFFFF_F000_0000;
pub const CONFIGURATION_ROM: u64 = REGISTERS + 0x400;
/// The mask for a 48-bit offset.
pub const OFFSET_MASK: u64 = (1 << 48) - 1;
/// The largest payload at S800.
pub const MAX_PAYLOAD: usize = 4096;

/// Transaction codes.
pub mod tcode {
    pub const WRITE_QUADLET: u8 = 0;
    pub const WRITE_BLOCK: u8 = 1;
    pub const WRITE_RESPONSE: u8 = 2;
    pub const READ_QUADLET: u8 = 4;
    pub const READ_BLOCK: u8 = 5;
    pub const READ_QUADLET_RESPONSE: u8 = 6;
    pub const READ_BLOCK_RESPONSE: u8 = 7;
}

/// Why a transaction failed. The codes from 10h up are Linux's, for transactions that got no response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rcode(pub u8);

impl Rcode {
    pub const CONFLICT: Self = Self(0x04);
    pub const DATA: Self = Self(0x05);
    pub const TYPE: Self = Self(0x06);
    pub const ADDRESS: Self = Self(0x07);
    pub const NOT_SENT: Self = Self(0x10);
    pub const TIMED_OUT: Self = Self(0x11);
    pub const BUSY: Self = Self(0x12);
    pub const GENERATION: Self = Self(0x13);
    pub const NO_ACK: Self = Self(0x14);

    /// Turns a response's code into a result. The code 0 is success.
    pub fn check(code: u8) -> Result<(), Self> {
        if code == 0 { Ok(()) } else { Err(Self(code)) }
    }
}

/// The result of a transaction: the bytes of a read, or no bytes for a write.
pub type Response = Result<Vec<u8>, Rcode>;

/// A node on the bus. Its ID is valid only until the next bus reset, which begins another generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Node {
    pub id: u16,
    pub generation: u32,
}

/// A request's operation: a read of so many bytes, or a write of these bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access<'a> {
    Read(usize),
    Write(&'a [u8]),
}

impl Access<'_> {
    pub fn length(self) -> usize {
        match self {
            Self::Read(length) => length,
            Self::Write(data) => data.len(),
        }
    }

    /// The transaction code. One aligned quadlet uses a quadlet request, since a configuration ROM may accept no other.
    pub fn tcode(self, offset: u64) -> u8 {
        let is_quadlet = self.length() == 4 && offset.is_multiple_of(4);
        match self {
            Self::Read(_) if is_quadlet => tcode::READ_QUADLET,
            Self::Read(_) => tcode::READ_BLOCK,
            Self::Write(_) if is_quadlet => tcode::WRITE_QUADLET,
            Self::Write(_) => tcode::WRITE_BLOCK,
        }
    }
}

/// Converts `length` bytes at the bus address `offset` to indices into a region of `memory_len` bytes at `base`.
/// Returns `None` if they are not all within the region.
pub fn window(memory_len: usize, base: u64, offset: u64, length: usize) -> Option<std::ops::Range<usize>> {
    let start = usize::try_from(offset.checked_sub(base)?).ok()?;
    let end = start.checked_add(length)?;
    (end <= memory_len).then_some(start..end)
}
