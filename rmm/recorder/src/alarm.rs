//! Reports lost data in the health word and, with a rate limit, in the log.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmm_device::{Health, HealthMonitor};
use rmm_journal::Journal;

const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct LossReporter {
    health_bit: Health,
    health: Arc<HealthMonitor>,
    journal: Arc<Journal>,
    last_logged: Mutex<Instant>,
}

impl LossReporter {
    pub fn new(health_bit: Health, health: Arc<HealthMonitor>, journal: Arc<Journal>) -> Self {
        Self { health_bit, health, journal, last_logged: Mutex::new(Instant::now()) }
    }

    /// Reports a loss that may come a thousand times a second, and logs it only now and then. Never waits.
    pub fn report_throttled(&self, text: impl Display) {
        let mut last_logged = self.last_logged.lock();
        if self.health.note_loss(self.health_bit) || last_logged.elapsed() >= LOG_INTERVAL {
            *last_logged = Instant::now();
            self.journal.warn(text);
        }
    }

    /// Reports a loss that is always logged.
    pub fn report_error(&self, text: impl Display) {
        self.health.note_loss(self.health_bit);
        self.journal.error(text);
    }
}

/// Totals of the incoming data lost since startup.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Loss {
    pub datagrams: u64,
    pub bytes: u64,
    /// How often the socket's buffer has overflowed. This is counted because a loss at the end of a stream leaves no
    /// gap in the sequence numbers.
    pub overflows: u64,
}

impl Loss {
    /// The loss since `earlier`, or `None` if there was none. A count can fall, since a datagram that comes late is no
    /// longer counted as lost.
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
