//! All that comes in, by UDP and by TCP, with an account of every byte.

use std::net::SocketAddr;
use std::time::Instant;

use rmm_packet::Packet;

use crate::{Counts, Framer, Receiver, Sink};

type Take<'a> = &'a mut dyn FnMut(Packet<'_>);

/// What became of the bytes that came, without their transfer headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    pub received: u64,
    /// The bytes in whole packets.
    pub whole: u64,
    /// The bytes in datagrams that had come before.
    pub repeated: u64,
    /// The bytes in packets that may yet become whole.
    pub waiting: u64,
}

impl Balance {
    /// The bytes that are none of the others. They are worked out and not counted, so no loss can escape them.
    pub fn discarded(self) -> u64 {
        self.received.saturating_sub(self.whole + self.repeated + self.waiting)
    }
}

#[derive(Default)]
pub struct Inflow {
    pub counts: Counts,
    receiver: Receiver,
    /// The balance of TCP connections, and of receivers that have been replaced.
    own: Balance,
}

impl Inflow {
    pub fn balance(&self) -> Balance {
        let Balance { received, whole, repeated, waiting } = self.own;
        let (taken, again) = self.receiver.bytes_taken();
        Balance {
            received: received + taken,
            whole,
            repeated: repeated + again,
            waiting: waiting + self.receiver.held() as u64,
        }
    }

    fn with_sink(&mut self, take: Take<'_>, work: impl FnOnce(&mut Receiver, &mut Sink<'_>)) {
        let take = &mut |packet: Packet<'_>| {
            self.own.whole += packet.bytes().len() as u64;
            take(packet);
        };
        work(&mut self.receiver, &mut Sink { counts: &mut self.counts, take });
    }

    /// Says whether the sender gives the offset in Format 3 where a packet begins, if this datagram is the first to
    /// show that.
    pub fn take_datagram(&mut self, datagram: &[u8], from: SocketAddr, now: Instant, take: Take<'_>) -> Option<bool> {
        self.with_sink(take, |receiver, sink| receiver.take(datagram, from, now, sink));
        self.receiver.news_of_offsets()
    }

    /// Takes the next bytes of the connection that `framer` belongs to. `None` breaks off what it has begun.
    pub fn take_bytes(&mut self, framer: &mut Framer, bytes: Option<&[u8]>, take: Take<'_>) {
        let before = framer.held();
        self.with_sink(take, |_, sink| match bytes {
            Some(bytes) => framer.feed(bytes, sink),
            None => framer.break_off(sink),
        });
        self.own.received += bytes.map_or(0, <[u8]>::len) as u64;
        self.own.waiting = self.own.waiting + framer.held() as u64 - before as u64;
    }

    /// See [`Receiver::tick`].
    pub fn tick(&mut self, now: Instant, take: Take<'_>) {
        self.with_sink(take, |receiver, sink| receiver.tick(now, sink));
    }

    /// See [`Receiver::give_up`].
    pub fn give_up(&mut self, moment: Instant, take: Take<'_>) {
        self.with_sink(take, |receiver, sink| receiver.give_up(moment, sink));
    }

    /// See [`Receiver::forget`].
    pub fn forget(&mut self) {
        self.receiver.forget();
    }

    /// Lets go of every datagram's bytes.
    pub fn purge(&mut self) {
        let (taken, again) = std::mem::take(&mut self.receiver).bytes_taken();
        self.own.received += taken;
        self.own.repeated += again;
    }
}
