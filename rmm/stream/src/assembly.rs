//! Reassembles packets from one source's datagram payloads, which must already be in order.

use rmm_packet::{HEADER_LEN, Header, Packet};

use crate::wire::{PacketStart, PayloadKind};
use crate::{Framer, MAX_PACKET, Sink};

/// The most channels whose segments may be interleaved.
const MAX_PARTIAL_PACKETS: usize = 32;

/// A packet that comes in segments.
struct PartialPacket {
    channel: u16,
    tag: u32,
    /// The bytes so far, or `None` once the packet has a hole. Its other segments are then ignored.
    bytes: Option<Vec<u8>>,
}

#[derive(Default)]
pub(crate) struct PacketAssembler {
    partial_packets: Vec<PartialPacket>,
    framer: Framer,
    /// Whether the Format 3 byte stream is in sync: its next byte starts a packet or continues the buffered one.
    is_in_sync: bool,
    /// Whether a Format 3 sender gives the offset where a packet begins, as table 10-4 asks. A sender that does not is
    /// detected by an offset of 0 on a datagram that begins with a packet.
    pub gives_offsets: Option<bool>,
}

impl PartialPacket {
    fn discard(&mut self, sink: &mut Sink<'_>) {
        if self.bytes.take().is_some() {
            sink.counts.dropped += 1;
        }
    }
}

impl PacketAssembler {
    /// The bytes buffered in incomplete packets.
    pub fn held(&self) -> usize {
        self.framer.held() + self.partial_packets.iter().flat_map(|part| &part.bytes).map(Vec::len).sum::<usize>()
    }

    /// Handles a gap of `missing` sequence numbers before the next piece. Segments carry their own offsets, so partial
    /// packets are kept unless the gap is so long that their 8-bit tag may have wrapped.
    pub fn note_gap(&mut self, missing: u32, sink: &mut Sink<'_>) {
        self.framer.break_off(sink);
        self.is_in_sync = false;
        if missing > u8::MAX.into() {
            for mut part in self.partial_packets.drain(..) {
                part.discard(sink);
            }
        }
    }

    /// Adds a piece's `bytes`, and delivers the packets that they complete.
    pub fn take(&mut self, content: PayloadKind, bytes: &[u8], sink: &mut Sink<'_>) {
        let is_between_packets = self.gives_offsets.is_none() && self.framer.held() == 0;
        let begins_with_header = || bytes.first_chunk().is_some_and(|it| Header::parse(it).is_ok());
        self.gives_offsets = match content {
            PayloadKind::ByteStream(PacketStart::At(_)) => Some(true),
            PayloadKind::ByteStream(PacketStart::Nowhere) if is_between_packets && begins_with_header() => Some(false),
            _ => self.gives_offsets,
        };
        match content {
            PayloadKind::WholePackets => {
                let mut length = 0;
                for packet in Packet::all(bytes) {
                    length += packet.bytes().len();
                    sink.deliver(packet);
                }
                sink.counts.dropped += u64::from(length < bytes.len());
            }
            PayloadKind::Segment { channel, tag, offset } => {
                self.add_segment(channel, tag, offset as usize, bytes, sink)
            }
            PayloadKind::ByteStream(PacketStart::Nowhere) if !self.is_in_sync && self.gives_offsets != Some(false) => {}
            PayloadKind::ByteStream(PacketStart::Nowhere | PacketStart::Unknown) => {
                self.is_in_sync = true;
                self.framer.feed(bytes, sink);
            }
            PayloadKind::ByteStream(PacketStart::At(start)) => {
                let (tail, rest) = bytes.split_at(start);
                if self.is_in_sync && self.framer.is_finished_by(tail) {
                    self.framer.feed(tail, sink);
                } else {
                    self.framer.break_off(sink);
                }
                self.is_in_sync = true;
                self.framer.feed(rest, sink);
            }
        }
    }

    fn add_segment(&mut self, channel: u16, tag: u32, offset: usize, bytes: &[u8], sink: &mut Sink<'_>) {
        let old = self
            .partial_packets
            .iter()
            .position(|part| part.channel == channel)
            .map(|at| self.partial_packets.remove(at));
        let mut part = match old {
            Some(part) if part.tag == tag && offset > 0 => part,
            old => {
                if let Some(mut old) = old {
                    old.discard(sink);
                }
                PartialPacket { channel, tag, bytes: Some(Vec::new()) }
            }
        };
        match &mut part.bytes {
            Some(received) if received.len() == offset => received.extend_from_slice(bytes),
            _ => part.discard(sink),
        }
        if let Some(received) = &part.bytes {
            if let Some(packet) = Packet::first(received) {
                return sink.deliver(packet);
            }
            if let Some(header) = received.first_chunk::<HEADER_LEN>()
                && !Header::parse(header).is_ok_and(|it| it.packet_length as usize <= MAX_PACKET)
            {
                part.discard(sink);
            }
        }
        if self.partial_packets.len() == MAX_PARTIAL_PACKETS {
            self.partial_packets.remove(0).discard(sink);
        }
        self.partial_packets.push(part);
    }
}
