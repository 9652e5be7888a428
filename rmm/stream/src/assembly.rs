//! Putting one source's pieces together, once they are in order.

use rmm_packet::{HEADER_LEN, Header, Packet};

use crate::wire::{Content, Start};
use crate::{Framer, MAX_PACKET, Sink};

/// The most channels whose segments may be interleaved.
const MAX_PARTS: usize = 32;

/// A packet that comes in segments.
struct PartialPacket {
    channel: u16,
    tag: u32,
    /// The bytes so far, or `None` once the packet has a hole. Its other segments are then ignored.
    bytes: Option<Vec<u8>>,
}

#[derive(Default)]
pub(crate) struct Assembly {
    parts: Vec<PartialPacket>,
    run: Framer,
    /// Whether the run is known to go on with a packet's first or next byte.
    is_in_step: bool,
    /// Whether a sender of Format 3 says where its packets begin, as table 10-4 asks. One that does not is known by
    /// the offset 0 on a datagram that begins with a packet.
    pub gives_offsets: Option<bool>,
}

impl PartialPacket {
    fn discard(&mut self, sink: &mut Sink<'_>) {
        if self.bytes.take().is_some() {
            sink.counts.dropped += 1;
        }
    }
}

impl Assembly {
    pub fn held(&self) -> usize {
        self.run.held() + self.parts.iter().flat_map(|part| &part.bytes).map(Vec::len).sum::<usize>()
    }

    /// Something is missing before the next piece. Segments say for themselves whether they follow on,
    /// unless so much is missing that their 8-bit tag may have come round.
    pub fn note_gap(&mut self, missing: u32, sink: &mut Sink<'_>) {
        self.run.break_off(sink);
        self.is_in_step = false;
        if missing > u8::MAX.into() {
            for mut part in self.parts.drain(..) {
                part.discard(sink);
            }
        }
    }

    pub fn take(&mut self, content: Content, bytes: &[u8], sink: &mut Sink<'_>) {
        let is_between_packets = self.gives_offsets.is_none() && self.run.held() == 0;
        let begins_with_header = || bytes.first_chunk().is_some_and(|it| Header::parse(it).is_ok());
        self.gives_offsets = match content {
            Content::Run(Start::At(_)) => Some(true),
            Content::Run(Start::Nowhere) if is_between_packets && begins_with_header() => Some(false),
            _ => self.gives_offsets,
        };
        match content {
            Content::Whole => {
                let mut length = 0;
                for packet in Packet::all(bytes) {
                    length += packet.bytes().len();
                    sink.deliver(packet);
                }
                sink.counts.dropped += u64::from(length < bytes.len());
            }
            Content::Segment { channel, tag, offset } => self.take_segment(channel, tag, offset as usize, bytes, sink),
            Content::Run(Start::Nowhere) if !self.is_in_step && self.gives_offsets != Some(false) => {}
            Content::Run(Start::Nowhere | Start::Unknown) => {
                self.is_in_step = true;
                self.run.feed(bytes, sink);
            }
            Content::Run(Start::At(start)) => {
                let (tail, rest) = bytes.split_at(start);
                if self.is_in_step && self.run.is_finished_by(tail) {
                    self.run.feed(tail, sink);
                } else {
                    self.run.break_off(sink);
                }
                self.is_in_step = true;
                self.run.feed(rest, sink);
            }
        }
    }

    fn take_segment(&mut self, channel: u16, tag: u32, offset: usize, bytes: &[u8], sink: &mut Sink<'_>) {
        let old = self.parts.iter().position(|part| part.channel == channel).map(|at| self.parts.remove(at));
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
            Some(so_far) if so_far.len() == offset => so_far.extend_from_slice(bytes),
            _ => part.discard(sink),
        }
        if let Some(so_far) = &part.bytes {
            if let Some(packet) = Packet::first(so_far) {
                return sink.deliver(packet);
            }
            if let Some(header) = so_far.first_chunk::<HEADER_LEN>()
                && !Header::parse(header).is_ok_and(|it| it.packet_length as usize <= MAX_PACKET)
            {
                part.discard(sink);
            }
        }
        if self.parts.len() == MAX_PARTS {
            self.parts.remove(0).discard(sink);
        }
        self.parts.push(part);
    }
}
