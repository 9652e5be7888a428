//! The health word of figure 10-114 in the 2009 edition.

use std::collections::VecDeque;
use std::ops::{BitOr, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;

use crate::{Clock, Error, Simulated, State, StateFolder, Status};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health(pub u32);

impl Health {
    pub const BIT_FAILURE: Self = Self(0x01);
    pub const SETUP_FAILURE: Self = Self(0x02);
    pub const OPERATIONAL_FAILURE: Self = Self(0x04);
    pub const LOW_BATTERY: Self = Self(0x08);
    pub const BUSY: Self = Self(0x10);
    /// A recorder has lost incoming data. This bit and the next are in the range that the figure leaves to the maker.
    pub const INPUT_LOSS: Self = Self(0x100);
    pub const OUTPUT_LOSS: Self = Self(0x200);
    pub const DEFAULT_CRITICAL: Self = Self(0x07);

    pub const DEFINED: [(Self, &str); 5] = [
        (Self::BIT_FAILURE, "BIT failure"),
        (Self::SETUP_FAILURE, "Setup failure"),
        (Self::OPERATIONAL_FAILURE, "Operational failure"),
        (Self::LOW_BATTERY, "Low or dead battery"),
        (Self::BUSY, "Busy"),
    ];

    const RECORDER_BITS: [(Self, &str); 2] =
        [(Self::INPUT_LOSS, "Incoming data lost"), (Self::OUTPUT_LOSS, "Outgoing data lost")];

    /// The bits that a module has, and what each means.
    pub fn described(is_recorder: bool) -> impl Iterator<Item = (Self, &'static str)> {
        let recorder_bits: &[_] = if is_recorder { &Self::RECORDER_BITS } else { &[] };
        Self::DEFINED.into_iter().chain(recorder_bits.iter().copied())
    }

    pub fn has(self, bits: Self) -> bool {
        self.0 & bits.0 != 0
    }

    #[must_use]
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self(0) }
    }
}

impl BitOr for Health {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Gathers the health word from the module's parts, and keeps the mask of critical warnings.
pub struct HealthMonitor {
    pub(crate) failures: Arc<FailureLatch>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) simulated: Arc<Simulated>,
    pub(crate) folder: Arc<StateFolder>,
    /// The number of warnings of a recorder's channels that their masks make critical.
    pub(crate) critical_channels: AtomicU32,
}

impl HealthMonitor {
    /// The warnings that are in force. Being busy is no warning, since table 10-12 shows counts of zero while a job
    /// runs.
    fn warnings(&self) -> Health {
        let battery_is_low = self.clock.battery_is_low() || self.simulated.low_battery.load(Ordering::Relaxed);
        self.failures.get() | Health::LOW_BATTERY.when(battery_is_low)
    }

    /// The health word of a module in `state`.
    pub fn word(&self, state: State) -> Health {
        self.warnings() | Health::BUSY.when(state.progress().is_some())
    }

    /// The status of a module in `state`, with its counts of warnings.
    pub fn status(&self, state: State) -> Status {
        let warnings = self.warnings().0;
        let mask = self.critical_mask().0;
        let critical = (warnings & mask).count_ones() + self.critical_channels.load(Ordering::Relaxed);
        Status { state, non_critical: (warnings & !mask).count_ones(), critical }
    }

    /// Sets a recorder's warning, which stays until [`Self::clear_losses`]. Says whether it is new.
    pub fn note_loss(&self, bit: Health) -> bool {
        !Health(self.failures.bits.fetch_or(bit.0, Ordering::Relaxed)).has(bit)
    }

    pub fn clear_losses(&self) {
        self.failures.clear_losses();
    }

    pub fn set_critical_channels(&self, count: u32) {
        self.critical_channels.store(count, Ordering::Relaxed);
    }

    pub fn critical_mask(&self) -> Health {
        Health(self.folder.saved().critical_mask)
    }

    pub fn set_critical_mask(&self, mask: Health) -> Result<(), Error> {
        Ok(self.folder.update(|saved| saved.critical_mask = mask.0)?)
    }
}

/// Failures that stay in the health word until they are cleared.
#[derive(Default)]
pub(crate) struct FailureLatch {
    bits: AtomicU32,
    /// Where the latest reads have failed, since the operational failure was last cleared.
    failed_reads: Mutex<VecDeque<Range<u64>>>,
}

/// No panic can leave the latch half changed.
impl std::panic::RefUnwindSafe for FailureLatch {}

impl FailureLatch {
    const MAX_FAILED_READS: usize = 8;

    pub fn get(&self) -> Health {
        Health(self.bits.load(Ordering::Relaxed))
    }

    pub fn set(&self, bits: Health, failed: bool) {
        if failed {
            self.bits.fetch_or(bits.0, Ordering::Relaxed);
        } else {
            self.bits.fetch_and(!bits.0, Ordering::Relaxed);
            if bits.has(Health::OPERATIONAL_FAILURE) {
                self.failed_reads.lock().clear();
            }
        }
    }

    pub fn note_failed_read(&self, bytes: Range<u64>) {
        let mut failed = self.failed_reads.lock();
        if !failed.contains(&bytes) {
            failed.push_front(bytes);
            failed.truncate(Self::MAX_FAILED_READS);
        }
    }

    pub fn failed_reads(&self) -> Vec<Range<u64>> {
        self.failed_reads.lock().iter().cloned().collect()
    }

    pub fn clear_losses(&self) {
        self.set(Health::INPUT_LOSS | Health::OUTPUT_LOSS, false);
    }

    /// Passes on the result of a media operation, and sets the operational failure bit if the media failed.
    pub fn note_result<T>(&self, result: std::io::Result<T>) -> std::io::Result<T> {
        if let Err(error) = &result {
            if rmm_os::errors::is_out_of_descriptors(error) {
                tracing::warn!("a read is refused, since the process is out of descriptors; raise `ulimit -n`");
            } else {
                tracing::error!("media error: {error}");
                self.set(Health::OPERATIONAL_FAILURE, true);
            }
        }
        result
    }
}
