//! Spreading datagrams out, since UDP has nothing that holds a sender back.
//!
//! A recording has bursts: a large packet, or many that are due at once. A receiver with Linux's usual buffer of
//! 208 KiB has room for about 90 datagrams, and loses the rest of a burst unless it reads at that very moment.

use std::time::Duration;

/// How many datagrams may follow each other with no gap.
const BURST: f64 = 32.0;
/// The lowest rate, in datagrams a second. The usual buffer lasts 36 ms at this rate.
const GENTLE_RATE: f64 = 2500.0;
/// The stream's own rate is its average over about this many seconds.
const MEMORY: f64 = 0.25;
const SHORT_MEMORY: f64 = 0.005;
const GIGABIT_SECONDS_PER_BYTE: f64 = 8e-9;

/// How much a delay matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// The data come from a file, and are held to 1 Gbit/s.
    Replay,
    /// The data come from a TCP sender, which may be pouring out a file.
    Relayed,
    /// The data come from a UDP sender, which has spread them already. Only a packet that is a burst by itself is
    /// spread again.
    Live,
}

/// Sends at twice the stream's own rate or at a gentle one, and the faster the further it is behind.
#[derive(Default)]
pub struct Pacer {
    /// How much of [`BURST`] is used up.
    used: f64,
    average: f64,
    recent: f64,
    last: Duration,
}

impl Pacer {
    /// The rate in datagrams a second, over the last few milliseconds.
    pub fn recent_rate(&self) -> f64 {
        self.recent
    }

    /// Must be called before the datagrams of each packet.
    pub fn begin_packet(&mut self, urgency: Urgency) {
        if urgency == Urgency::Live {
            self.used = -BURST;
        }
    }

    /// How long a datagram of `length` bytes should wait, if it is `late` already.
    pub fn wait(&mut self, length: usize, now: Duration, late: Duration, urgency: Urgency) -> Duration {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.last, now)).as_secs_f64();
        let follow = |rate: f64, memory: f64| rate * (-elapsed / memory).exp() + 1.0 / memory;
        self.average = follow(self.average, MEMORY);
        self.recent = follow(self.recent, SHORT_MEMORY);
        let doubling = if urgency == Urgency::Live { 0.001 } else { 0.1 };
        let rate = GENTLE_RATE.max(2.0 * self.average) * (late.as_secs_f64() / doubling).min(20.0).exp2();
        let least = if urgency == Urgency::Replay { length as f64 * GIGABIT_SECONDS_PER_BYTE } else { 0.0 };
        let gap = least.max(1.0 / rate);
        self.used = (self.used - elapsed / gap).clamp(self.used.min(0.0), BURST + 1.0) + 1.0;
        Duration::from_secs_f64((self.used - BURST).max(0.0) * gap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each of the datagrams leaves that are due at these times, in milliseconds.
    fn sent(due: impl Iterator<Item = f64>, urgency: Urgency) -> Vec<(f64, f64)> {
        let mut pacer = Pacer::default();
        let mut now = Duration::ZERO;
        let send = |due: f64| {
            let due = Duration::from_secs_f64(due / 1000.0);
            now = now.max(due);
            pacer.begin_packet(urgency);
            now += pacer.wait(1472, now, now - due, urgency);
            (due.as_secs_f64() * 1000.0, now.as_secs_f64() * 1000.0)
        };
        due.map(send).collect()
    }

    #[test]
    fn a_mebibyte_at_once_never_fills_the_usual_buffer_within_five_milliseconds() {
        let times = sent(std::iter::repeat_n(0.0, 720), Urgency::Replay);
        assert!(times.windows(90).all(|run| run[89].1 - run[0].1 > 5.0));
        assert!(times[719].1 < 200.0);
    }

    #[test]
    fn a_fast_stream_catches_up_and_a_replay_stays_within_a_gigabit() {
        let every = |micros: f64, count| (0..count).map(move |n| f64::from(n) * micros / 1000.0);
        let late = |times: &[(f64, f64)]| times.iter().filter(|(due, sent)| sent - due > 1.0).count();
        assert_eq!(late(&sent(every(30.0, 100_000), Urgency::Replay)[50_000..]), 0);
        assert_eq!(late(&sent(every(11.0, 100_000), Urgency::Live)), 0);
        let full = sent(every(0.0, 200_000), Urgency::Replay);
        assert!((1170.0..1190.0).contains(&(full[199_999].1 - full[100_000].1)));
    }
}
