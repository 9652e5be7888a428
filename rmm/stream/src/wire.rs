//! The three UDP transfer headers (figures 10-2, 10-3, 10-6 and 10-8).

use rmm_packet::HEADER_LEN;
use serde::{Deserialize, Serialize};

pub(crate) const SYNC: [u8; 2] = rmm_packet::SYNC.to_le_bytes();
/// The Format 3 offset which says that no packet begins in a datagram (table 10-4).
const NO_START: usize = 0;
const FORMAT_3_HEADER_LEN: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(try_from = "u8", into = "u8")]
pub enum Format {
    One = 1,
    Two = 2,
    #[default]
    Three = 3,
}

impl TryFrom<u8> for Format {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        match number {
            1 => Ok(Self::One),
            2 => Ok(Self::Two),
            3 => Ok(Self::Three),
            _ => Err("expected 1, 2 or 3"),
        }
    }
}

impl From<Format> for u8 {
    fn from(format: Format) -> Self {
        format as Self
    }
}

/// A piece's position in its stream. Only Format 2, which numbers packets, needs the offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub sequence: u32,
    pub offset: u32,
}

/// The kind of payload that follows a transfer header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PayloadKind {
    WholePackets,
    /// A segment of one packet. `tag` distinguishes the packets of a channel.
    Segment {
        channel: u16,
        tag: u32,
        offset: u32,
    },
    /// A Format 3 payload: the next bytes of the stream, cut regardless of packet boundaries.
    ByteStream(PacketStart),
}

/// Where the first packet begins in a Format 3 payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PacketStart {
    Nowhere,
    Unknown,
    At(usize),
}

/// A parsed transfer header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TransferHeader {
    pub source_id: u16,
    pub sequence_mask: u32,
    pub position: Position,
    /// The position of the piece that follows.
    pub next: Position,
    pub content: PayloadKind,
}

/// One transfer header and its payload.
pub(crate) struct Piece<'a> {
    pub header: TransferHeader,
    pub bytes: &'a [u8],
}

impl TransferHeader {
    /// Makes a header whose sequence number is the low `bits` bits of `word`.
    fn with_sequence(source_id: u16, bits: u32, word: u32, content: PayloadKind) -> Self {
        let sequence_mask = u32::MAX >> (32 - bits);
        let at = |sequence: u32| Position { sequence: sequence & sequence_mask, offset: 0 };
        Self { source_id, sequence_mask, position: at(word), next: at(word.wrapping_add(1)), content }
    }
}

impl Piece<'_> {
    pub fn begins_within_a_packet(&self) -> bool {
        match self.header.content {
            PayloadKind::WholePackets => false,
            PayloadKind::Segment { offset, .. } => offset > 0,
            PayloadKind::ByteStream(_) => !self.bytes.starts_with(&SYNC),
        }
    }

    /// Whether there is a sync pattern where the header says that a packet begins. `None` if the header gives no such
    /// offset, or the payload is too short to tell.
    fn has_expected_sync(&self) -> Option<bool> {
        let start = match self.header.content {
            PayloadKind::WholePackets | PayloadKind::Segment { offset: 0, .. } => 0,
            PayloadKind::ByteStream(PacketStart::At(start)) => start,
            _ => return None,
        };
        Some(self.bytes.get(start..start + SYNC.len())? == SYNC)
    }
}

fn four_bytes_at(bytes: &[u8], at: usize) -> Option<[u8; 4]> {
    bytes.get(at..)?.first_chunk().copied()
}

impl Format {
    /// Detects a datagram's format. Format 2 has its format number in the fourth byte and the others in the first, so
    /// some datagrams fit two formats. The expected sync pattern and size decide, and otherwise the sender's `last`
    /// format.
    pub(crate) fn of(datagram: &[u8], last: Option<Self>) -> Option<Self> {
        let mut best = None;
        for format in [Self::Two, Self::One, Self::Three] {
            let Some((piece, _)) = format.split(datagram) else { continue };
            let sync = piece.has_expected_sync();
            if sync == Some(false) {
                continue;
            }
            let has_size = format == Self::Two && sync.is_some() && stated_sizes_agree(datagram);
            let evidence = (sync.is_some(), has_size, Some(format) == last);
            // Of two with equal evidence, the later one wins.
            if best.is_none_or(|(best_evidence, _)| evidence >= best_evidence) {
                best = Some((evidence, format));
            }
        }
        best.map(|(_, format)| format)
    }

    /// Splits a datagram into its first piece and the remaining bytes.
    pub(crate) fn split(self, datagram: &[u8]) -> Option<(Piece<'_>, &[u8])> {
        match self {
            Self::One => Some((parse_format_1(datagram)?, &[])),
            Self::Two => parse_format_2(datagram),
            Self::Three => Some((parse_format_3(datagram)?, &[])),
        }
    }
}

/// Whether a header of Format 2 gives the size of the packet that begins after it.
fn stated_sizes_agree(datagram: &[u8]) -> bool {
    four_bytes_at(datagram, 4).map(|words| u32::from_be_bytes(words) << 2)
        == four_bytes_at(datagram, 16).map(u32::from_le_bytes)
}

fn parse_format_1(datagram: &[u8]) -> Option<Piece<'_>> {
    let word = u32::from_le_bytes(four_bytes_at(datagram, 0)?);
    let (content, length) = match word as u8 {
        0x01 => (PayloadKind::WholePackets, 4),
        0x11 => {
            let [low, high, tag, _] = four_bytes_at(datagram, 4)?;
            let offset = u32::from_le_bytes(four_bytes_at(datagram, 8)?);
            (PayloadKind::Segment { channel: u16::from_le_bytes([low, high]), tag: tag.into(), offset }, 12)
        }
        _ => return None,
    };
    Some(Piece { header: TransferHeader::with_sequence(0, 24, word >> 8, content), bytes: &datagram[length..] })
}

fn parse_format_2(datagram: &[u8]) -> Option<(Piece<'_>, &[u8])> {
    let first = u32::from_be_bytes(four_bytes_at(datagram, 0)?);
    let second = u32::from_be_bytes(four_bytes_at(datagram, 4)?);
    let third = u32::from_be_bytes(four_bytes_at(datagram, 8)?);
    let size = (second & 0xFF_FFFF) * 4;
    let offset = (second >> 24 << 16 | third >> 16) * 4;
    let is_valid = matches!((first as u8, offset), (0x02, 0) | (0x12, _)) && offset < size;
    if !is_valid || (size as usize) < HEADER_LEN {
        return None;
    }
    let (bytes, rest) = datagram[12..].split_at((datagram.len() - 12).min((size - offset) as usize));
    let content = PayloadKind::Segment { channel: third as u16, tag: first >> 8, offset };
    let mut header = TransferHeader::with_sequence(0, 24, first >> 8, content);
    header.position.offset = offset;
    if offset + (bytes.len() as u32) < size {
        header.next = Position { offset: offset + bytes.len() as u32, ..header.position };
    }
    Some((Piece { header, bytes }, rest))
}

fn parse_format_3(datagram: &[u8]) -> Option<Piece<'_>> {
    let [kind, _, low, high] = four_bytes_at(datagram, 0)?;
    let word = u32::from_le_bytes(four_bytes_at(datagram, 4)?);
    let source_bits = u32::from(kind >> 4) * 4;
    if kind & 0x0F != 3 || source_bits > 16 {
        return None;
    }
    let start = match usize::from(u16::from_le_bytes([low, high])) {
        NO_START => PacketStart::Nowhere,
        1 | 2 => PacketStart::Unknown,
        at if (FORMAT_3_HEADER_LEN..datagram.len()).contains(&at) => PacketStart::At(at - FORMAT_3_HEADER_LEN),
        _ => return None,
    };
    let source_id = word.unbounded_shr(32 - source_bits) as u16;
    let header = TransferHeader::with_sequence(source_id, 32 - source_bits, word, PayloadKind::ByteStream(start));
    Some(Piece { header, bytes: &datagram[FORMAT_3_HEADER_LEN..] })
}
