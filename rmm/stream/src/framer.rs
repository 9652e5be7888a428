//! Splits a byte stream into packets.

use rmm_packet::{HEADER_LEN, Header, Packet};

use crate::wire::SYNC;
use crate::{MAX_PACKET, Sink};

/// The most memory that the buffer keeps once it is empty.
const KEPT_CAPACITY: usize = 1 << 20;

/// Buffers a byte stream and yields its complete packets. Other bytes are skipped, up to the next valid header.
#[derive(Default)]
pub struct Framer {
    bytes: Vec<u8>,
    /// The offset in `bytes` of the first byte that has not been consumed.
    start: usize,
    /// Whether bytes are being skipped in search of a valid header.
    is_searching: bool,
    dropped: u64,
    /// The length of a setup packet that was skipped as too large.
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

    /// Returns the next complete packet without consuming it. [`Self::advance`] consumes it.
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

    /// Appends `bytes`, and delivers every packet that they complete to `sink`.
    pub fn feed(&mut self, bytes: &[u8], sink: &mut Sink<'_>) {
        self.extend(bytes);
        while let Some(packet) = self.peek() {
            let length = packet.bytes().len();
            sink.deliver(packet);
            self.start += length;
        }
        sink.counts.dropped += std::mem::take(&mut self.dropped);
    }

    /// Marks a discontinuity in the stream, and drops any incomplete packet.
    pub fn break_off(&mut self, sink: &mut Sink<'_>) {
        sink.counts.dropped += u64::from(self.held() > 0 && !self.is_searching);
        *self = Self { is_searching: true, ..Self::default() };
    }

    /// The number of buffered bytes.
    pub fn held(&self) -> usize {
        self.bytes.len() - self.start
    }

    /// Whether `bytes` exactly complete the buffered packet. If nothing is buffered, they must be empty.
    pub(crate) fn is_finished_by(&self, bytes: &[u8]) -> bool {
        let held = &self.bytes[self.start..];
        let header: Vec<u8> = held.iter().chain(bytes).take(HEADER_LEN).copied().collect();
        let length =
            header.first_chunk().and_then(|header| Header::parse(header).ok()).map_or(0, |it| it.packet_length);
        length as usize == held.len() + bytes.len()
    }
}
