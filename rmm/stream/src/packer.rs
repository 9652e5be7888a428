//! From packets to datagrams that fit an Ethernet frame.

use rmm_packet::Packet;

use crate::Format;

const MAX_DATAGRAM: usize = 1472;
const SEGMENT: usize = MAX_DATAGRAM - 12;
const RUN: usize = MAX_DATAGRAM - 8;

pub struct Packer {
    format: Format,
    sequence: u32,
    datagram: Vec<u8>,
    /// In Format 3, the bytes that wait for a datagram to fill, and where a packet first begins in them.
    run: Vec<u8>,
    start: Option<usize>,
}

/// The segments of `packet`, each with its offset. They are of one length to within a long word, since irig106lib
/// drops a last segment of under 36 bytes.
fn segments(packet: &[u8]) -> impl Iterator<Item = (&[u8], u32)> {
    let longs = packet.len() as u64 / 4;
    let count = packet.len().div_ceil(SEGMENT) as u64;
    let offset = move |n: u64| 4 * (n * (longs / count) + n.min(longs % count)) as usize;
    (0..count).map(move |n| (&packet[offset(n)..offset(n + 1)], offset(n) as u32))
}

impl Packer {
    pub fn new(format: Format) -> Self {
        Self::starting_at(format, 0)
    }

    pub fn starting_at(format: Format, sequence: u32) -> Self {
        Self { format, sequence, datagram: Vec::new(), run: Vec::new(), start: None }
    }

    /// In Format 3 the packet's end may wait for the next packet, or for [`Self::flush`].
    pub fn push(&mut self, packet: Packet<'_>, send: &mut impl FnMut(&[u8])) {
        let bytes = packet.bytes();
        let stamp = packet.header.stamp;
        let segments = segments(bytes);
        match self.format {
            Format::One if bytes.len() <= MAX_DATAGRAM - 4 => {
                let header = [self.take_number() << 8 | 0x01];
                self.emit(header.map(u32::to_le_bytes), bytes, send);
            }
            Format::One => {
                for (segment, offset) in segments {
                    let channel = u32::from(stamp.sequence) << 16 | u32::from(stamp.channel);
                    let header = [self.take_number() << 8 | 0x11, channel, offset];
                    self.emit(header.map(u32::to_le_bytes), segment, send);
                }
            }
            Format::Two => {
                let first = self.take_number() << 8 | if bytes.len() > SEGMENT { 0x12 } else { 0x02 };
                for (segment, offset) in segments {
                    let size = bytes.len() as u32 / 4;
                    let offset = offset / 4;
                    let header = [first, offset >> 16 << 24 | size, offset << 16 | u32::from(stamp.channel)];
                    self.emit(header.map(u32::to_be_bytes), segment, send);
                }
            }
            Format::Three => {
                self.start.get_or_insert(self.run.len());
                let mut rest = bytes;
                while let Some((fitting, over)) = rest.split_at_checked(RUN - self.run.len()) {
                    self.run.extend_from_slice(fitting);
                    self.flush(send);
                    rest = over;
                }
                self.run.extend_from_slice(rest);
            }
        }
    }

    pub fn flush(&mut self, send: &mut impl FnMut(&[u8])) {
        if self.run.is_empty() {
            return;
        }
        let mut run = std::mem::take(&mut self.run);
        let start = self.start.take().map_or(0, |start| start as u32 + 8);
        let header = [start << 16 | 0x03, self.take_number()];
        self.emit(header.map(u32::to_le_bytes), &run, send);
        run.clear();
        self.run = run;
    }

    fn take_number(&mut self) -> u32 {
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
