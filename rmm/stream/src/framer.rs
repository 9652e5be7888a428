//! Finding whole packets in a run of bytes.

use rmm_packet::{HEADER_LEN, Header, Packet};

use crate::wire::SYNC;
use crate::{MAX_PACKET, Sink};

const KEPT_CAPACITY: usize = 1 << 20;

/// Bytes that are no packet are passed over, up to the next sound header.
#[derive(Default)]
pub struct Framer {
    bytes: Vec<u8>,
    /// Where the bytes that have not been handed out begin.
    start: usize,
    is_searching: bool,
    dropped: u64,
    /// The length of a setup packet that was passed over for its size.
    pub(crate) too_large: Option<u32>,
}

impl Framer {
    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        if self.bytes.is_empty() {
            self.bytes.shrink_to(KEPT_CAPACITY);
        }
        self.bytes.extend_from_slice(bytes);
    }

    /// The next packet, which stays the next until [`Self::advance`].
    pub fn peek(&mut self) -> Option<Packet<'_>> {
        loop {
            let rest = &self.bytes[self.start..];
            match Header::parse(rest.first_chunk::<HEADER_LEN>()?).map(|it| it.packet_length) {
                Ok(length) if length as usize <= MAX_PACKET => {
                    self.is_searching = false;
                    return Packet::first(&self.bytes[self.start..]);
                }
                length => self.too_large = self.too_large.or(length.ok()),
            }
            if !self.is_searching {
                self.is_searching = true;
                self.dropped += 1;
            }
            self.start += 1 + memchr::memchr(SYNC[0], &rest[1..]).unwrap_or(rest.len() - 1);
        }
    }

    pub fn advance(&mut self) {
        self.start += self.peek().map_or(0, |packet| packet.bytes().len());
    }

    /// Takes `bytes`, and hands on every packet that they complete.
    pub fn feed(&mut self, bytes: &[u8], sink: &mut Sink<'_>) {
        self.extend(bytes);
        while let Some(packet) = self.peek() {
            let length = packet.bytes().len();
            sink.deliver(packet);
            self.start += length;
        }
        sink.counts.dropped += std::mem::take(&mut self.dropped);
    }

    /// What comes next does not continue what came before, so an unfinished packet is dropped.
    pub fn break_off(&mut self, sink: &mut Sink<'_>) {
        sink.counts.dropped += u64::from(self.held() > 0 && !self.is_searching);
        *self = Self { is_searching: true, ..Self::default() };
    }

    pub fn held(&self) -> usize {
        self.bytes.len() - self.start
    }

    /// Whether `bytes` would just finish the packet that is held, or there is none and they are empty.
    pub(crate) fn is_finished_by(&self, bytes: &[u8]) -> bool {
        let held = &self.bytes[self.start..];
        let header: Vec<u8> = held.iter().chain(bytes).take(HEADER_LEN).copied().collect();
        let length =
            header.first_chunk().and_then(|header| Header::parse(header).ok()).map_or(0, |it| it.packet_length);
        length as usize == held.len() + bytes.len()
    }
}
