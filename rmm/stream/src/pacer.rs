//! Paces outgoing datagrams, since UDP has no flow control.
//!
//! A recording has bursts: a large packet, or many that are due at once. A receiver with Linux's usual buffer of
//! 208 KiB has room for about 90 datagrams, and loses the rest of a burst unless it reads at that very moment.

use std::time::Duration;

/// How many datagrams may follow each other with no gap.
const MAX_BURST: f64 = 32.0;
/// The lowest rate, in datagrams a second. The usual buffer lasts 36 ms at this rate.
const MIN_RATE: f64 = 2500.0;
/// The time constant of the stream's average rate, in seconds.
const AVERAGE_WINDOW: f64 = 0.25;
/// The time constant of the stream's recent rate, in seconds.
const RECENT_WINDOW: f64 = 0.005;
const GIGABIT_SECONDS_PER_BYTE: f64 = 8e-9;

/// Where the data come from, which decides how much pacing may delay them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// The data come from a file, and are held to 1 Gbit/s.
    Replay,
    /// The data come from a TCP sender, which may be sending a file at full speed.
    Relayed,
    /// The data come from a UDP sender, which has spread them already. Only a packet that is a burst by itself is
    /// spread again.
    Live,
}

/// Computes the delay before each datagram. The rate is twice the stream's average but at least `MIN_RATE`, and rises
/// the further the stream is behind.
#[derive(Default)]
pub struct Pacer {
    /// How much of [`MAX_BURST`] is used up.
    burst_used: f64,
    average_rate: f64,
    recent_rate: f64,
    last_datagram_time: Duration,
}

impl Pacer {
    /// The rate in datagrams a second, over the last few milliseconds.
    pub fn recent_rate(&self) -> f64 {
        self.recent_rate
    }

    /// Starts a new packet, which resets the burst allowance for live data. Call this before each packet's datagrams.
    pub fn begin_packet(&mut self, urgency: Urgency) {
        if urgency == Urgency::Live {
            self.burst_used = -MAX_BURST;
        }
    }

    /// How long a datagram of `length` bytes should wait, if it is `late` already.
    pub fn wait(&mut self, length: usize, now: Duration, late: Duration, urgency: Urgency) -> Duration {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.last_datagram_time, now)).as_secs_f64();
        let updated_rate = |rate: f64, window: f64| rate * (-elapsed / window).exp() + 1.0 / window;
        self.average_rate = updated_rate(self.average_rate, AVERAGE_WINDOW);
        self.recent_rate = updated_rate(self.recent_rate, RECENT_WINDOW);
        let doubling_time = if urgency == Urgency::Live { 0.001 } else { 0.1 };
        let rate = MIN_RATE.max(2.0 * self.average_rate) * (late.as_secs_f64() / doubling_time).min(20.0).exp2();
        let min_gap = if urgency == Urgency::Replay { length as f64 * GIGABIT_SECONDS_PER_BYTE } else { 0.0 };
        let gap = min_gap.max(1.0 / rate);
        self.burst_used = (self.burst_used - elapsed / gap).clamp(self.burst_used.min(0.0), MAX_BURST + 1.0) + 1.0;
        Duration::from_secs_f64((self.burst_used - MAX_BURST).max(0.0) * gap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Paces a datagram for each `due` time. Returns the due and send time of each, in milliseconds.
    fn send_times(due: impl Iterator<Item = f64>, urgency: Urgency) -> Vec<(f64, f64)> {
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
        let times = send_times(std::iter::repeat_n(0.0, 720), Urgency::Replay);
        assert!(times.windows(90).all(|run| run[89].1 - run[0].1 > 5.0));
        assert!(times[719].1 < 200.0);
    }

    #[test]
    fn a_fast_stream_catches_up_and_a_replay_stays_within_a_gigabit() {
        let every = |micros: f64, count| (0..count).map(move |n| f64::from(n) * micros / 1000.0);
        let count_late = |times: &[(f64, f64)]| times.iter().filter(|(due, sent)| sent - due > 1.0).count();
        assert_eq!(count_late(&send_times(every(30.0, 100_000), Urgency::Replay)[50_000..]), 0);
        assert_eq!(count_late(&send_times(every(11.0, 100_000), Urgency::Live)), 0);
        let full = send_times(every(0.0, 200_000), Urgency::Replay);
        assert!((1170.0..1190.0).contains(&(full[199_999].1 - full[100_000].1)));
    }
}
