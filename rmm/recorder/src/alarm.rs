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

    /// For a loss that may come a thousand times a second. Never waits.
    pub fn raise(&self, text: impl Display) {
        let mut logged = self.logged.lock();
        if self.health.note_loss(self.bit) || logged.elapsed() >= LOG_EVERY {
            *logged = Instant::now();
            self.journal.warn(text);
        }
    }

    /// For one that is always logged.
    pub fn fail(&self, text: impl Display) {
        self.health.note_loss(self.bit);
        self.journal.error(text);
    }
}
