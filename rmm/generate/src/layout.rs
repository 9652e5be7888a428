//! Where each packet of a flight lies. This depends on neither the seed nor the start time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;
use std::sync::Arc;

use rmm_packet::{TICKS_PER_SECOND, setup};

use crate::defect::Damage;
use crate::stream::Stream;
use crate::{Error, Flight};

pub(crate) const MAX_SECONDS: u64 = 100 * 86_400;

/// One packet of a flight. Packets stand in the file in the order of these fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PacketId {
    pub time: u64,
    /// The index of its stream.
    pub stream: usize,
    /// Its number in the stream. Packets that a dropout has removed are counted too.
    pub number: u64,
}

#[derive(Debug)]
pub(crate) struct Layout {
    /// The setup record, which is one packet.
    pub setup: Arc<[u8]>,
    /// The first stream is one of time packets.
    pub streams: Vec<Stream>,
    /// The time of the last time packet. All data packets are earlier.
    pub duration: u64,
    pub damage: Damage,
    /// The file's length, if its end is not torn off.
    pub whole_len: u64,
    /// The sum of the lengths of one packet of each stream.
    one_of_each_len: u64,
}

impl Layout {
    pub fn new(setup: Arc<[u8]>, streams: Vec<Stream>, seconds: u64, damage: Damage) -> Result<Self, Error> {
        if !(1..=MAX_SECONDS).contains(&seconds) {
            return Err(Error::Duration);
        }
        let duration = seconds * TICKS_PER_SECOND;
        let most_bytes = |stream: &Stream| u128::from(stream.count_before(duration)) * u128::from(stream.packet_len());
        if streams.iter().map(most_bytes).sum::<u128>() > u128::from(Flight::MAX_SIZE) {
            return Err(Error::TooLarge);
        }
        let one_of_each_len = streams.iter().map(Stream::packet_len).sum();
        let mut layout = Self { setup, streams, duration, damage, whole_len: 0, one_of_each_len };
        layout.whole_len = layout.bytes_before(duration + 1);
        Ok(layout)
    }

    pub fn packet(&self, stream: usize, number: u64) -> PacketId {
        PacketId { time: self.streams[stream].time_of(number), stream, number }
    }

    /// The first time at which `stream` has no more packets.
    fn end_of(&self, stream: &Stream) -> u64 {
        if stream.is_data() { self.duration } else { self.duration + 1 }
    }

    /// The number of packets of `stream` in the file whose time is less than `time`.
    fn undropped_before(&self, stream: &Stream, time: u64) -> u64 {
        let time = time.min(self.end_of(stream));
        let mut count = stream.count_before(time);
        for dropout in self.damage.dropouts_of(stream) {
            count -= stream.count_before(dropout.end.min(time)) - stream.count_before(dropout.start.min(time));
        }
        count
    }

    /// The offset of the first packet whose time is `time` or more.
    fn bytes_before(&self, time: u64) -> u64 {
        let bytes = self.streams.iter().map(|stream| self.undropped_before(stream, time) * stream.packet_len());
        self.setup.len() as u64 + bytes.sum::<u64>()
    }

    /// The number of packets of the stream with index `stream` that stand before `packet` in the file.
    fn count_earlier(&self, stream: usize, packet: PacketId) -> u64 {
        let of_stream = &self.streams[stream];
        let count = self.undropped_before(of_stream, packet.time + u64::from(stream < packet.stream));
        if stream == packet.stream { count + packet.number - of_stream.count_before(packet.time) } else { count }
    }

    pub fn offset_of(&self, packet: PacketId) -> u64 {
        let bytes = |(index, stream): (usize, &Stream)| self.count_earlier(index, packet) * stream.packet_len();
        self.setup.len() as u64 + self.streams.iter().enumerate().map(bytes).sum::<u64>()
    }

    /// The packet's sequence number. The computer-generated types share a channel, and so one count (10.6.1.1.f).
    pub fn sequence_of(&self, packet: PacketId) -> u8 {
        let Stream { channel, data_type, .. } = self.streams[packet.stream];
        if !data_type.is_computer_generated() {
            return packet.number as u8;
        }
        // The setup record is the first packet of channel 0.
        let mut count = u64::from(channel == 0);
        for (index, stream) in self.streams.iter().enumerate() {
            if stream.channel == channel {
                count += self.count_earlier(index, packet);
            }
        }
        count as u8
    }

    /// The first packet of a stream that is in the file and has at least this `number`.
    fn next_undropped(&self, stream: usize, number: u64) -> Option<PacketId> {
        let of_stream = &self.streams[stream];
        let mut packet = self.packet(stream, number);
        for dropout in self.damage.dropouts_of(of_stream) {
            if dropout.contains(&packet.time) {
                packet = self.packet(stream, of_stream.count_before(dropout.end));
            }
        }
        if packet.time < self.end_of(of_stream) { Some(packet) } else { None }
    }

    /// The last data packet in the file.
    pub fn last_data_packet(&self) -> Option<PacketId> {
        let mut last = None;
        for (index, stream) in self.streams.iter().enumerate() {
            let mut count = if stream.is_data() { stream.count_before(self.duration) } else { 0 };
            for dropout in self.damage.dropouts_of(stream).rev() {
                if count > 0 && dropout.contains(&stream.time_of(count - 1)) {
                    count = stream.count_before(dropout.start);
                }
            }
            if count > 0 {
                last = last.max(Some(self.packet(index, count - 1)));
            }
        }
        last
    }

    /// Finds a time whose first packet begins at `offset` or a little before. Returns it with that packet's offset.
    fn time_before(&self, offset: u64) -> (u64, u64) {
        let mut times = 0..self.duration + 1;
        let mut bytes = self.setup.len() as u64..self.whole_len;
        // The bytes grow evenly with the time, to within a packet of each stream, so the first guess is usually the
        // last. Every other step halves the range, which bounds the search where dropouts spoil the guesses.
        let mut is_guess = true;
        while times.end - times.start > 1 && offset.saturating_sub(bytes.start) > 2 * self.one_of_each_len {
            let ticks = times.end - times.start;
            let step = if is_guess {
                let wanted = offset - self.one_of_each_len - bytes.start;
                (u128::from(ticks) * u128::from(wanted) / u128::from(bytes.end - bytes.start)) as u64
            } else {
                ticks / 2
            };
            let time = times.start + step.clamp(1, ticks - 1);
            let found = self.bytes_before(time);
            if found <= offset {
                times.start = time;
                bytes.start = found;
            } else {
                times.end = time;
                bytes.end = found;
            }
            is_guess = !is_guess;
        }
        (times.start, bytes.start)
    }

    /// The packets after the setup record with their places, from the one that holds `offset` to the last.
    pub fn packets_from(&self, offset: u64) -> impl Iterator<Item = (PacketId, Range<u64>)> {
        let (time, mut position) = self.time_before(offset);
        let mut next_packets = BinaryHeap::with_capacity(self.streams.len());
        for (index, stream) in self.streams.iter().enumerate() {
            next_packets.extend(self.next_undropped(index, stream.count_before(time)).map(Reverse));
        }
        let packets = std::iter::from_fn(move || {
            let mut earliest = next_packets.peek_mut()?;
            let Reverse(packet) = *earliest;
            match self.next_undropped(packet.stream, packet.number + 1) {
                Some(next) => *earliest = Reverse(next),
                None => _ = PeekMut::pop(earliest),
            }
            let start = position;
            position += self.streams[packet.stream].packet_len();
            Some((packet, start..position))
        });
        packets.skip_while(move |(_, place)| place.end <= offset)
    }
}

pub(crate) fn setup_packet(text: &[u8]) -> Arc<[u8]> {
    let mut packet = Vec::new();
    // Neither reading a slice nor writing a vector can fail.
    let _ = setup::emit(text, text.len() as u64, &mut packet);
    packet.into()
}
