//! A recording's packets, each with the time at which it is due.

use std::io::{self, Read};
use std::time::Duration;

use rmm_packet::Packet;

use crate::Framer;

const CHUNK: usize = 64 << 10;
const NANOSECONDS_PER_TICK: u64 = 100;
/// Time packets come every second, so a leap of the counter past ten is a break in the recording.
const MAX_LEAP: u64 = 100_000_000;

/// What is no whole packet is passed over.
pub struct Playback<R> {
    file: R,
    framer: Framer,
    /// The highest counter so far. Packets may stand out of order, and those behind it are due at once.
    latest: Option<u64>,
    ticks: u64,
}

impl<R: Read> Playback<R> {
    pub fn new(file: R) -> Self {
        Self { file, framer: Framer::default(), latest: None, ticks: 0 }
    }

    /// The next packet and its time from the start. It stays the next until [`Self::advance`].
    pub fn peek(&mut self) -> io::Result<Option<(Packet<'_>, Duration)>> {
        while self.framer.peek().is_none() {
            let mut chunk = [0; CHUNK];
            match self.file.read(&mut chunk)? {
                0 => return Ok(None),
                count => self.framer.extend(&chunk[..count]),
            }
        }
        let Some(packet) = self.framer.peek() else { return Ok(None) };
        // A setup record is made before the counter runs, or copied from another time.
        if !packet.is_setup() {
            let counter = packet.header.stamp.counter;
            // The difference of two 48-bit counters, with its sign.
            let step = (counter.wrapping_sub(*self.latest.get_or_insert(counter)) << 16) as i64 >> 16;
            let is_break = step.unsigned_abs() > MAX_LEAP;
            self.ticks += if is_break { 0 } else { step.max(0) as u64 };
            self.latest = if is_break || step > 0 { Some(counter) } else { self.latest };
        }
        Ok(Some((packet, Duration::from_nanos(self.ticks.saturating_mul(NANOSECONDS_PER_TICK)))))
    }

    pub fn advance(&mut self) {
        self.framer.advance();
    }
}
