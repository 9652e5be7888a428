//! The packets of one data type on one channel.

use rmm_packet::{DataType, HEADER_LEN, Header, Stamp, TICKS_PER_SECOND};

use crate::content::Content;
use crate::rate::Rate;

/// The most time that a packet's data may span (10.6.1.d).
const MAX_PACKET_TICKS: u64 = TICKS_PER_SECOND / 10;
/// The most data in a packet of several items. A read of any part of a packet computes all of it, so this is far
/// below the limit of 10.6.1.c.
pub(crate) const MAX_DATA_LEN: usize = 32 << 10;
const CHECKSUM_LEN: usize = 4;
const FLAG_CHECKSUM_32: u8 = 0x03;

/// Packets of one length, each with the same number of items. An item is a message, a frame or a set of samples.
#[derive(Clone, Debug)]
pub(crate) struct Stream {
    pub channel: u16,
    pub data_type: DataType,
    pub content: Content,
    pub rate: Rate,
    pub items_per_packet: u64,
    /// The time of the first packet.
    pub delay: u64,
    pub body_len: usize,
}

impl Stream {
    /// A stream with one item in each packet.
    pub fn new(channel: u16, data_type: DataType, content: Content, rate: Rate) -> Self {
        let body_len = content.body_len(1);
        Self { channel, data_type, content, rate, items_per_packet: 1, delay: 0, body_len }
    }

    /// Puts as many items in each packet as 100 ms and `data_len` bytes allow, and at least one.
    pub fn with_full_packets(self, data_len: usize) -> Self {
        let by_size = data_len.min(MAX_DATA_LEN) as u64 * 8 / self.content.item_bits();
        let most = by_size.min(self.rate.count_within(MAX_PACKET_TICKS)).max(1);
        // A reader could take the filler bits after packed samples for one more sample, so whole words are preferred.
        let group = 16 >> self.content.item_bits().trailing_zeros().min(4);
        let items_per_packet = if most < group { most } else { most / group * group };
        Self { items_per_packet, body_len: self.content.body_len(items_per_packet), ..self }
    }

    pub fn delayed(self, delay: u64) -> Self {
        Self { delay, ..self }
    }

    /// Whether the stream carries an input's data, rather than time or the recorder's own packets.
    pub fn is_data(&self) -> bool {
        self.data_type.is_data()
    }

    pub fn packet_len(&self) -> u64 {
        (HEADER_LEN + self.body_len.next_multiple_of(4) + CHECKSUM_LEN) as u64
    }

    pub fn time_of(&self, packet: u64) -> u64 {
        self.rate.time_of(packet.saturating_mul(self.items_per_packet)).saturating_add(self.delay)
    }

    /// The number of packets whose time is less than `time`.
    pub fn count_before(&self, time: u64) -> u64 {
        let items = self.rate.count_before(time.saturating_sub(self.delay));
        // This spares a division in the streams with the shortest packets.
        if self.items_per_packet == 1 { items } else { items.div_ceil(self.items_per_packet) }
    }

    /// Writes the header, the filler and the data checksum around the body that `packet` already holds.
    pub fn write_header_and_trailer(&self, packet: &mut [u8], sequence: u8, counter: u64) {
        let stamp = Stamp { channel: self.channel, data_type: self.data_type, sequence, counter };
        let packet_length = packet.len() as u32;
        let header = Header { stamp, packet_length, data_length: self.body_len as u32, flags: FLAG_CHECKSUM_32 };
        let (head, rest) = packet.split_at_mut(HEADER_LEN);
        head.copy_from_slice(&header.emit_with_version(self.version()));
        let (summed, checksum) = rest.split_at_mut(rest.len() - CHECKSUM_LEN);
        summed[self.body_len..].fill(0);
        let sum = summed.as_chunks().0.iter().copied().map(u32::from_le_bytes).fold(0, u32::wrapping_add);
        checksum.copy_from_slice(&sum.to_le_bytes());
    }

    /// The data type version, which may not be above that of table 10-7 (10.6.1.1.e).
    fn version(&self) -> u8 {
        match self.data_type.0 {
            0x09 | 0x11 | 0x19..=0x1F | 0x02 | 0x03 | 0x40 | 0x42..=0x47 | 0x49..=0x50 | 0x59..=0x5F | 0x68.. => 3,
            _ => 2,
        }
    }
}
