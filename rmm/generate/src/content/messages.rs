//! The data types whose body is a sequence of messages, each with a time stamp, a constant header and known data.

use rmm_packet::{DataType, TICKS_PER_SECOND};

use super::{BodyWriter, Items};
use crate::stream::MAX_DATA_LEN;

const STAMP_LEN: usize = 8;
/// The bytes of a packet that a bus message takes beside its data words.
pub(crate) const BUS_OVERHEAD: usize = STAMP_LEN + 10;
/// The bytes of a stamp and an ID word, which stand before a UART's block, a message or an Ethernet frame.
pub(crate) const ID_WORD_OVERHEAD: usize = STAMP_LEN + 4;
pub(crate) const UART_HAS_STAMPS: u32 = 1 << 31;
const FRAME_CHECK_LEN: usize = 4;
/// Addresses that are set aside for documentation (RFC 7042 and RFC 5737).
const SOURCE_MAC: [u8; 6] = [0x00, 0x00, 0x5E, 0x00, 0x53, 0x01];
const DESTINATION_MAC: [u8; 6] = [0x00, 0x00, 0x5E, 0x00, 0x53, 0x02];
const SOURCE_IP: [u8; 4] = [192, 0, 2, 1];
const DESTINATION_IP: [u8; 4] = [192, 0, 2, 2];
const UDP_PORT: u16 = 50_000;
/// The time tag bits of a MIL-STD-1553 packet whose stamps are for the first bit of each message.
const STAMPS_FIRST_BIT: u32 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Payload {
    KnownData,
    /// Known data, and then the frame check sequence of all that follows the frame ID word.
    EthernetData,
    /// Word n, counted from 1, is a sine wave with a period of 2πn seconds.
    SineWaves,
}

#[derive(Clone, Debug)]
pub(crate) struct Messages {
    /// The channel-specific word, without the count.
    word: u32,
    /// Whether the low bits of the channel-specific word count the messages.
    is_counted: bool,
    has_stamps: bool,
    /// What stands between the stamp and the payload, for each subchannel. The subchannels take turns.
    headers: Vec<Vec<u8>>,
    payload: Payload,
    payload_len: usize,
}

impl Messages {
    fn new(word: u32, headers: Vec<Vec<u8>>, payload_len: usize) -> Self {
        Self { word, is_counted: true, has_stamps: true, headers, payload: Payload::KnownData, payload_len }
    }

    /// Remote terminal 1 transmits from 1 to 32 data `words` from its subaddress 1, on bus A (10.6.4.2).
    pub fn bus(words: usize) -> Self {
        const TERMINAL: u16 = 1 << 11;
        const TRANSMIT_SUBADDRESS_1: u16 = 1 << 10 | 1 << 5;
        const GAP_TENTHS_OF_MICROSECONDS: u16 = 60;
        let words = words.clamp(1, 32) as u16;
        let command = TERMINAL | TRANSMIT_SUBADDRESS_1 | (words % 32);
        // The block status word, the gap times, the length, the command word and the status word.
        let header = [0, GAP_TENTHS_OF_MICROSECONDS, 2 * (2 + words), command, TERMINAL].map(u16::to_le_bytes);
        Self::new(STAMPS_FIRST_BIT, vec![header.concat()], 2 * usize::from(words))
    }

    /// The demo's form of a bus, whose stamps are for the last bit of each message.
    pub fn with_sine_waves(self) -> Self {
        Self { word: 0, payload: Payload::SineWaves, ..self }
    }

    /// Complete messages of `length` bytes (10.6.9.1).
    pub fn generic(length: usize, subchannels: &[u16]) -> Self {
        let length = length.clamp(1, 0xFFFF);
        let header = |&subchannel: &u16| [length as u16, subchannel & 0x3FFF].map(u16::to_le_bytes).concat();
        Self::new(0, subchannels.iter().map(header).collect(), length)
    }

    /// Blocks of `length` bytes, which have the header of a generic message (10.6.12.1).
    pub fn uart(length: usize, subchannels: &[u16], has_stamps: bool) -> Self {
        let word = if has_stamps { UART_HAS_STAMPS } else { 0 };
        Self { word, is_counted: false, has_stamps, ..Self::generic(length, subchannels) }
    }

    /// Events of 32 discretes. `is_sampled` says that they come at intervals, and not on a change (10.6.6.2).
    pub fn discretes(is_sampled: bool) -> Self {
        Self { is_counted: false, ..Self::new(is_sampled.into(), vec![Vec::new()], 4) }
    }

    /// Full MAC frames of about `length` bytes, each with a UDP datagram, at 1 Gbit/s (10.6.15.1).
    pub fn ethernet(length: usize) -> Self {
        const GIGABIT: u32 = 3 << 24;
        let length = length.next_multiple_of(2).clamp(64, 9018);
        let datagram = etherparse::PacketBuilder::ethernet2(SOURCE_MAC, DESTINATION_MAC)
            .ipv4(SOURCE_IP, DESTINATION_IP, 64)
            .udp(UDP_PORT, UDP_PORT);
        let headers_len = datagram.size(0);
        let mut header = (GIGABIT | length as u32).to_le_bytes().to_vec();
        // The payload fits a datagram, and writing a vector cannot fail.
        let _ = datagram.write(&mut header, &vec![0; length - headers_len - FRAME_CHECK_LEN]);
        // The headers end with UDP's checksum, where 0 says that there is none.
        header.truncate(4 + headers_len - 2);
        header.extend([0, 0]);
        Self { payload: Payload::EthernetData, ..Self::new(0, vec![header], length - headers_len) }
    }

    /// Messages of a type that has no generator of its own, each of which takes about `length` bytes of a packet.
    /// Their lengths and counts are right, but the data in them mean nothing.
    pub fn placeholder(data_type: DataType, length: usize) -> Self {
        const IMAGE_HAS_STAMPS: u32 = 1 << 27;
        let payload_len = |overhead: usize, most: usize| length.saturating_sub(overhead).clamp(4, most) / 4 * 4;
        let uncounted = |word, header, length| Self { is_counted: false, ..Self::new(word, vec![header], length) };
        let bare = |word, header, length| Self { has_stamps: false, ..uncounted(word, header, length) };
        match data_type {
            // A status word, the length, and six words of zeros (10.6.4.3).
            DataType::WEAPONS_BUS => Self::new(0, vec![[&[0, 0, 24, 0][..], &[0; 24]].concat()], 0),
            // Segments from the middle of an image (10.6.11).
            DataType::IMAGE => {
                let length = payload_len(STAMP_LEN, MAX_DATA_LEN);
                uncounted(IMAGE_HAS_STAMPS | length as u32, Vec::new(), length)
            }
            DataType::STILL_IMAGE => {
                let length = payload_len(ID_WORD_OVERHEAD, MAX_DATA_LEN);
                uncounted(IMAGE_HAS_STAMPS, (length as u32).to_le_bytes().to_vec(), length)
            }
            // A bus reset (10.6.13.1), which stands alone in its packet.
            DataType::IEEE_1394 => bare(0, vec![0, 0, 0, 0x80], 0),
            // Transfers of at most 4140 bytes, whose ID word is that of a generic message (10.6.13.2).
            DataType::IEEE_1394_PHYSICAL => Self::generic(payload_len(ID_WORD_OVERHEAD, 4140), &[0]),
            // Words of 8 bits (10.6.14.1).
            DataType::PARALLEL => bare(8 << 24, Vec::new(), payload_len(0, MAX_DATA_LEN)),
            // We lack the edition that defines this type. Its layout is as pychapter10 reads it.
            DataType::ARINC_664 => {
                const HEADER_LEN: usize = STAMP_LEN + 20;
                let length = payload_len(HEADER_LEN, 8192);
                // Flags and errors, the length, virtual link 1 and a reserved word. Then the addresses and ports.
                let mut header = [0, length as u16, 1, 0].map(u16::to_le_bytes).concat();
                header.extend([SOURCE_IP, DESTINATION_IP].map(|ip| u32::from_be_bytes(ip).to_le_bytes()).concat());
                header.extend([UDP_PORT.to_le_bytes(); 2].concat());
                Self::new((HEADER_LEN as u32) << 16, vec![header], length)
            }
            _ => bare(0, Vec::new(), payload_len(0, MAX_DATA_LEN)),
        }
    }

    pub fn item_len(&self) -> usize {
        let stamp_len = if self.has_stamps { STAMP_LEN } else { 0 };
        stamp_len + self.headers[0].len() + self.payload_len.next_multiple_of(2)
    }

    pub fn write(&self, items: Items, body: &mut [u8]) {
        let mut body = BodyWriter(body);
        body.put(&(self.word | if self.is_counted { items.count as u32 } else { 0 }).to_le_bytes());
        let mut times = items.times();
        let first_header = (items.first % self.headers.len() as u64) as usize;
        for header in self.headers.iter().cycle().skip(first_header).take(items.count as usize) {
            let time = times.take();
            if self.has_stamps {
                body.put(&time.to_le_bytes());
            }
            let message = body.take(header.len() + self.payload_len);
            let (head, payload) = message.split_at_mut(header.len());
            head.copy_from_slice(header);
            match self.payload {
                Payload::KnownData => items.data.at(time).fill(payload),
                Payload::EthernetData => {
                    items.data.at(time).fill(payload);
                    let (frame, check) =
                        message[4..].split_at_mut(header.len() + self.payload_len - 4 - FRAME_CHECK_LEN);
                    check.copy_from_slice(&crc32fast::hash(frame).to_le_bytes());
                }
                Payload::SineWaves => write_sine_waves(time, payload),
            }
            if self.payload_len % 2 == 1 {
                body.put(&[0]);
            }
        }
    }
}

fn write_sine_waves(time: u64, payload: &mut [u8]) {
    let seconds = time as f64 / TICKS_PER_SECOND as f64;
    for (number, word) in (1u16..).zip(payload.as_chunks_mut().0) {
        *word = (((seconds / f64::from(number)).sin() * 30_000.0) as i16).to_le_bytes();
    }
}
