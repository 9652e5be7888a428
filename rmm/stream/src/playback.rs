//! A recording's packets, each with the time at which it is due.

use std::io::{self, Read};
use std::time::Duration;

use rmm_packet::Packet;

use crate::Framer;

const CHUNK: usize = 64 << 10;
const NANOSECONDS_PER_TICK: u64 = 1_000_000_000 / rmm_packet::TICKS_PER_SECOND;
/// Time packets come every second, so a counter that is more than ten from the last is another
/// source's, or follows a break in the recording.
const MAX_LEAP: u64 = 100_000_000;
const MAX_COUNTERS: usize = 64;

/// Packets may stand out of order, and those that are behind are due at once.
#[derive(Default)]
struct Timeline {
    ticks: u64,
    /// For each counter in use, its highest value and the ticks at which that was due.
    counters: Vec<(u64, u64)>,
}

impl Timeline {
    fn note(&mut self, counter: u64) {
        // The difference of two 48-bit counters, with its sign.
        let step = |from: u64| (counter.wrapping_sub(from) << 16) as i64 >> 16;
        self.counters.retain(|(_, due)| self.ticks - due <= MAX_LEAP);
        let nearest = self.counters.iter_mut().min_by_key(|(highest, _)| step(*highest).abs());
        match nearest.filter(|(highest, _)| step(*highest).unsigned_abs() <= MAX_LEAP) {
            Some((highest, due)) if step(*highest) > 0 => {
                (*due, *highest) = (*due + step(*highest).unsigned_abs(), counter);
                self.ticks = self.ticks.max(*due);
            }
            Some(_) => {}
            None => {
                self.counters.truncate(MAX_COUNTERS - 1);
                self.counters.insert(0, (counter, self.ticks));
            }
        }
    }
}

/// What is no whole packet is passed over.
pub struct Playback<R> {
    file: R,
    framer: Framer,
    timeline: Timeline,
}

impl<R: Read> Playback<R> {
    pub fn new(file: R) -> Self {
        Self { file, framer: Framer::default(), timeline: Timeline::default() }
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
            self.timeline.note(packet.header.stamp.counter);
        }
        Ok(Some((packet, Duration::from_nanos(self.timeline.ticks.saturating_mul(NANOSECONDS_PER_TICK)))))
    }

    pub fn advance(&mut self) {
        self.framer.advance();
    }
}
