//! A recording's packets, each with the time at which it is due.

use std::io::{self, Read};
use std::time::Duration;

use rmm_packet::Packet;

use crate::{Framer, MAX_PACKET};

const READ_LEN: usize = 64 << 10;
const NANOSECONDS_PER_TICK: u64 = 1_000_000_000 / rmm_packet::TICKS_PER_SECOND;
/// The largest counter step within one source: ten seconds. Time packets come every second, so a larger step means
/// another source, or a break in the recording.
const MAX_COUNTER_STEP: u64 = 100_000_000;
const MAX_COUNTERS: usize = 64;

/// The error for a setup packet of `length` bytes, which is more than a stream takes.
pub fn too_large(length: u64) -> io::Error {
    io::Error::other(format!("it has a setup record of {length} bytes, and the limit is {} MiB", MAX_PACKET >> 20))
}

/// Computes when each packet is due. Packets may be out of order; a packet with an earlier counter is due at once.
#[derive(Default)]
pub struct Schedule {
    elapsed_ticks: u64,
    /// For each counter in use, its highest value and the ticks at which that was due.
    counters: Vec<(u64, u64)>,
}

impl Schedule {
    /// Adds the next packet, and returns when it is due, counted from the start.
    pub fn due(&mut self, packet: Packet<'_>) -> Duration {
        // A setup record is made before the counter runs, or copied from another time.
        if !packet.is_setup() {
            self.add_counter(packet.header.stamp.counter);
        }
        Duration::from_nanos(self.elapsed_ticks.saturating_mul(NANOSECONDS_PER_TICK))
    }

    fn add_counter(&mut self, counter: u64) {
        // The difference of two 48-bit counters, with its sign.
        let step = |from: u64| (counter.wrapping_sub(from) << 16) as i64 >> 16;
        self.counters.retain(|(_, due)| self.elapsed_ticks - due <= MAX_COUNTER_STEP);
        let nearest = self.counters.iter_mut().min_by_key(|(highest, _)| step(*highest).abs());
        match nearest.filter(|(highest, _)| step(*highest).unsigned_abs() <= MAX_COUNTER_STEP) {
            Some((highest, due)) if step(*highest) > 0 => {
                *due += step(*highest).unsigned_abs();
                *highest = counter;
                self.elapsed_ticks = self.elapsed_ticks.max(*due);
            }
            Some(_) => {}
            None => {
                self.counters.truncate(MAX_COUNTERS - 1);
                self.counters.insert(0, (counter, self.elapsed_ticks));
            }
        }
    }
}

/// Reads the packets of a file, skipping bytes that are not complete packets. A setup packet of more than
/// [`MAX_PACKET`] bytes is an error.
pub struct Playback<R> {
    file: R,
    framer: Framer,
    schedule: Schedule,
    /// The bytes that were read from the file and have not been consumed as packets.
    passed_over: u64,
}

impl<R: Read> Playback<R> {
    pub fn new(file: R) -> Self {
        Self { file, framer: Framer::default(), schedule: Schedule::default(), passed_over: 0 }
    }

    /// Returns the next packet and its time from the start, without consuming it. [`Self::advance`] consumes it.
    pub fn peek(&mut self) -> io::Result<Option<(Packet<'_>, Duration)>> {
        self.read_packet()?;
        Ok(self.framer.peek().map(|packet| (packet, self.schedule.due(packet))))
    }

    /// Like [`Self::peek`], for a caller that keeps the schedule itself.
    #[doc(hidden)]
    pub fn peek_packet(&mut self) -> io::Result<Option<Packet<'_>>> {
        self.read_packet()?;
        Ok(self.framer.peek())
    }

    /// Reads until the framer has a whole packet, or the file ends.
    fn read_packet(&mut self) -> io::Result<()> {
        while self.framer.peek().is_none() && self.framer.too_large.is_none() {
            let mut chunk = [0; READ_LEN];
            let count = self.file.read(&mut chunk)?;
            if count == 0 {
                break;
            }
            self.framer.extend(&chunk[..count]);
            self.passed_over += count as u64;
        }
        match self.framer.too_large {
            Some(length) => Err(too_large(length.into())),
            None => Ok(()),
        }
    }

    pub fn advance(&mut self) {
        self.passed_over -= self.framer.peek().map_or(0, |packet| packet.bytes().len() as u64);
        self.framer.advance();
    }

    /// The number of bytes skipped as not being complete packets. Valid only at the end of the file.
    pub fn passed_over(&self) -> u64 {
        self.passed_over
    }

    /// The number of bytes skipped before the next packet.
    #[doc(hidden)]
    pub fn passed_over_so_far(&self) -> u64 {
        self.passed_over - self.framer.held() as u64
    }
}
