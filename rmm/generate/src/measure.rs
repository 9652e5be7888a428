//! Measures the channels of a real recording: their types, their rates and the sizes of their messages.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rmm_flight::Reading;
use rmm_packet::{Checksum, DataType, Found, Item, Stamp, TICKS_PER_SECOND, Walk, message_offsets};

use crate::Error;
use crate::content::{WORD_LEN, arinc429};

/// The most channels in a flight. Each read goes through all of them.
pub(crate) const MAX_CHANNELS: usize = 4096;
const MAX_SUBCHANNELS: usize = 256;
const SECOND: i64 = TICKS_PER_SECOND as i64;
/// Time packets come each second, so a longer step of the counter is a pause in the recording.
const MAX_STEP: i64 = 10 * SECOND;
/// The room for an analog channel's 256 channel-specific words.
const KEPT_BODY_LEN: usize = 256 * WORD_LEN;
const FLAG_ABSOLUTE_STAMPS: u8 = 0x40;

/// The measurements of the packets of one type on one channel.
pub(crate) struct Measured {
    pub data_type: DataType,
    /// The start of the first packet's body, which has at least the channel-specific word.
    pub first_body: Vec<u8>,
    pub subchannels: BTreeSet<u16>,
    /// The bytes after the channel-specific words, for each second of the recording.
    pub bytes_per_second: f64,
    packets: u64,
    messages: u64,
    bytes: u64,
    last_counter: u64,
    last_bytes: u64,
    /// The ticks from the first packet to the last.
    ticks: u64,
    /// The ticks that the messages of the first packet cover, if their stamps tell.
    first_packet_ticks: Option<u64>,
}

impl Measured {
    fn starting_with(stamp: Stamp, body: &[u8]) -> Self {
        Self {
            data_type: stamp.data_type,
            first_body: body[..body.len().min(KEPT_BODY_LEN)].to_vec(),
            subchannels: BTreeSet::new(),
            bytes_per_second: 0.0,
            packets: 0,
            messages: 0,
            bytes: 0,
            last_counter: stamp.counter,
            last_bytes: 0,
            ticks: 0,
            first_packet_ticks: None,
        }
    }

    pub fn channel_specific_word(&self) -> u32 {
        self.first_body.first_chunk().map_or(0, |&word| u32::from_le_bytes(word))
    }

    /// The mean length of a packet's data.
    pub fn packet_len(&self) -> usize {
        self.bytes.div_ceil(self.packets) as usize
    }

    /// The mean length of a message with its headers. A packet whose messages cannot be told apart counts as one.
    pub fn message_len(&self) -> usize {
        ((self.bytes + self.messages / 2) / self.messages) as usize
    }

    fn add(&mut self, found: &Found<'_>, body: &[u8]) {
        let stamp = found.header.stamp;
        // The frames of PCM and images are found only by a search, and the setup record describes them anyway.
        let is_searched = [DataType::PCM, DataType::IMAGE].contains(&self.data_type);
        let offsets = if is_searched { Vec::new() } else { message_offsets(self.data_type, body).unwrap_or_default() };
        let field = |at: usize| body.get(at..).and_then(<[u8]>::first_chunk).map(|&it| u64::from_le_bytes(it));
        if self.packets == 0
            && found.header.flags & FLAG_ABSOLUTE_STAMPS == 0
            && let [first, .., last] = offsets[..]
            && let Some(ticks) = field(last).zip(field(first)).map(|(last, first)| last.wrapping_sub(first))
            && (1..TICKS_PER_SECOND).contains(&ticks)
        {
            self.first_packet_ticks = Some(ticks + ticks / (offsets.len() as u64 - 1));
        }
        self.add_subchannels(body, &offsets);
        self.packets += 1;
        self.messages += offsets.len().max(1) as u64;
        self.last_bytes = (body.len() - WORD_LEN) as u64;
        self.bytes += self.last_bytes;
        self.ticks = self.ticks.saturating_add(stamp.ticks_since(self.last_counter).max(0).cast_unsigned());
        self.last_counter = stamp.counter;
    }

    fn add_subchannels(&mut self, body: &[u8], offsets: &[usize]) {
        let in_id_word = |at: usize| Some(u16::from_le_bytes(*body.get(at + 2..)?.first_chunk()?) & 0x3FFF);
        match self.data_type {
            _ if self.subchannels.len() >= MAX_SUBCHANNELS => {}
            DataType::ARINC_429 => {
                let words = body[WORD_LEN..].as_chunks::<{ arinc429::ITEM_LEN }>().0;
                self.subchannels.extend(words.iter().map(|word| u16::from(word[3])));
            }
            DataType::UART if offsets.is_empty() => self.subchannels.extend(in_id_word(WORD_LEN)),
            DataType::UART | DataType::MESSAGE => {
                self.subchannels.extend(offsets.iter().filter_map(|at| in_id_word(at + 8)).take(MAX_SUBCHANNELS));
            }
            _ => {}
        }
    }

    /// Works out the rate, in a recording that lasts `recording_ticks`.
    fn finish(&mut self, recording_ticks: u64) {
        let spanned = self.ticks.min(recording_ticks + TICKS_PER_SECOND) as f64;
        let own_ticks = if self.data_type.is_computer_generated() {
            recording_ticks.max(TICKS_PER_SECOND) as f64
        } else if spanned > 0.0 {
            // The span ends where the last packet begins, so that packet's share is added.
            let last_share = self.last_bytes as f64 / (self.bytes - self.last_bytes) as f64;
            spanned * (1.0 + last_share.min(2.0))
        } else {
            self.first_packet_ticks.unwrap_or(TICKS_PER_SECOND / 10) as f64
        };
        // A packet may be written up to a second late (10.6.1.g). A channel that is missing for longer was silent.
        let ticks = own_ticks.max(recording_ticks.saturating_sub(TICKS_PER_SECOND) as f64);
        self.bytes_per_second = self.bytes as f64 * TICKS_PER_SECOND as f64 / ticks;
    }
}

#[derive(Default)]
pub(crate) struct Measurements {
    /// Each channel with the type of its first packet. Channel 0 is here only for user-defined packets.
    pub channels: BTreeMap<u16, Measured>,
    pub index_channel: Option<u16>,
    /// The channels and types of the packets that a generated flight will not have.
    pub left_out: BTreeSet<(u16, u8)>,
    latest_counter: Option<u64>,
    ticks: u64,
}

impl Measurements {
    /// Reads all the `bytes` of a recording. Damaged parts are skipped.
    pub fn of(reading: &mut Reading<'_>, bytes: Range<u64>) -> Result<Self, Error> {
        let mut measurements = Self::default();
        let mut walk = Walk::new(reading, bytes);
        while let Some(item) = walk.next()? {
            if let Item::Packet(found) = item
                && found.checksum != Checksum::Wrong
            {
                measurements.add(&found);
            }
            if measurements.channels.len() + measurements.left_out.len() > MAX_CHANNELS {
                return Err(Error::Setup(format!("it has more than {MAX_CHANNELS} channels")));
            }
        }
        for measured in measurements.channels.values_mut() {
            measured.finish(measurements.ticks);
        }
        Ok(measurements)
    }

    fn add(&mut self, found: &Found<'_>) {
        let stamp = found.header.stamp;
        let body = found.bytes.get(found.header.body_offset() as usize..);
        let Some(body) = body.and_then(|rest| rest.get(..found.header.data_length as usize)) else { return };
        match stamp.data_type {
            // Events are rare by their nature, so a flight without any is like the real one.
            DataType::SETUP_RECORD | DataType::EVENTS => return,
            DataType::INDEX => {
                self.index_channel.get_or_insert(stamp.channel);
                return;
            }
            _ if body.len() <= WORD_LEN => return,
            _ => {}
        }
        if !stamp.data_type.is_computer_generated() {
            self.advance_to(stamp);
        }
        let is_allowed =
            stamp.data_type == DataType::USER_DEFINED || stamp.channel != 0 && !stamp.data_type.is_computer_generated();
        if is_allowed {
            let measured = self.channels.entry(stamp.channel).or_insert_with(|| Measured::starting_with(stamp, body));
            if measured.data_type == stamp.data_type {
                return measured.add(found, body);
            }
        }
        self.left_out.insert((stamp.channel, stamp.data_type.0));
    }

    /// Adds the time up to `stamp` to the recording's length, unless the counter has jumped.
    fn advance_to(&mut self, stamp: Stamp) {
        let step = self.latest_counter.map_or(i64::MAX, |counter| stamp.ticks_since(counter));
        if (0..=MAX_STEP).contains(&step) {
            self.ticks += step.cast_unsigned();
        }
        if !(-MAX_STEP..0).contains(&step) {
            self.latest_counter = Some(stamp.counter);
        }
    }
}
