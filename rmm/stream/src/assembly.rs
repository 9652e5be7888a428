//! Putting one source's pieces together, once they are in order.

use rmm_packet::{HEADER_LEN, Header, Packet};

use crate::wire::{Content, Start};
use crate::{Framer, MAX_PACKET, Sink};

/// Channels whose segments may be interleaved.
const MAX_PARTS: usize = 32;

/// A packet that comes in segments.
struct Part {
    channel: u16,
    tag: u32,
    /// `None` once it has a hole: its other segments are ignored.
    bytes: Option<Vec<u8>>,
}

#[derive(Default)]
pub(crate) struct Assembly {
    parts: Vec<Part>,
    run: Framer,
    /// The run is known to go on with a packet's first or next byte.
    is_in_step: bool,
    /// Whether a sender of Format 3 says where its packets begin, as table 10-4 asks. One that does not is known by
    /// the offset 0 on a datagram that begins with a packet.
    pub gives_offsets: Option<bool>,
}

impl Part {
    fn spoil(&mut self, sink: &mut Sink<'_>) {
        sink.counts.dropped += u64::from(self.bytes.take().is_some());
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
                part.spoil(sink);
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
                for mut old in old {
                    old.spoil(sink);
                }
                Part { channel, tag, bytes: Some(Vec::new()) }
            }
        };
        match part.bytes.as_mut().filter(|so_far| so_far.len() == offset) {
            Some(so_far) => so_far.extend_from_slice(bytes),
            None => part.spoil(sink),
        }
        if let Some(so_far) = &part.bytes {
            if let Some(packet) = Packet::first(so_far) {
                return sink.deliver(packet);
            }
            let header = so_far.first_chunk::<HEADER_LEN>().map(Header::parse);
            if header.is_some_and(|header| header.map_or(true, |it| it.packet_length as usize > MAX_PACKET)) {
                part.spoil(sink);
            }
        }
        if self.parts.len() == MAX_PARTS {
            self.parts.remove(0).spoil(sink);
        }
        self.parts.push(part);
    }
}
