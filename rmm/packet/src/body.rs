//! How each data type divides a packet's body into messages (10.6.2 to 10.6.15).

use crate::DataType;

/// The length of the channel-specific word, which the first message follows.
pub const WORD_LEN: usize = 4;
pub const STAMP_LEN: usize = 8;
const TRANSPORT_PACKET_LEN: usize = 188;

/// How the length of each message is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageLength {
    Fixed(usize),
    /// Each message has a `header` of this many bytes, in which the word at `length_at` counts the bytes that follow.
    /// Those are filled up to a multiple of `unit`.
    InHeader {
        header: usize,
        length_at: usize,
        mask: u16,
        unit: usize,
    },
}

/// The messages of one packet, as its data type and its channel-specific word describe them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BodyFormat {
    /// The offset of the first message.
    pub first: usize,
    pub length: MessageLength,
    /// Whether each message begins with a time stamp.
    pub has_stamps: bool,
    /// How many messages there are, if the channel-specific word says.
    pub count: Option<u32>,
}

impl BodyFormat {
    /// Returns `None` if the body has no messages, or the packet alone does not tell where they are.
    #[inline]
    pub fn of(data_type: DataType, body: &[u8]) -> Option<Self> {
        let word = u32::from_le_bytes(*body.first_chunk()?);
        let bit = |bit: u32| word >> bit & 1 == 1;
        let optional_len = |flag: u32| if bit(flag) { 8 } else { 0 };
        let stamped = |length, count| Self { first: WORD_LEN, length, has_stamps: true, count };
        let in_header = |header, length_at, mask| MessageLength::InHeader { header, length_at, mask, unit: 2 };
        let after_id_word = in_header(12, 8, 0xFFFF);
        let transport_stream = |flag: u32, count| Self {
            has_stamps: bit(flag),
            ..stamped(MessageLength::Fixed(optional_len(flag) + TRANSPORT_PACKET_LEN), count)
        };
        let low_half = Some(word & 0xFFFF);
        Some(match data_type {
            DataType::EVENTS => {
                let count = word & 0xFFF;
                // Real recorders do not always flag the data header.
                let has_data_header = bit(31) || body.len() - WORD_LEN == 20 * count as usize;
                stamped(MessageLength::Fixed(if has_data_header { 20 } else { 12 }), Some(count))
            }
            DataType::INDEX => {
                let entry = MessageLength::Fixed(16 + optional_len(29) + if bit(31) { 4 } else { 0 });
                Self { first: WORD_LEN + optional_len(30), ..stamped(entry, low_half) }
            }
            DataType::MIL_STD_1553 => stamped(in_header(14, 12, 0xFFFF), Some(word & 0xFF_FFFF)),
            DataType::WEAPONS_BUS => stamped(in_header(12, 10, 0xFFFF), Some(word)),
            DataType::DISCRETE => stamped(MessageLength::Fixed(12), None),
            // In a part of a long message, the count is the number of the part.
            DataType::MESSAGE => stamped(after_id_word, if bit(16) || bit(17) { None } else { low_half }),
            DataType::ARINC_429 => Self { has_stamps: false, ..stamped(MessageLength::Fixed(8), low_half) },
            DataType::VIDEO => transport_stream(30, None),
            // A count of 0 means that the recorder does not know it.
            DataType::VIDEO_MPEG_2 | DataType::VIDEO_H_264 if !bit(12) => {
                transport_stream(19, Some(word & 0xFFF).filter(|&count| count > 0))
            }
            DataType::UART if bit(31) => stamped(after_id_word, None),
            DataType::UART => Self { has_stamps: false, ..stamped(in_header(4, 0, 0xFFFF), None) },
            DataType::IEEE_1394_PHYSICAL => {
                stamped(MessageLength::InHeader { header: 12, length_at: 8, mask: 0xFFFF, unit: 4 }, low_half)
            }
            DataType::ETHERNET => stamped(in_header(12, 8, 0x3FFF), low_half),
            DataType::ARINC_664 => stamped(in_header(28, 10, 0xFFFF), low_half),
            _ => return None,
        })
    }

    /// The format of a body whose messages each take `length` bytes, and begin with a stamp.
    pub fn stamped_every(length: usize) -> Self {
        Self { first: WORD_LEN, length: MessageLength::Fixed(length), has_stamps: true, count: None }
    }

    /// Calls `visit` with the offset of each whole message in `body`, and its bytes. Returns their number, or `None` if
    /// the body ends within a message.
    #[inline]
    pub fn each_message<'a>(&self, body: &'a [u8], mut visit: impl FnMut(usize, &'a [u8])) -> Option<u32> {
        let mut at = self.first;
        let mut count = 0;
        body.get(at..)?;
        while at < body.len() {
            // The last message's filler may be counted as the packet's.
            let (length, step) = match self.length {
                MessageLength::Fixed(length) => (length, length),
                MessageLength::InHeader { header, length_at, mask, unit } => {
                    let length = usize::from(u16::from_le_bytes(*body.get(at + length_at..)?.first_chunk()?) & mask);
                    (header + length, header + ((length + unit - 1) & !(unit - 1)))
                }
            };
            visit(at, body.get(at..at + length)?);
            at += step;
            count += 1;
        }
        Some(count)
    }
}
