//! Inserts and removes packets while keeping sequence numbers and the index consistent (10.11.2.2).

use rmm_packet::{DataType, Draft, Packet, Stamp};

use crate::index::Index;

/// A channel's last sequence numbers.
#[derive(Clone, Copy, Default)]
struct SequenceNumbers {
    read: Option<u8>,
    written: Option<u8>,
    /// How many sequence numbers the source has skipped since the last packet that was written.
    missing: u8,
}

/// Copies a source's packets, with insertions and removals. Until the first change the copy is byte for byte. After it,
/// packets are renumbered and the source's index packets are dropped, as their offsets are then wrong. A gap in the
/// source's own sequence numbers is kept, since it shows a loss.
#[derive(Default)]
pub struct Splicer {
    /// The sequence numbers of each channel, indexed by channel ID.
    numbers: Vec<SequenceNumbers>,
    is_altered: bool,
    gaps: u64,
    output_size: u64,
    /// The index being built. `None` for a stream, which has no offsets.
    index: Option<Index>,
    /// The channel for generated index packets, once it is known that an index is wanted.
    index_channel: Option<u16>,
}

impl Splicer {
    /// A splicer that makes an index of its own in place of the source's.
    pub fn for_file() -> Self {
        Self { index: Some(Index::default()), ..Self::default() }
    }

    /// Marks the output as differing from the source, so that the source's index offsets are no longer valid.
    pub fn alter(&mut self) {
        self.is_altered = true;
    }

    /// Notes that the setup record says that there is an index.
    pub fn want_index(&mut self) {
        self.index_channel.get_or_insert(0);
    }

    /// Notes that the source has an index packet on this channel.
    pub fn index_on(&mut self, channel: u16) {
        self.index_channel = Some(channel);
    }

    fn numbers_of(&mut self, channel: u16) -> &mut SequenceNumbers {
        self.numbers.resize(self.numbers.len().max(usize::from(channel) + 1), SequenceNumbers::default());
        &mut self.numbers[usize::from(channel)]
    }

    /// Starts a new source, whose packets continue the output's sequence numbers without a gap.
    pub fn join(&mut self) {
        for it in &mut self.numbers {
            it.read = None;
        }
        self.alter();
    }

    /// Copies the source's next packet to `out`. Returns false if it is an outdated index packet and was dropped.
    pub fn pass(&mut self, packet: Packet<'_>, out: &mut Vec<u8>) -> bool {
        let stamp = packet.header.stamp;
        self.track_sequence(stamp);
        if stamp.data_type == DataType::INDEX {
            self.index_on(stamp.channel);
            if self.is_altered {
                return false;
            }
        }
        let numbers = self.numbers_of(stamp.channel);
        let sequence_step = std::mem::take(&mut numbers.missing).wrapping_add(1);
        self.write(packet, sequence_step, out);
        self.write_index(false, out);
        true
    }

    /// Leaves the source's next packet out.
    pub fn skip(&mut self, stamp: Stamp) {
        self.track_sequence(stamp);
        self.alter();
    }

    /// Tracks the source's sequence numbers. In a file, a gap in them also invalidates the source's offsets.
    fn track_sequence(&mut self, stamp: Stamp) {
        let numbers = self.numbers_of(stamp.channel);
        let missing =
            numbers.read.replace(stamp.sequence).map_or(0, |last| stamp.sequence.wrapping_sub(last).wrapping_sub(1));
        numbers.missing = if numbers.written.is_some() { numbers.missing.wrapping_add(missing) } else { 0 };
        self.gaps += u64::from(missing > 0);
        self.is_altered |= missing > 0 && self.index.is_some();
    }

    /// The count of gaps in the source's sequence numbers.
    pub fn gaps(&self) -> u64 {
        self.gaps
    }

    /// Inserts extra `packets` at the current position.
    pub fn insert(&mut self, packets: &[u8], out: &mut Vec<u8>) {
        for packet in Packet::all(packets) {
            self.write(packet, 1, out);
            self.alter();
        }
    }

    /// Inserts the `setup` record at the start. If `next`, the source's next sequence number on channel 0, is given,
    /// the record is numbered so that the source's packets keep their numbers.
    pub fn begin_with(&mut self, setup: &[u8], next: Option<u8>, out: &mut Vec<u8>) {
        let count = Packet::all(setup).count() as u8;
        self.numbers_of(0).written = match next {
            Some(next) if !setup.is_empty() => Some(next.wrapping_sub(count).wrapping_sub(1)),
            _ => None,
        };
        self.insert(setup, out);
    }

    fn write(&mut self, packet: Packet<'_>, sequence_step: u8, out: &mut Vec<u8>) {
        let stamp = packet.header.stamp;
        let offset = self.output_size;
        let written = &mut self.numbers_of(stamp.channel).written;
        let sequence = *written.insert(written.map_or(stamp.sequence, |last| last.wrapping_add(sequence_step)));
        let mut draft = Draft::of(packet, out);
        if sequence != stamp.sequence {
            draft.set_sequence(sequence);
        }
        if let Some(index) = &mut self.index {
            index.queue_entry(stamp, offset);
        }
        self.output_size += packet.bytes().len() as u64;
    }

    fn write_index(&mut self, is_end: bool, out: &mut Vec<u8>) {
        while self.is_altered
            && let Some(channel) = self.index_channel
            && let Some(index) = &mut self.index
            && let Some((counter, body)) = index.next_packet(self.output_size, is_end)
        {
            let mut packet = Vec::new();
            Stamp { channel, data_type: DataType::INDEX, sequence: 0, counter }.emit_packet(&body, &mut packet);
            self.insert(&packet, out);
        }
    }

    pub fn finish(&mut self, out: &mut Vec<u8>) {
        self.write_index(true, out);
    }
}
