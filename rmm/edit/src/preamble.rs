//! Remembers the setup record and time packet that a receiver needs when it joins a stream midway.

use std::sync::Arc;

use rmm_packet::Packet;

use crate::SetupRecord;

/// The greatest length of a valid time packet.
const MAX_TIME_PACKET: usize = 256;

/// A stream's latest setup record, time packet and channel 0 sequence number. Clones share the packet bytes.
#[derive(Clone, Default)]
pub struct StreamPreamble {
    pub setup: SetupRecord,
    /// The last time packet with a valid time.
    pub time: Option<Arc<[u8]>>,
    /// The sequence number that is due next on channel 0.
    pub next_on_channel_0: Option<u8>,
}

impl StreamPreamble {
    /// Stores `packet` if it is a setup or time packet, and tracks the sequence number of channel 0.
    pub fn take(&mut self, packet: Packet<'_>) {
        let stamp = packet.header.stamp;
        self.setup.take(packet);
        if packet.bytes().len() <= MAX_TIME_PACKET && packet.time().is_some() {
            self.time = Some(packet.bytes().into());
        }
        if stamp.channel == 0 {
            self.next_on_channel_0 = Some(stamp.sequence.wrapping_add(1));
        }
    }
}
