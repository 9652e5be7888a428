//! Chapter 10 streams (10.3.9): from packets to datagrams and back, replay at the recorded pace, and faults on demand.
//!
//! This crate does no I/O except through the caller's readers, and the caller supplies the time.

mod assembly;
mod compat;
mod faults;
mod framer;
mod inflow;
mod order;
mod pacer;
mod packer;
mod playback;
mod player;
mod receiver;
mod retimer;
mod sender;
mod speed;
#[cfg(test)]
mod tests;
mod wire;

use schemars::JsonSchema;
use serde::Serialize;

pub use compat::*;
pub use faults::{PacketFaultInjector, Scrambler, StreamFaults, TimeEvent};
pub use framer::Framer;
pub use inflow::{Balance, Inflow};
pub use order::REORDER_TIMEOUT;
pub use pacer::{Pacer, Urgency};
pub use packer::Packer;
pub use playback::{Playback, Schedule, too_large};
#[doc(hidden)]
pub use player::{Player, READER_STALL_LIMIT, ReplayOutput, ReplayState, Sent};
pub use receiver::Receiver;
pub use retimer::Retimer;
pub use sender::{Link, Load, SendConditions, Sender};
pub use speed::Speed;
pub use wire::Format;

/// The longest packet that we take from a stream. Only a setup record can be longer than 512 KiB.
pub const MAX_PACKET: usize = 16 << 20;

/// Counts of received datagrams and packets, and of their errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, JsonSchema, Serialize)]
pub struct Counts {
    pub datagrams: u64,
    /// Sequence numbers that never came. Format 2 numbers packets, so a run of its segments counts as one.
    pub lost: u64,
    pub repeated: u64,
    /// Datagrams that came after a later one. Those that came within [`REORDER_TIMEOUT`] were put back in order.
    pub late: u64,
    /// Datagrams that are in none of the formats.
    pub malformed: u64,
    pub packets: u64,
    /// Packets of which only a part came, or whose header is wrong.
    pub dropped: u64,
}

impl Counts {
    /// Each count with its name.
    pub fn named(self) -> [(&'static str, u64); 7] {
        let Self { datagrams, lost, repeated, late, malformed, packets, dropped } = self;
        [
            ("datagrams", datagrams),
            ("lost", lost),
            ("repeated", repeated),
            ("late", late),
            ("malformed", malformed),
            ("packets", packets),
            ("dropped", dropped),
        ]
    }
}

/// The callback that receives complete packets, and the counts to update.
pub struct Sink<'a> {
    pub counts: &'a mut Counts,
    pub take: &'a mut dyn FnMut(rmm_packet::Packet<'_>),
}

impl Sink<'_> {
    fn deliver(&mut self, packet: rmm_packet::Packet<'_>) {
        self.counts.packets += 1;
        (self.take)(packet);
    }
}
