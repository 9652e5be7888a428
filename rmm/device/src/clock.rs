//! The module's clock, with its setting kept in the state folder.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use rmm_rtc::{PtpSource, TimeSource};

use crate::health::FailureLatch;
use crate::state::SavedSettings;
use crate::{Error, Health, OpenError, Refusal, StateFolder};

pub struct Clock {
    /// This is `None` if the module has no clock, which 10.9.1 allows.
    rtc: Option<rmm_rtc::Clock>,
    has_ptp: bool,
    folder: Arc<StateFolder>,
    failures: Arc<FailureLatch>,
}

impl Clock {
    pub(crate) fn open(
        source: &TimeSource,
        ptp: Option<&PtpSource>,
        folder: Arc<StateFolder>,
        failures: Arc<FailureLatch>,
    ) -> Result<Self, OpenError> {
        let rtc = rmm_rtc::Clock::open(source, ptp, folder.saved().clock())?;
        Ok(Self { has_ptp: ptp.is_some() && rtc.is_some(), rtc, folder, failures })
    }

    pub fn is_on(&self) -> bool {
        self.rtc.is_some()
    }

    pub fn has_ptp(&self) -> bool {
        self.has_ptp
    }

    fn rtc(&self) -> Result<&rmm_rtc::Clock, Refusal> {
        self.rtc.as_ref().ok_or(Refusal::NoClock)
    }

    pub fn now(&self) -> Result<Timestamp, Error> {
        Ok(self.rtc()?.now()?)
    }

    /// The module's time, or the host's if the module's clock is off or cannot be read.
    pub fn best_time(&self) -> Timestamp {
        self.now().unwrap_or_else(|_| Timestamp::now())
    }

    /// Sets the clock so that it showed `time` at the moment `at`. The clock then stops following PTP.
    pub fn set(&self, time: Timestamp, at: Instant) -> Result<(), Error> {
        let offset = i64::try_from(self.rtc()?.offset_for(time, at).as_nanos()).map_err(io::Error::other)?;
        self.save_and_apply(|saved| {
            saved.clock_offset_ns = offset;
            saved.follows_ptp = false;
        })
    }

    pub fn follow_ptp(&self) -> Result<(), Error> {
        self.save_and_apply(|saved| saved.follows_ptp = true)
    }

    fn save_and_apply(&self, change: impl FnOnce(&mut SavedSettings)) -> Result<(), Error> {
        let rtc = self.rtc()?;
        let saved = self.folder.update(change);
        self.failures.set(Health::SETUP_FAILURE, saved.is_err());
        rtc.set(self.folder.saved().clock());
        Ok(saved?)
    }

    /// Sets a simulated fault, by which the clock gains this many parts per million.
    pub fn set_drift(&self, ppm: f64) {
        if let Some(rtc) = &self.rtc {
            rtc.set_drift(ppm);
        }
    }

    pub(crate) fn battery_is_low(&self) -> bool {
        self.rtc.as_ref().is_some_and(rmm_rtc::Clock::battery_is_low)
    }

    pub(crate) fn self_test(&self) -> io::Result<()> {
        match &self.rtc {
            Some(rtc) => rtc.self_test(),
            None => Ok(()),
        }
    }
}
