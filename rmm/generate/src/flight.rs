//! A generated recording, and the computing of its bytes.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::{Arc, Weak};

use jiff::SignedDuration;
use jiff::civil::DateTime;
use rmm_media::ComputedBytes;
use rmm_packet::{HEADER_LEN, duration_of};

use crate::content::{Content, Items, time};
use crate::data::ChannelData;
use crate::layout::{Layout, PacketId};
use crate::{Error, index};

/// A recording whose bytes are computed when they are read. Any number of threads may read it at once.
#[derive(Clone, Debug)]
pub struct Flight {
    layout: Arc<Layout>,
    seed: u64,
    start: DateTime,
    len: u64,
    /// The time of the last packet, by the counter.
    last_time: u64,
}

thread_local! {
    /// The last packet that this thread has read only a part of. A sequential read begins with the rest of it. It is
    /// kept for each thread, and not for each flight, so that a cartridge of many flights takes no more memory.
    static CUT_PACKET: RefCell<CutPacket> = RefCell::default();
}

/// A computed packet, with the layout, the seed and the start that identify its flight.
#[derive(Default)]
struct CutPacket {
    layout: Weak<Layout>,
    seed: u64,
    start: DateTime,
    place: Range<u64>,
    bytes: Vec<u8>,
}

impl CutPacket {
    fn is_of(&self, flight: &Flight) -> bool {
        self.layout.as_ptr() == Arc::as_ptr(&flight.layout) && self.seed == flight.seed && self.start == flight.start
    }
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
        copy_overlap(&self.layout.setup, 0, buffer, offset);
        CUT_PACKET.with_borrow_mut(|cut_packet| self.read_packets(buffer, offset, cut_packet));
    }

    /// Fills the part of `buffer` that follows the setup record. The buffer ends inside the flight.
    fn read_packets(&self, buffer: &mut [u8], offset: u64, cut_packet: &mut CutPacket) {
        let end = offset + buffer.len() as u64;
        let mut position = offset;
        if cut_packet.is_of(self) && cut_packet.place.contains(&offset) {
            copy_overlap(&cut_packet.bytes, cut_packet.place.start, buffer, offset);
            position = cut_packet.place.end;
        }
        if position >= end {
            return;
        }
        for (packet, place) in self.layout.packets_from(position) {
            if place.start >= end {
                break;
            }
            if offset <= place.start && place.end <= end {
                self.write_packet(packet, &mut buffer[(place.start - offset) as usize..(place.end - offset) as usize]);
            } else {
                let mut bytes = std::mem::take(cut_packet).bytes;
                bytes.resize((place.end - place.start) as usize, 0);
                self.write_packet(packet, &mut bytes);
                copy_overlap(&bytes, place.start, buffer, offset);
                let layout = Arc::downgrade(&self.layout);
                *cut_packet = CutPacket { layout, seed: self.seed, start: self.start, place, bytes };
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
        stream.write_header_and_trailer(bytes, layout.sequence_of(packet), packet.time);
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
