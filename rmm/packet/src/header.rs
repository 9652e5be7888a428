//! The packet header and trailer (10.6.1.1, 10.6.1.4).

use crate::DataType;
use crate::stamps::StampFormat;

pub const HEADER_LEN: usize = 24;
const SECONDARY_HEADER_LEN: u32 = 12;
pub const SYNC: u16 = 0xEB25;
/// The rate of the relative time counter.
pub const TICKS_PER_SECOND: u64 = 10_000_000;
/// The 48 bits of the relative time counter.
pub const COUNTER_MASK: u64 = (1 << 48) - 1;
pub(crate) const MAX_PACKET_LEN: u32 = 512 << 10;
pub(crate) const MAX_SETUP_PACKET_LEN: u32 = 128 << 20;
/// The code for IRIG 106-07, which defines every format that we write.
const DATA_TYPE_VERSION: u8 = 0x03;
const FLAG_SECONDARY_HEADER: u8 = 0x80;
const FLAG_CHECKSUM_32: u8 = 0x03;

/// The header fields that a writer chooses. The lengths and checksums are computed from the body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub channel: u16,
    pub data_type: DataType,
    pub sequence: u8,
    /// The 48-bit relative time counter, at 10 MHz.
    pub counter: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub stamp: Stamp,
    pub packet_length: u32,
    pub data_length: u32,
    pub flags: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("the sync pattern is {0:#06x}, not 0xeb25")]
    Sync(u16),
    #[error("the header checksum is {stored:#06x}, not {computed:#06x}")]
    Checksum { stored: u16, computed: u16 },
    #[error("the packet length {0} is not allowed")]
    PacketLength(u32),
    #[error("the data length {0} does not fit the packet")]
    DataLength(u32),
}

impl Header {
    #[inline]
    pub fn parse(bytes: &[u8; HEADER_LEN]) -> Result<Self, HeaderError> {
        let word = |at: usize| u16::from_le_bytes([bytes[at], bytes[at + 1]]);
        let long = |at: usize| u32::from(word(at)) | u32::from(word(at + 2)) << 16;
        if word(0) != SYNC {
            return Err(HeaderError::Sync(word(0)));
        }
        let stored = word(22);
        let computed = header_checksum(bytes);
        if stored != computed {
            return Err(HeaderError::Checksum { stored, computed });
        }
        let header = Self {
            stamp: Stamp {
                channel: word(2),
                data_type: DataType(bytes[15]),
                sequence: bytes[13],
                counter: u64::from(long(16)) | u64::from(word(20)) << 32,
            },
            packet_length: long(4),
            data_length: long(8),
            flags: bytes[14],
        };
        let limit = match header.stamp.data_type {
            DataType::SETUP_RECORD => MAX_SETUP_PACKET_LEN,
            _ => MAX_PACKET_LEN,
        };
        let length = header.packet_length;
        if !length.is_multiple_of(4) || !(header.body_offset()..=limit).contains(&length) {
            return Err(HeaderError::PacketLength(length));
        }
        if header.data_length > length - header.body_offset() {
            return Err(HeaderError::DataLength(header.data_length));
        }
        Ok(header)
    }

    pub fn emit(&self) -> [u8; HEADER_LEN] {
        self.emit_with_version(DATA_TYPE_VERSION)
    }

    /// Like [`Self::emit`], but with this data type `version` (10.6.1.1.e).
    #[doc(hidden)]
    pub fn emit_with_version(&self, version: u8) -> [u8; HEADER_LEN] {
        let Stamp { channel, data_type, sequence, counter } = self.stamp;
        let mut bytes = [0; HEADER_LEN];
        bytes[0..2].copy_from_slice(&SYNC.to_le_bytes());
        bytes[2..4].copy_from_slice(&channel.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.packet_length.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.data_length.to_le_bytes());
        bytes[12..16].copy_from_slice(&[version, sequence, self.flags, data_type.0]);
        bytes[16..22].copy_from_slice(&counter.to_le_bytes()[..6]);
        let checksum = header_checksum(&bytes);
        bytes[22..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The length in bytes of the data checksum that ends the packet.
    pub fn checksum_len(&self) -> usize {
        [0, 1, 2, 4][usize::from(self.flags & FLAG_CHECKSUM_32)]
    }

    /// Whether the packet's absolute times, if any, count from the start of the year as in Chapter 4.
    pub fn has_chapter_4_time(&self) -> bool {
        StampFormat::of(self.flags) == StampFormat::Chapter4
    }

    /// The offset of the channel-specific word in the packet.
    pub fn body_offset(&self) -> u32 {
        let secondary = self.flags & FLAG_SECONDARY_HEADER != 0;
        HEADER_LEN as u32 + if secondary { SECONDARY_HEADER_LEN } else { 0 }
    }
}

impl Stamp {
    /// The signed ticks from `counter` to this stamp's counter. The counter wraps, so the smaller difference is used.
    pub fn ticks_since(&self, counter: u64) -> i64 {
        (self.counter.wrapping_sub(counter) << 16).cast_signed() >> 16
    }

    /// Builds a packet from `body`, with filler and a 32-bit data checksum, and appends it to `out`.
    pub fn emit_packet(self, body: &[u8], out: &mut Vec<u8>) {
        let padded = body.len().next_multiple_of(4);
        let header = Header {
            stamp: self,
            packet_length: (HEADER_LEN + padded + 4) as u32,
            data_length: body.len() as u32,
            flags: FLAG_CHECKSUM_32,
        };
        out.extend(header.emit());
        let start = out.len();
        out.extend(body);
        out.resize(start + padded, 0);
        let longs = out[start..].as_chunks().0.iter().copied().map(u32::from_le_bytes);
        let checksum = longs.fold(0, u32::wrapping_add);
        out.extend(checksum.to_le_bytes());
    }
}

#[inline]
pub(crate) fn header_checksum(bytes: &[u8; HEADER_LEN]) -> u16 {
    bytes[..22].as_chunks().0.iter().copied().map(u16::from_le_bytes).fold(0, u16::wrapping_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAMP: Stamp = Stamp { channel: 1, data_type: DataType::TIME, sequence: 2, counter: 0x0605_0403_0201 };
    #[rustfmt::skip]
    const PACKET: [u8; 36] = [
        0x25, 0xEB, 0x01, 0x00, 0x24, 0, 0, 0, 0x05, 0, 0, 0, 0x03, 0x02, 0x03, 0x11,
        0x01, 0x02, 0x03, 0x04, 0x05, 0x06, 0x5E, 0x0A,
        0x01, 0x02, 0x03, 0x04, 0xFF, 0, 0, 0,
        0x00, 0x03, 0x03, 0x04,
    ];

    #[test]
    fn a_packet_has_filler_and_both_checksums() {
        let mut out = Vec::new();
        STAMP.emit_packet(&[1, 2, 3, 4, 0xFF], &mut out);
        assert_eq!(out, PACKET);
        assert_eq!(Header::parse(PACKET.first_chunk().unwrap()).unwrap().stamp, STAMP);
    }

    #[test]
    fn an_error_names_the_field() {
        let parse = |packet_length, data_length| {
            Header::parse(&Header { stamp: STAMP, packet_length, data_length, flags: 0 }.emit())
        };
        assert_eq!(parse(0, 0), Err(HeaderError::PacketLength(0)));
        assert_eq!(parse(30, 0), Err(HeaderError::PacketLength(30)));
        assert_eq!(parse(524_292, 0), Err(HeaderError::PacketLength(524_292)));
        assert_eq!(parse(28, 5), Err(HeaderError::DataLength(5)));
        assert_eq!(Header::parse(&[0; 24]), Err(HeaderError::Sync(0)));
        let mut flipped = *PACKET.first_chunk().unwrap();
        flipped[2] ^= 2;
        let expected = HeaderError::Checksum { stored: 0x0A5E, computed: 0x0A60 };
        assert_eq!(Header::parse(&flipped), Err(expected));
    }
}
