//! The faults that the module simulates. Nothing here waits.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

#[derive(Default)]
pub struct Simulated {
    pub(crate) low_battery: AtomicBool,
    pub(crate) bit_fails: AtomicBool,
    busy: Mutex<BusyFault>,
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
