//! Telling of lost data: in the health word, and in the log without flooding it.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmm_device::{Health, HealthMonitor};
use rmm_journal::Journal;

const LOG_EVERY: Duration = Duration::from_secs(10);

pub(crate) struct Alarm {
    bit: Health,
    health: Arc<HealthMonitor>,
    journal: Arc<Journal>,
    logged: Mutex<Instant>,
}

impl Alarm {
    pub fn new(bit: Health, health: Arc<HealthMonitor>, journal: Arc<Journal>) -> Self {
        Self { bit, health, journal, logged: Mutex::new(Instant::now()) }
    }

    /// Reports a loss that may come a thousand times a second, and logs it only now and then. Never waits.
    pub fn raise(&self, text: impl Display) {
        let mut logged = self.logged.lock();
        if self.health.note_loss(self.bit) || logged.elapsed() >= LOG_EVERY {
            *logged = Instant::now();
            self.journal.warn(text);
        }
    }

    /// Reports a loss that is always logged.
    pub fn fail(&self, text: impl Display) {
        self.health.note_loss(self.bit);
        self.journal.error(text);
    }
}

/// All that is missing, since the start.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Loss {
    pub datagrams: u64,
    pub bytes: u64,
    /// How often the socket's buffer has overflowed. At the end of a stream, no later datagram tells of that loss.
    pub overflows: u64,
}

impl Loss {
    /// What was lost after `earlier`, if anything. A datagram that comes late is no longer counted as lost, so a count
    /// can fall.
    pub fn since(self, earlier: Self) -> Option<Self> {
        let datagrams = self.datagrams.saturating_sub(earlier.datagrams);
        let bytes = self.bytes.saturating_sub(earlier.bytes);
        let loss = Self { datagrams, bytes, overflows: self.overflows.saturating_sub(earlier.overflows) };
        if loss == Self::default() { None } else { Some(loss) }
    }
}

impl std::fmt::Display for Loss {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "datagrams that never came: {}; bytes that came and are lost: {}", self.datagrams, self.bytes)?;
        if self.overflows > 0 {
            write!(f, "; overflows of the socket's buffer: {}", self.overflows)?;
        }
        Ok(())
    }
}
