//! A generated recording, and the computing of its bytes.

use std::sync::Arc;

use jiff::SignedDuration;
use jiff::civil::DateTime;
use rmm_media::ComputedBytes;
use rmm_packet::{HEADER_LEN, duration_of};

use crate::content::{Content, Items, time};
use crate::data::ChannelData;
use crate::layout::{Layout, PacketId};
use crate::{Error, index};

/// A recording whose bytes are computed when they are read. It holds no state that a read changes.
#[derive(Clone, Debug)]
pub struct Flight {
    layout: Arc<Layout>,
    seed: u64,
    start: DateTime,
    len: u64,
    /// The time of the last packet, by the counter.
    last_time: u64,
}

impl Flight {
    /// The start of a flight for which the user gives none. It is fixed, so that the same command gives the same bytes.
    pub const DEFAULT_START: DateTime = jiff::civil::datetime(2024, 5, 14, 9, 30, 0, 0);
    /// The least size that [`Self::of_size`] takes.
    pub const MIN_SIZE: u64 = 1024;
    pub const MAX_SIZE: u64 = 1 << 50;

    /// Time packets hold hundredths of a second, so `start` is rounded down to those.
    pub(crate) fn new(layout: Arc<Layout>, seed: u64, start: DateTime) -> Result<Self, Error> {
        let start = start.saturating_sub(SignedDuration::from_nanos((start.subsec_nanosecond() % 10_000_000).into()));
        let mut flight = Self { seed, start, len: layout.whole_len, last_time: layout.duration, layout };
        let layout = &flight.layout;
        if layout.damage.has_torn_end
            && let Some(packet) = layout.last_data_packet()
        {
            let data_len = layout.streams[packet.stream].packet_len() - HEADER_LEN as u64;
            flight.len = layout.offset_of(packet) + HEADER_LEN as u64 + data_len / 2;
            flight.last_time = packet.time;
        }
        let around_jumps = layout.damage.time_jumps.iter().flat_map(|jump| [jump.at - 1, jump.at]);
        for time in around_jumps.chain([0, layout.duration]) {
            if !(1..=3999).contains(&flight.clock_at(time).year()) {
                return Err(Error::Time);
            }
        }
        Ok(flight)
    }

    /// The same flight with other data and times.
    pub fn again(&self, seed: u64, start: DateTime) -> Result<Self, Error> {
        Self::new(self.layout.clone(), seed, start)
    }

    /// The size of the recording in bytes.
    #[allow(clippy::len_without_is_empty, reason = "a flight is never empty")]
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The time of the first time packet.
    pub fn start(&self) -> DateTime {
        self.start
    }

    /// The time of the last packet.
    pub fn end(&self) -> DateTime {
        self.clock_at(self.last_time)
    }

    /// What the recorder's clock shows when its counter is `time`.
    fn clock_at(&self, time: u64) -> DateTime {
        let jumps = self.layout.damage.time_jumps.iter().filter(|jump| jump.at <= time);
        let elapsed = jumps.fold(duration_of(time.cast_signed()), |sum, jump| sum.saturating_add(jump.by));
        self.start.saturating_add(elapsed)
    }

    /// Fills `buffer` with the bytes from `offset` on. Bytes past the end of the flight are zeros.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) {
        let inside = self.len.saturating_sub(offset).min(buffer.len() as u64);
        let (buffer, past_end) = buffer.split_at_mut(inside as usize);
        past_end.fill(0);
        if buffer.is_empty() {
            return;
        }
        let end = offset + inside;
        copy_overlap(&self.layout.setup, 0, buffer, offset);
        let mut cut_packet = Vec::new();
        for (packet, place) in self.layout.packets_from(offset) {
            if place.start >= end {
                break;
            }
            if offset <= place.start && place.end <= end {
                self.write_packet(packet, &mut buffer[(place.start - offset) as usize..(place.end - offset) as usize]);
            } else {
                cut_packet.resize((place.end - place.start) as usize, 0);
                self.write_packet(packet, &mut cut_packet);
                copy_overlap(&cut_packet, place.start, buffer, offset);
            }
        }
    }

    /// Writes every one of a packet's `bytes`.
    fn write_packet(&self, packet: PacketId, bytes: &mut [u8]) {
        let layout = &*self.layout;
        let stream = &layout.streams[packet.stream];
        let body = &mut bytes[HEADER_LEN..][..stream.body_len];
        let items = Items {
            data: ChannelData::new(self.seed, stream.channel),
            rate: stream.rate,
            delay: stream.delay,
            first: packet.number * stream.items_per_packet,
            count: stream.items_per_packet,
            duration: layout.duration,
        };
        match &stream.content {
            Content::Time(format) => time::write(*format, self.clock_at(packet.time), body),
            Content::Index(kind) => index::write(*kind, layout, packet, body),
            Content::Messages(messages) => messages.write(items, body),
            Content::Pcm(pcm) => pcm.write(items, body),
            Content::Analog(analog) => analog.write(items, body),
            Content::Arinc429(arinc429) => arinc429.write(items, body),
            Content::Video(video) => video.write(items, body),
        }
        stream.frame(bytes, layout.sequence_of(packet), packet.time);
        layout.damage.spoil_checksums(stream, packet.time, bytes);
    }
}

/// Copies the bytes that `source` and `target` share. Each is given with its offset in the file.
fn copy_overlap(source: &[u8], source_offset: u64, target: &mut [u8], target_offset: u64) {
    let start = source_offset.max(target_offset);
    let end = (source_offset + source.len() as u64).min(target_offset + target.len() as u64);
    if start < end {
        let part = &source[(start - source_offset) as usize..(end - source_offset) as usize];
        target[(start - target_offset) as usize..][..part.len()].copy_from_slice(part);
    }
}

impl ComputedBytes for Flight {
    fn read_at(&self, buffer: &mut [u8], offset: u64) {
        self.read_at(buffer, offset);
    }
}
