//! The session state that client and server both keep: sequence numbers, time reference and statistics.

use std::time::Duration;

use jiff::Timestamp;

use crate::pdu::{Mark, Tally};
use crate::{Body, Pdu, R1, Statistics, T1};

/// The current time, by a monotonic clock for the timers and by the calendar for the PDUs.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub steady: Duration,
    pub date: Timestamp,
}

pub(crate) struct SessionState {
    pub session: u8,
    /// The steady time that header times count from.
    pub reference: Duration,
    pub statistics: Statistics,
    next_sequence: u8,
}

fn count_pdu(tally: &mut Tally, sequence: u8, now: Now) {
    tally.last = Mark { sequence: sequence.into(), time: now.date.into() };
    if tally.total == 0 {
        tally.first = tally.last;
    }
    tally.total = tally.total.saturating_add(1);
}

impl SessionState {
    pub fn new(session: u8, now: Now) -> Self {
        Self { session, reference: now.steady, statistics: Statistics::default(), next_sequence: 0 }
    }

    /// Encodes the next PDU. The statistics that are passed to `body` already count this PDU.
    pub fn emit(&mut self, now: Now, body: impl FnOnce(Statistics) -> Body) -> Vec<u8> {
        let sequence = self.next_sequence;
        let time = now.steady.saturating_sub(self.reference).as_millis() as u32;
        self.next_sequence = sequence.wrapping_add(1);
        count_pdu(&mut self.statistics.sent, sequence, now);
        Pdu { sequence, session: self.session, time, body: body(self.statistics) }.emit()
    }

    /// Skips a sequence number, which tells the other end that data were lost (chapter 5).
    pub fn skip_sequence_number(&mut self) {
        self.next_sequence = self.next_sequence.wrapping_add(1);
    }

    pub fn count_received(&mut self, received: &Pdu, now: Now) {
        count_pdu(&mut self.statistics.received, received.sequence, now);
    }
}

/// Times the repeats of a PDU that needs a response, by T1 and R1.
#[derive(Clone, Copy)]
pub(crate) struct Retry {
    pub due: Duration,
    attempts: u32,
}

impl Retry {
    pub fn at(due: Duration) -> Self {
        Self { due, attempts: 0 }
    }

    pub fn has_attempts_left(self) -> bool {
        self.attempts <= R1
    }

    pub fn note_sent(&mut self, now: Duration) {
        self.due = now + T1;
        self.attempts += 1;
    }
}
