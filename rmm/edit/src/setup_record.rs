//! A setup record, which may be several packets (10.6.7.2).

use std::io::{self, Read};
use std::sync::Arc;

use memchr::memmem;
use rmm_packet::{Attributes, Packet, setup, tmats};

/// The most bytes of a setup record that are kept.
pub const MAX_SETUP: usize = 16 << 20;
/// The most text in a setup packet that we make, so that any stream takes it.
const MAX_PART: u32 = 8 << 20;
/// A record gives its edition once, and near its start.
const EDITION: &[u8] = b"G\\106:";

/// The last setup record among the packets that it has been shown. A clone shares its bytes.
#[derive(Clone, Default)]
pub struct SetupRecord {
    /// These are empty if there is no record, or it is too large.
    packets: Arc<Vec<u8>>,
    size: u64,
    has_edition: bool,
    /// The sequence number of a packet that would continue it.
    next: Option<u8>,
}

fn text_of(packet: Packet<'_>) -> &[u8] {
    setup::text_in(&packet.header, packet.bytes(), 0)
}

impl SetupRecord {
    /// Makes one of `length` bytes of TMATS text, however many those are.
    pub fn of_text(text: impl Read, length: u64) -> io::Result<Self> {
        let mut packets = Vec::new();
        setup::emit_within(MAX_PART, text, length, &mut packets)?;
        Ok(Self { size: packets.len() as u64, packets: Arc::new(packets), ..Self::default() })
    }

    /// Whether `packet` is a further part of this record. Two records may follow each other at once, and then only
    /// their text tells them apart.
    pub fn is_continued_by(&self, packet: Packet<'_>) -> bool {
        let text = text_of(packet);
        let is_another = || {
            let has_declaration = tmats::is_xml(text) && memmem::find(&text[..text.len().min(64)], b"<?xml").is_some();
            has_declaration || (self.has_edition && memmem::find(text, EDITION).is_some())
        };
        packet.is_setup() && self.next == Some(packet.header.stamp.sequence) && !is_another()
    }

    /// Takes any packet. Says whether the record was still open, and this has ended it.
    pub fn take(&mut self, packet: Packet<'_>) -> bool {
        if !packet.is_setup() {
            return self.end();
        }
        if !self.is_continued_by(packet) {
            *self = Self::default();
        }
        self.size += packet.bytes().len() as u64;
        self.has_edition |= memmem::find(text_of(packet), EDITION).is_some();
        self.next = Some(packet.header.stamp.sequence.wrapping_add(1));
        match self.too_large() {
            None => Arc::make_mut(&mut self.packets).extend_from_slice(packet.bytes()),
            Some(_) => self.packets = Arc::default(),
        }
        false
    }

    /// Ends the record, so that no later packet continues it. Says whether it was still open.
    pub fn end(&mut self) -> bool {
        self.next.take().is_some()
    }

    /// Its size, if that is why it has not been kept.
    pub fn too_large(&self) -> Option<u64> {
        if self.size > MAX_SETUP.max(self.packets.len()) as u64 { Some(self.size) } else { None }
    }

    pub fn packets(&self) -> &[u8] {
        &self.packets
    }

    /// Its text, without the NULs that writers pad it with.
    pub fn text(&self) -> Vec<u8> {
        Packet::all(&self.packets).flat_map(text_of).copied().filter(|&byte| byte != 0).take(MAX_SETUP).collect()
    }

    /// Its packets with another `text`, and its own counter, first number and channel-specific word.
    pub(crate) fn with_text(&self, text: &[u8]) -> Vec<u8> {
        let Some(first) = Packet::first(&self.packets) else { return Vec::new() };
        let mut packets = Vec::new();
        let word = first.body().first_chunk().unwrap_or(&[0; 4]);
        for part in text.chunks(MAX_PART as usize) {
            first.header.stamp.emit_packet(&[word, part].concat(), &mut packets);
        }
        packets
    }

    pub fn attributes(&self) -> Attributes {
        Attributes::parse(&self.text())
    }
}
