//! Packing packets into datagrams for one UDP destination, with faults and pacing.

use std::time::Duration;

use rmm_packet::Packet;

use crate::{Format, Pacer, Packer, Scrambler, StreamFaults, Urgency};

/// The rate above which a stream counts as fast, in datagrams a second. That is about 240 Mbit/s.
const FAST_RATE: f64 = 20_000.0;

/// A destination for datagrams, with the clock that paces them.
pub trait Link {
    /// The time since any fixed moment.
    fn now(&self) -> Duration;

    fn send_after(&mut self, wait: Duration, datagram: &[u8]);
}

/// The input to a [`Sender`]: a packet, or a request to flush.
#[derive(Clone, Copy)]
pub enum Load<'a> {
    Packet(Packet<'a>),
    /// Nothing more is due now, so a partly filled datagram is sent.
    Pause,
    /// The stream has ended, so a datagram that was held back for reordering is sent too.
    End,
}

/// The faults and timing that apply to one `Load`.
#[derive(Clone, Copy)]
pub struct SendConditions<'a> {
    pub faults: &'a StreamFaults,
    /// How long ago the load was due.
    pub late: Duration,
    pub urgency: Urgency,
}

/// Sends a stream to one UDP destination: packs it, applies datagram faults, and paces it.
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
        self.pacer.recent_rate() > FAST_RATE
    }

    /// Resets the datagram faults, so that a seed repeats its random choices from the start.
    pub fn start_again(&mut self) {
        self.scrambler = Scrambler::default();
    }

    /// Packs `load` into datagrams and sends them on `link`, with faults and pacing.
    pub fn take(
        &mut self,
        load: Load<'_>,
        SendConditions { faults, late, urgency }: SendConditions<'_>,
        link: &mut impl Link,
    ) {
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
