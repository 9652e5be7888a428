//! Packs packets into datagrams that fit an Ethernet frame.

use rmm_packet::Packet;

use crate::Format;

const MAX_DATAGRAM: usize = 1472;
const MAX_SEGMENT: usize = MAX_DATAGRAM - 12;
const MAX_FORMAT_3_PAYLOAD: usize = MAX_DATAGRAM - 8;

/// Packs packets into the datagrams of one UDP transfer format, and numbers the datagrams.
pub struct Packer {
    format: Format,
    sequence: u32,
    datagram: Vec<u8>,
    /// In Format 3, the bytes of the datagram that is being filled.
    pending: Vec<u8>,
    /// The offset in `pending` at which the first packet begins.
    first_packet_offset: Option<usize>,
}

/// Splits `packet` into segments, each with its offset. Their lengths differ by at most four bytes, since irig106lib
/// drops a last segment of under 36 bytes.
fn segments(packet: &[u8]) -> impl Iterator<Item = (&[u8], u32)> {
    let words = packet.len() as u64 / 4;
    let count = packet.len().div_ceil(MAX_SEGMENT) as u64;
    let offset = move |n: u64| 4 * (n * (words / count) + n.min(words % count)) as usize;
    (0..count).map(move |n| (&packet[offset(n)..offset(n + 1)], offset(n) as u32))
}

impl Packer {
    pub fn new(format: Format) -> Self {
        Self::starting_at(format, 0)
    }

    pub fn starting_at(format: Format, sequence: u32) -> Self {
        Self { format, sequence, datagram: Vec::new(), pending: Vec::new(), first_packet_offset: None }
    }

    /// Packs `packet` into datagrams, and passes them to `send`. In Format 3 the packet's end may be held until the
    /// next packet or [`Self::flush`].
    pub fn push(&mut self, packet: Packet<'_>, send: &mut impl FnMut(&[u8])) {
        let bytes = packet.bytes();
        let stamp = packet.header.stamp;
        let segments = segments(bytes);
        match self.format {
            Format::One if bytes.len() <= MAX_DATAGRAM - 4 => {
                let header = [self.next_sequence() << 8 | 0x01];
                self.emit(header.map(u32::to_le_bytes), bytes, send);
            }
            Format::One => {
                for (segment, offset) in segments {
                    let channel = u32::from(stamp.sequence) << 16 | u32::from(stamp.channel);
                    let header = [self.next_sequence() << 8 | 0x11, channel, offset];
                    self.emit(header.map(u32::to_le_bytes), segment, send);
                }
            }
            Format::Two => {
                let first = self.next_sequence() << 8 | if bytes.len() > MAX_SEGMENT { 0x12 } else { 0x02 };
                for (segment, offset) in segments {
                    let size = bytes.len() as u32 / 4;
                    let offset = offset / 4;
                    let header = [first, offset >> 16 << 24 | size, offset << 16 | u32::from(stamp.channel)];
                    self.emit(header.map(u32::to_be_bytes), segment, send);
                }
            }
            Format::Three => {
                self.first_packet_offset.get_or_insert(self.pending.len());
                let mut rest = bytes;
                while let Some((fitting, remainder)) = rest.split_at_checked(MAX_FORMAT_3_PAYLOAD - self.pending.len())
                {
                    self.pending.extend_from_slice(fitting);
                    self.flush(send);
                    rest = remainder;
                }
                self.pending.extend_from_slice(rest);
            }
        }
    }

    pub fn flush(&mut self, send: &mut impl FnMut(&[u8])) {
        if self.pending.is_empty() {
            return;
        }
        let mut pending = std::mem::take(&mut self.pending);
        let start = self.first_packet_offset.take().map_or(0, |start| start as u32 + 8);
        let header = [start << 16 | 0x03, self.next_sequence()];
        self.emit(header.map(u32::to_le_bytes), &pending, send);
        pending.clear();
        self.pending = pending;
    }

    fn next_sequence(&mut self) -> u32 {
        let number = self.sequence;
        self.sequence = number.wrapping_add(1);
        number
    }

    fn emit<const N: usize>(&mut self, header: [[u8; 4]; N], bytes: &[u8], send: &mut impl FnMut(&[u8])) {
        self.datagram.clear();
        self.datagram.extend_from_slice(header.as_flattened());
        self.datagram.extend_from_slice(bytes);
        send(&self.datagram);
    }
}
