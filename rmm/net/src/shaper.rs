//! Simulates a slow or breaking link on demand. One shaper serves all of a module's connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// How much lateness of the timer a link may make up for by sending sooner.
const MAX_CATCH_UP: Duration = Duration::from_millis(10);
/// With a rate limit, data are sent in slices, about this many per second.
const SLICES_PER_SECOND: u64 = 250;
// The two directions of a link.
const OUT: usize = 0;
const IN: usize = 1;

/// The delay, rate limit and connection drops that are simulated on a module's link.
#[derive(Default)]
pub struct Shaper {
    /// Whether any fault is switched on. While none is, connections need not take the lock.
    is_active: AtomicBool,
    link: Mutex<LinkState>,
    /// Wakes the waiting connections when the delay, the jitter or the rate changes.
    timing_changed: Notify,
    piece_size: AtomicU64,
}

struct LinkState {
    delay: Duration,
    jitter: Duration,
    random: fastrand::Rng,
    /// The rate limit, or 0 for none.
    bits_per_second: u64,
    /// When each direction, out and in, will have transferred all of its queued bytes.
    free_at: [Instant; 2],
    drop_after_bytes: u64,
    drops_left: u64,
    /// Incremented by each `set_drops`, which restarts every connection's count of sent bytes.
    drop_generation: u64,
}

impl Default for LinkState {
    fn default() -> Self {
        Self {
            delay: Duration::ZERO,
            jitter: Duration::ZERO,
            random: fastrand::Rng::with_seed(0),
            bits_per_second: 0,
            free_at: [Instant::now(); 2],
            drop_after_bytes: 0,
            drops_left: 0,
            drop_generation: 0,
        }
    }
}

impl LinkState {
    /// Queues `bytes` in one direction, and returns when their transfer will end.
    fn reserve(&mut self, direction: usize, bytes: u64, now: Instant) -> Instant {
        let Some(nanos) = (bytes * 8_000_000_000).checked_div(self.bits_per_second) else { return now };
        let free_at = &mut self.free_at[direction];
        *free_at = (*free_at).max(now.checked_sub(MAX_CATCH_UP).unwrap_or(now)) + Duration::from_nanos(nanos);
        *free_at
    }
}

/// The shaper's state for one connection.
#[derive(Default)]
struct ConnectionState {
    is_reply_pending: bool,
    drop_generation: u64,
    sent_bytes: u64,
    /// The connection reads nothing more before this time.
    next_read_at: Option<Instant>,
}

/// Permission to send a number of bytes at a certain time.
#[derive(Debug, PartialEq, Eq)]
struct SendPermit {
    at: Instant,
    bytes: u64,
    /// Whether the connection is dropped after these bytes.
    drops_connection: bool,
}

impl Shaper {
    pub fn seed(&self, seed: u64) {
        self.link.lock().random.seed(seed);
    }

    /// Sets the link's latency and rate. Each reply is delayed by `delay` plus up to `jitter`. A rate of 0 is no limit.
    pub fn set_pace(&self, delay: Duration, jitter: Duration, bits_per_second: u64) {
        self.update_link(|link| {
            if (link.delay, link.jitter, link.bits_per_second) != (delay, jitter, bits_per_second) {
                link.free_at = [Instant::now(); 2];
                self.timing_changed.notify_waiters();
            }
            link.delay = delay;
            link.jitter = jitter;
            link.bits_per_second = bits_per_second;
        });
    }

    /// Resets a connection once it has been sent `bytes` more bytes. At most `count` connections are reset.
    pub fn set_drops(&self, bytes: u64, count: u64) {
        self.update_link(|link| {
            link.drop_after_bytes = bytes;
            link.drops_left = count;
            link.drop_generation += 1;
        });
    }

    pub fn drops_left(&self) -> u64 {
        self.link.lock().drops_left
    }

    /// Makes each reply begin in TCP segments of `bytes` bytes. With 0, replies go out whole.
    #[doc(hidden)]
    pub fn set_piece_size(&self, bytes: u64) {
        self.piece_size.store(bytes, Relaxed);
    }

    #[doc(hidden)]
    pub fn piece_size(&self) -> u64 {
        self.piece_size.load(Relaxed)
    }

    fn update_link(&self, change: impl FnOnce(&mut LinkState)) {
        let mut link = self.link.lock();
        change(&mut link);
        self.is_active
            .store(!(link.delay + link.jitter).is_zero() || link.bits_per_second > 0 || link.drops_left > 0, Relaxed);
    }

    fn is_active(&self) -> bool {
        self.is_active.load(Relaxed)
    }

    fn record_received(&self, connection: &mut ConnectionState, bytes: u64, now: Instant) {
        connection.is_reply_pending = true;
        connection.next_read_at = Some(self.link.lock().reserve(IN, bytes, now));
    }

    /// Decides how many of `wanted` bytes may be sent, and when.
    fn admit(&self, connection: &mut ConnectionState, wanted: u64, now: Instant) -> SendPermit {
        let mut link = self.link.lock();
        if connection.drop_generation != link.drop_generation {
            connection.drop_generation = link.drop_generation;
            connection.sent_bytes = 0;
        }
        let mut bytes = match link.bits_per_second / 8 / SLICES_PER_SECOND {
            0 => wanted,
            slice => wanted.min(slice),
        };
        let until_drop = link.drop_after_bytes.saturating_sub(connection.sent_bytes);
        let drops_connection = link.drops_left > 0 && bytes >= until_drop;
        if drops_connection {
            bytes = until_drop;
            link.drops_left -= 1;
        }
        connection.sent_bytes += bytes;
        let is_reply = std::mem::take(&mut connection.is_reply_pending);
        let delay = if is_reply { link.delay + link.jitter.mul_f64(link.random.f64()) } else { Duration::ZERO };
        SendPermit { at: link.reserve(OUT, bytes, now).max(now + delay), bytes, drops_connection }
    }
}

/// Applies the shaper's delays, rate limit and drops to one connection.
pub struct ConnectionShaper {
    pub(crate) shared: Arc<Shaper>,
    connection: Mutex<ConnectionState>,
}

impl ConnectionShaper {
    pub fn new(shaper: Arc<Shaper>) -> Self {
        Self { shared: shaper, connection: Mutex::default() }
    }

    /// Whether any fault of the link is switched on.
    pub fn is_active(&self) -> bool {
        self.shared.is_active()
    }

    /// Records that `bytes` have arrived. They count against the rate limit, and the next send is delayed as a reply.
    pub fn received(&self, bytes: u64) {
        if self.is_active() {
            self.shared.record_received(&mut self.connection.lock(), bytes, Instant::now());
        }
    }

    /// Waits until the link has had time to transfer the bytes received so far. Loses nothing if it is cancelled.
    pub async fn ready_to_receive(&self) {
        let next_read_at = self.connection.lock().next_read_at;
        if let Some(at) = next_read_at
            && self.is_active()
            && at > Instant::now()
        {
            let _ = tokio::time::timeout_at(at, self.shared.timing_changed.notified()).await;
        }
    }

    /// Waits for permission to send some of `wanted` bytes. Gives how many, and whether the connection
    /// is to be dropped after them.
    pub(crate) async fn admit(&self, wanted: u64) -> (u64, bool) {
        if !self.is_active() {
            return (wanted, false);
        }
        let changed = self.shared.timing_changed.notified();
        let permit = self.shared.admit(&mut self.connection.lock(), wanted, Instant::now());
        if permit.at > Instant::now() {
            let _ = tokio::time::timeout_at(permit.at, changed).await;
        }
        (permit.bytes, permit.drops_connection)
    }

    /// Waits for permission to send all of `bytes`. Gives `false` if the connection is to be dropped.
    #[doc(hidden)]
    pub async fn wait_to_send(&self, mut bytes: u64) -> bool {
        while bytes > 0 {
            let (admitted, drops_connection) = self.admit(bytes).await;
            if drops_connection {
                return false;
            }
            bytes -= admitted;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_share_the_rate() {
        let shaper = Shaper::default();
        let mut connections = [ConnectionState::default(), ConnectionState::default()];
        shaper.set_pace(Duration::ZERO, Duration::ZERO, 100_000_000);
        let start = Instant::now() + Duration::from_secs(60);
        let mut now = start;
        let mut sent = 0;
        for turn in 0..250 {
            let permit = shaper.admit(&mut connections[turn % 2], 1 << 20, now);
            now = now.max(permit.at);
            sent += permit.bytes;
        }
        assert_eq!((sent, now - start), (12_500_000, Duration::from_millis(990)));
    }

    #[test]
    fn only_replies_are_late_and_a_seed_repeats_their_jitter() {
        let shaper = Shaper::default();
        let now = Instant::now();
        shaper.set_pace(Duration::from_secs(1), Duration::from_secs(1), 0);
        let delays = |seed| {
            shaper.seed(seed);
            let mut connection = ConnectionState::default();
            [true, false, true].map(|is_reply| {
                if is_reply {
                    shaper.record_received(&mut connection, 1, now);
                }
                (shaper.admit(&mut connection, 1, now).at - now).as_millis()
            })
        };
        assert!(matches!(delays(1), [1000..2000, 0, 1000..2000]));
        assert!(delays(1) == delays(1) && delays(1) != delays(2));
    }
}
