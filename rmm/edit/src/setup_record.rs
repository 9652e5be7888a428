//! A setup record, which may be several packets (10.6.7.2).

use std::io::{self, Read};
use std::sync::Arc;

use rmm_packet::{Attributes, Packet, setup, tmats};

/// The most bytes of a setup record that are kept.
pub const MAX_SETUP: usize = 16 << 20;
/// The most text in a generated setup packet, chosen so that the packet fits any stream.
const MAX_TEXT_PER_PACKET: u32 = 8 << 20;

/// Collects the latest setup record in a sequence of packets. Clones share the packet bytes.
#[derive(Clone, Default)]
pub struct SetupRecord {
    /// The record's packets. Empty if there is no record, or it is too large.
    packets: Arc<Vec<u8>>,
    size: u64,
    has_edition: bool,
    /// The sequence number of a packet that would continue the record.
    next_sequence: Option<u8>,
}

fn text_of(packet: Packet<'_>) -> &[u8] {
    setup::text_in(&packet.header, packet.bytes(), 0)
}

impl SetupRecord {
    /// Builds a setup record from `length` bytes of TMATS text. No size limit applies.
    pub fn of_text(text: impl Read, length: u64) -> io::Result<Self> {
        let mut packets = Vec::new();
        setup::emit_within(MAX_TEXT_PER_PACKET, text, length, &mut packets)?;
        Ok(Self { size: packets.len() as u64, packets: Arc::new(packets), ..Self::default() })
    }

    /// Whether `packet` is a further part of this record.
    pub fn is_continued_by(&self, packet: Packet<'_>) -> bool {
        packet.is_setup()
            && self.next_sequence == Some(packet.header.stamp.sequence)
            && !tmats::begins_another_record(text_of(packet), self.has_edition)
    }

    /// Processes a packet of any type. Returns true if it is not a setup packet and has ended an open record.
    pub fn take(&mut self, packet: Packet<'_>) -> bool {
        if !packet.is_setup() {
            return self.end();
        }
        if !self.is_continued_by(packet) {
            *self = Self::default();
        }
        self.size += packet.bytes().len() as u64;
        self.has_edition |= tmats::has_edition(text_of(packet));
        self.next_sequence = Some(packet.header.stamp.sequence.wrapping_add(1));
        match self.too_large() {
            None => Arc::make_mut(&mut self.packets).extend_from_slice(packet.bytes()),
            Some(_) => self.packets = Arc::default(),
        }
        false
    }

    /// Ends the record, so that no later packet continues it. Returns whether it was still open.
    pub fn end(&mut self) -> bool {
        self.next_sequence.take().is_some()
    }

    /// The record's size, if it was discarded as too large.
    pub fn too_large(&self) -> Option<u64> {
        if self.size > MAX_SETUP.max(self.packets.len()) as u64 { Some(self.size) } else { None }
    }

    pub fn packets(&self) -> &[u8] {
        &self.packets
    }

    /// The record's text, without the NULs that writers pad it with.
    pub fn text(&self) -> Vec<u8> {
        Packet::all(&self.packets).flat_map(text_of).copied().filter(|&byte| byte != 0).take(MAX_SETUP).collect()
    }

    /// Rebuilds the record with a new `text`, keeping its counter, first sequence number and channel-specific word.
    pub(crate) fn with_text(&self, text: &[u8]) -> Vec<u8> {
        let Some(first) = Packet::first(&self.packets) else { return Vec::new() };
        let mut packets = Vec::new();
        let word = first.body().first_chunk().unwrap_or(&[0; 4]);
        for part in text.chunks(MAX_TEXT_PER_PACKET as usize) {
            first.header.stamp.emit_packet(&[word, part].concat(), &mut packets);
        }
        packets
    }

    pub fn attributes(&self) -> Attributes {
        Attributes::parse(&self.text())
    }
}
