//! Reassembles incoming UDP and TCP streams, and accounts for every byte.

use std::net::SocketAddr;
use std::time::Instant;

use rmm_packet::Packet;

use crate::{Counts, Framer, Receiver, Sink};

type PacketHandler<'a> = &'a mut dyn FnMut(Packet<'_>);

/// Counts of the received bytes by outcome. Transfer headers are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    pub received: u64,
    /// The bytes in whole packets.
    pub whole: u64,
    /// The bytes in duplicate datagrams.
    pub repeated: u64,
    /// The bytes in packets that may yet become whole.
    pub waiting: u64,
}

impl Balance {
    /// The received bytes that are not whole, repeated or waiting. This is computed by subtraction, so it includes
    /// every kind of loss.
    pub fn discarded(self) -> u64 {
        self.received.saturating_sub(self.whole + self.repeated + self.waiting)
    }
}

/// Turns received datagrams and TCP bytes into packets, and keeps their counts.
#[derive(Default)]
pub struct Inflow {
    pub counts: Counts,
    receiver: Receiver,
    /// The byte counts that `receiver` does not keep: whole packets, TCP bytes, and bytes from before a purge.
    base_balance: Balance,
}

impl Inflow {
    pub fn balance(&self) -> Balance {
        let Balance { received, whole, repeated, waiting } = self.base_balance;
        let (received_bytes, repeated_bytes) = self.receiver.byte_counts();
        Balance {
            received: received + received_bytes,
            whole,
            repeated: repeated + repeated_bytes,
            waiting: waiting + self.receiver.held() as u64,
        }
    }

    fn with_sink(&mut self, on_packet: PacketHandler<'_>, work: impl FnOnce(&mut Receiver, &mut Sink<'_>)) {
        let take = &mut |packet: Packet<'_>| {
            self.base_balance.whole += packet.bytes().len() as u64;
            on_packet(packet);
        };
        work(&mut self.receiver, &mut Sink { counts: &mut self.counts, take });
    }

    /// Processes a datagram, and passes completed packets to `on_packet`. Returns whether the sender gives Format 3
    /// packet offsets, if this datagram is the first to show that.
    pub fn take_datagram(
        &mut self,
        datagram: &[u8],
        from: SocketAddr,
        now: Instant,
        on_packet: PacketHandler<'_>,
    ) -> Option<bool> {
        self.with_sink(on_packet, |receiver, sink| receiver.take(datagram, from, now, sink));
        self.receiver.take_offsets_report()
    }

    /// Processes the next bytes of the TCP connection that `framer` belongs to. `None` drops its incomplete packet.
    pub fn take_bytes(&mut self, framer: &mut Framer, bytes: Option<&[u8]>, on_packet: PacketHandler<'_>) {
        let before = framer.held();
        self.with_sink(on_packet, |_, sink| match bytes {
            Some(bytes) => framer.feed(bytes, sink),
            None => framer.break_off(sink),
        });
        self.base_balance.received += bytes.map_or(0, <[u8]>::len) as u64;
        self.base_balance.waiting = self.base_balance.waiting + framer.held() as u64 - before as u64;
    }

    /// Times out missing datagrams and silent sources. See [`Receiver::tick`].
    pub fn tick(&mut self, now: Instant, on_packet: PacketHandler<'_>) {
        self.with_sink(on_packet, |receiver, sink| receiver.tick(now, sink));
    }

    /// Stops waiting for datagrams that were missing at `moment`. See [`Receiver::give_up`].
    pub fn give_up(&mut self, moment: Instant, on_packet: PacketHandler<'_>) {
        self.with_sink(on_packet, |receiver, sink| receiver.give_up(moment, sink));
    }

    /// Passes on the first datagrams of new sources, which otherwise wait a little in case they have overtaken others.
    #[doc(hidden)]
    pub fn begin_streams(&mut self, on_packet: PacketHandler<'_>) {
        self.with_sink(on_packet, |receiver, sink| receiver.begin_streams(sink));
    }

    /// Clears the history that detects repeated datagrams. See [`Receiver::forget`].
    pub fn forget(&mut self) {
        self.receiver.forget();
    }

    /// Discards all buffered datagrams, keeping the byte counts.
    pub fn purge(&mut self) {
        let (received_bytes, repeated_bytes) = std::mem::take(&mut self.receiver).byte_counts();
        self.base_balance.received += received_bytes;
        self.base_balance.repeated += repeated_bytes;
    }
}
