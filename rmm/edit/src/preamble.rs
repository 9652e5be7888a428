//! Remembers the setup record and time packet that a receiver needs when it joins a stream midway.

use std::sync::Arc;

use rmm_packet::{Clock, Packet};

use crate::SetupRecord;

/// The greatest length of a valid time packet.
const MAX_TIME_PACKET: usize = 256;
/// Another time channel takes over when the first has given no time for this long.
const MAX_TIME_SILENCE: i64 = 3 * Clock::SECOND;

/// A stream's latest setup record, time packet and channel 0 sequence number. Clones share the packet bytes.
#[derive(Clone, Default)]
pub struct StreamPreamble {
    pub setup: SetupRecord,
    /// The last time packet with a valid time. Of several time channels, it is from the one that was heard first.
    pub time: Option<Arc<[u8]>>,
    /// The sequence number that is due next on channel 0.
    pub next_on_channel_0: Option<u8>,
}

impl StreamPreamble {
    /// Stores `packet` if it is a setup or time packet, and tracks the sequence number of channel 0.
    pub fn take(&mut self, packet: Packet<'_>) {
        let stamp = packet.header.stamp;
        self.setup.take(packet);
        if packet.bytes().len() <= MAX_TIME_PACKET && packet.time().is_some() && self.is_of_clock(packet) {
            self.time = Some(packet.bytes().into());
        }
        if stamp.channel == 0 {
            self.next_on_channel_0 = Some(stamp.sequence.wrapping_add(1));
        }
    }

    fn is_of_clock(&self, time: Packet<'_>) -> bool {
        let stamp = time.header.stamp;
        let last = self.time.as_deref().and_then(Packet::first).map(|last| last.header.stamp);
        last.is_none_or(|last| {
            last.channel == stamp.channel || stamp.ticks_since(last.counter).abs() > MAX_TIME_SILENCE
        })
    }
}
