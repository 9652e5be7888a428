//! The faults that the module simulates. Nothing here waits.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::Dialect;

#[derive(Default)]
pub struct Simulated {
    pub(crate) low_battery: AtomicBool,
    pub(crate) bit_fails: AtomicBool,
    busy: Mutex<BusyFault>,
    busy_state_count: AtomicU64,
    short_read_count: AtomicU64,
    erase_duration: Mutex<Duration>,
    erase_fails: AtomicBool,
    dialects: Mutex<BTreeSet<Dialect>>,
    /// The bits of `dialects`, which a read can test without the lock.
    dialect_bits: AtomicU32,
}

/// The simulated fault by which SCSI commands get BUSY.
struct BusyFault {
    /// The fraction of commands that get BUSY once `count` is 0.
    share: f64,
    /// How many of the next commands all get BUSY.
    count: u64,
    random: fastrand::Rng,
}

impl Default for BusyFault {
    fn default() -> Self {
        Self { share: 0.0, count: 0, random: fastrand::Rng::with_seed(0) }
    }
}

impl Simulated {
    pub fn seed(&self, seed: u64) {
        self.busy.lock().random.seed(seed);
    }

    pub fn set_low_battery(&self, is_low: bool) {
        self.low_battery.store(is_low, Relaxed);
    }

    pub fn set_bit_fails(&self, fails: bool) {
        self.bit_fails.store(fails, Relaxed);
    }

    /// Makes the next `count` SCSI commands get BUSY, and then the fraction `share` of later commands.
    pub fn set_busy(&self, share: f64, count: Option<u64>) {
        let mut busy = self.busy.lock();
        busy.share = share;
        busy.count = count.unwrap_or(busy.count);
    }

    pub fn busy_count(&self) -> u64 {
        self.busy.lock().count
    }

    /// Makes the next `count` replies to hosts' `.STATUS` show state 09, "busy".
    #[doc(hidden)]
    pub fn set_busy_state_count(&self, count: u64) {
        self.busy_state_count.store(count, Relaxed);
    }

    /// How many replies to `.STATUS` are still to show state 09.
    #[doc(hidden)]
    pub fn busy_state_count(&self) -> u64 {
        self.busy_state_count.load(Relaxed)
    }

    /// Decides whether one reply to `.STATUS` shows state 09.
    #[doc(hidden)]
    pub fn take_busy_state(&self) -> bool {
        self.busy_state_count.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok()
    }

    /// Makes the next `count` READs of more than one block end with GOOD after half of their blocks.
    #[doc(hidden)]
    pub fn set_short_read_count(&self, count: u64) {
        self.short_read_count.store(count, Relaxed);
    }

    #[doc(hidden)]
    pub fn short_read_count(&self) -> u64 {
        self.short_read_count.load(Relaxed)
    }

    /// Decides whether one READ is cut short.
    #[doc(hidden)]
    pub fn take_short_read(&self) -> bool {
        self.short_read_count.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok()
    }

    /// Makes an erase or a sanitize last at least `duration`. That applies to one that has begun too.
    #[doc(hidden)]
    pub fn set_erase_duration(&self, duration: Duration) {
        *self.erase_duration.lock() = duration;
    }

    #[doc(hidden)]
    pub fn erase_duration(&self) -> Duration {
        *self.erase_duration.lock()
    }

    #[doc(hidden)]
    pub fn set_erase_fails(&self, fails: bool) {
        self.erase_fails.store(fails, Relaxed);
    }

    #[doc(hidden)]
    pub fn erase_fails(&self) -> bool {
        self.erase_fails.load(Relaxed)
    }

    #[doc(hidden)]
    pub fn set_dialects(&self, dialects: BTreeSet<Dialect>) {
        let mut current = self.dialects.lock();
        self.dialect_bits.store(dialects.iter().map(|dialect| dialect.bit()).sum(), Relaxed);
        *current = dialects;
    }

    #[doc(hidden)]
    pub fn dialects(&self) -> BTreeSet<Dialect> {
        self.dialects.lock().clone()
    }

    #[doc(hidden)]
    pub fn has_dialect(&self, dialect: Dialect) -> bool {
        self.dialect_bits.load(Relaxed) & dialect.bit() != 0
    }

    /// Decides whether one SCSI command gets BUSY.
    pub fn is_busy(&self) -> bool {
        let mut busy = self.busy.lock();
        if busy.count > 0 {
            busy.count -= 1;
            return true;
        }
        busy.share > 0.0 && busy.random.f64() < busy.share
    }
}
