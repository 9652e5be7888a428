//! How long a module may stay silent, and whether the user has stopped the work.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::Error;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct Patience<'a> {
    /// How long the module may neither answer nor advance.
    pub timeout: Duration,
    pub stop: &'a AtomicBool,
}

impl Patience<'static> {
    /// For work that only the end of the process stops.
    pub fn lasting(timeout: Duration) -> Self {
        static NEVER: AtomicBool = AtomicBool::new(false);
        Self { timeout, stop: &NEVER }
    }
}

impl Patience<'_> {
    pub fn check_not_stopped(self) -> anyhow::Result<()> {
        ensure!(!self.stop.load(Ordering::Relaxed), "it was stopped");
        Ok(())
    }

    /// Repeats `work` while it fails for a broken link, or because the module is not ready.
    pub fn retry<T>(self, mut work: impl FnMut() -> Result<T, Error>) -> anyhow::Result<T> {
        let started = Instant::now();
        loop {
            self.check_not_stopped()?;
            match work() {
                Err(Error::Link(_) | Error::Unreachable(_)) if started.elapsed() < self.timeout => {
                    std::thread::sleep(RETRY_PAUSE);
                }
                result => return Ok(result?),
            }
        }
    }
}
