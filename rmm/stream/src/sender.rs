//! Packing packets into datagrams for one UDP destination, with faults and pacing.

use std::time::Duration;

use rmm_packet::Packet;

use crate::{Format, Pacer, Packer, Scrambler, StreamFaults, Urgency};

/// The rate above which a stream counts as fast, in datagrams a second. That is about 240 Mbit/s.
const FAST: f64 = 20_000.0;

/// Where datagrams go, and its clock.
pub trait Link {
    /// The time since any fixed moment.
    fn now(&self) -> Duration;

    fn send_after(&mut self, wait: Duration, datagram: &[u8]);
}

/// What a [`Sender`] is given to do.
#[derive(Clone, Copy)]
pub enum Load<'a> {
    Packet(Packet<'a>),
    /// Nothing more is due now, so a datagram that is not yet full goes.
    Pause,
    /// Nothing more is expected, so a datagram that is held back to be out of order goes too.
    End,
}

/// The conditions of one load.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub faults: &'a StreamFaults,
    /// How long ago it was due.
    pub late: Duration,
    pub urgency: Urgency,
}

pub struct Sender {
    packer: Packer,
    scrambler: Scrambler,
    pacer: Pacer,
}

impl Sender {
    pub fn new(format: Format) -> Self {
        Self { packer: Packer::new(format), scrambler: Scrambler::default(), pacer: Pacer::default() }
    }

    /// Whether a system call for each datagram would take much of a processor.
    pub fn is_fast(&self) -> bool {
        self.pacer.recent_rate() > FAST
    }

    /// From here on, a seed makes the same choices as from the start.
    pub fn start_again(&mut self) {
        self.scrambler = Scrambler::default();
    }

    pub fn take(&mut self, load: Load<'_>, Terms { faults, late, urgency }: Terms<'_>, link: &mut impl Link) {
        let start = link.now();
        self.pacer.begin_packet(urgency);
        let mut send = |datagram: &[u8]| {
            let now = link.now();
            link.send_after(self.pacer.wait(datagram.len(), now, late + (now - start), urgency), datagram);
        };
        let mut scramble = |datagram: &[u8]| self.scrambler.pass(datagram, faults, &mut send);
        match load {
            Load::Packet(packet) => self.packer.push(packet, &mut scramble),
            Load::Pause => self.packer.flush(&mut scramble),
            Load::End => {
                self.packer.flush(&mut scramble);
                self.scrambler.release(&mut send);
            }
        }
    }
}
