//! The data types whose body is a row of messages, each with a time stamp, a constant header and known data.

use rmm_packet::TICKS_PER_SECOND;

use super::{BodyWriter, Items};

const STAMP_LEN: usize = 8;
/// The time tag bits of a MIL-STD-1553 packet whose stamps are for the first bit of each message.
const STAMPS_FIRST_BIT: u32 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Payload {
    KnownData,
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
            body.put(header);
            let payload = body.take(self.payload_len);
            match self.payload {
                Payload::KnownData => items.data.at(time).fill(payload),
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
