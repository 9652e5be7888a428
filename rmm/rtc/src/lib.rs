//! The module's real-time clock (10.9.6): an offset from a time source that is only ever read.
//!
//! Setting the clock moves the offset. This crate sets neither the host's clock nor a hardware RTC,
//! which the host may boot from.

mod compat;
mod hardware;
#[cfg(unix)]
mod linux;
mod origin;
mod ptp;
#[cfg(windows)]
mod windows;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

pub use compat::*;
use hardware::HardwareRtc;
#[cfg(unix)]
use linux as system;
pub use origin::{TimeOrigin, has_hardware_clock_time, is_host_time_known};
pub use ptp::PtpSource;
pub use system::host_time_origin;
#[cfg(windows)]
use windows as system;

/// In seconds since 1970. A hardware clock that shows an earlier time has lost its own.
const YEAR_2025: i64 = 1_735_689_600;

/// Where the module's clock gets its time from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum TimeSource {
    /// The host's clock.
    #[default]
    System,
    /// A Linux RTC device such as `/dev/rtc0`.
    Hardware(PathBuf),
    /// The module has no clock, which 10.9.1 allows.
    Off,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use {path} as a real-time clock: {}", explain_open_error(.path, .cause))]
pub struct OpenError {
    path: PathBuf,
    cause: io::Error,
}

fn explain_open_error(path: &Path, cause: &io::Error) -> String {
    match cause.kind() {
        kind if kind == io::ErrorKind::NotFound || system::has_no_driver(path) => {
            "this machine has no such clock; fit one, or take it out of [clock] in the configuration".into()
        }
        io::ErrorKind::PermissionDenied => {
            "it is there, but this user may not read it; `sudo rmm doctor` says how to allow that".into()
        }
        _ => cause.to_string(),
    }
}

/// Which time the clock shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    /// The time of its source plus this offset.
    Offset(SignedDuration),
    /// The time that PTP keeps.
    Ptp,
}

pub struct Clock {
    hardware: Option<Arc<HardwareRtc>>,
    ptp: Option<ptp::HardwareClock>,
    setting: Mutex<Setting>,
    drift: Mutex<Drift>,
}

/// A simulated drift of the clock.
#[derive(Clone, Copy)]
struct Drift {
    ppm: f64,
    since: Instant,
    /// The accumulated error at `since`.
    error: SignedDuration,
}

impl Drift {
    fn from_now(ppm: f64, error: SignedDuration) -> Self {
        Self { ppm, since: Instant::now(), error }
    }

    fn error(self) -> SignedDuration {
        self.error + SignedDuration::from_nanos((self.since.elapsed().as_secs_f64() * self.ppm * 1e3) as i64)
    }
}

impl Clock {
    /// Opens the clock, or gives `None` for [`TimeSource::Off`]. With a hardware clock this waits for its next tick.
    pub fn open(source: &TimeSource, ptp: Option<&PtpSource>, setting: Setting) -> Result<Option<Self>, OpenError> {
        let hardware = match source {
            TimeSource::Off => return Ok(None),
            TimeSource::System => None,
            TimeSource::Hardware(path) => {
                Some(HardwareRtc::open(path).map_err(|cause| OpenError { path: path.clone(), cause })?)
            }
        };
        let ptp = match ptp {
            Some(PtpSource::Hardware { path, utc_offset }) => Some(
                ptp::HardwareClock::open(path, *utc_offset).map_err(|cause| OpenError { path: path.clone(), cause })?,
            ),
            Some(PtpSource::System) | None => None,
        };
        Ok(Some(Self {
            hardware,
            ptp,
            setting: Mutex::new(setting),
            drift: Mutex::new(Drift::from_now(0.0, SignedDuration::ZERO)),
        }))
    }

    /// The time that the clock shows. Fails only if a PTP hardware clock has gone.
    pub fn now(&self) -> io::Result<Timestamp> {
        let setting = *self.setting.lock();
        let time = match setting {
            Setting::Offset(offset) => shifted(self.source_now(), offset),
            Setting::Ptp => match &self.ptp {
                Some(clock) => clock.now()?,
                None => Timestamp::now(),
            },
        };
        Ok(shifted(time, self.drift.lock().error()))
    }

    /// The offset with which the clock would have shown `time` at the moment `at`. Callers pass
    /// the moment at which the command arrived, so that queues and disks add no error.
    pub fn offset_for(&self, time: Timestamp, at: Instant) -> SignedDuration {
        shifted(time, elapsed_since(at)).duration_since(self.source_now())
    }

    pub fn set(&self, setting: Setting) {
        *self.setting.lock() = setting;
        let mut drift = self.drift.lock();
        *drift = Drift::from_now(drift.ppm, SignedDuration::ZERO);
    }

    /// Makes the clock gain this many parts per million. The accumulated error stays until the clock is set.
    pub fn set_drift(&self, ppm: f64) {
        let mut drift = self.drift.lock();
        *drift = Drift::from_now(ppm, drift.error());
    }

    pub fn battery_is_low(&self) -> bool {
        self.hardware.as_ref().is_some_and(|hardware| hardware.battery_is_low())
    }

    /// Checks that the time source runs at the rate of the processor's counter. Takes 0.1 to 1 s.
    pub fn self_test(&self) -> io::Result<()> {
        if let Some(hardware) = &self.hardware {
            hardware.synchronize()?;
        }
        self.now()?;
        let before = self.source_now();
        let started = Instant::now();
        std::thread::sleep(std::time::Duration::from_millis(100));
        let error = self.source_now().duration_since(before) - elapsed_since(started);
        if error.abs() > SignedDuration::from_millis(50) {
            return Err(io::Error::other(format!("the clock jumped by {error:#}")));
        }
        Ok(())
    }

    fn source_now(&self) -> Timestamp {
        self.hardware.as_ref().map_or_else(Timestamp::now, |hardware| hardware.now())
    }
}

fn elapsed_since(moment: Instant) -> SignedDuration {
    moment.elapsed().try_into().unwrap_or_default()
}

fn shifted(time: Timestamp, by: SignedDuration) -> Timestamp {
    time.saturating_add(by).unwrap_or(time)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_delay_before_the_setting_adds_no_error() {
        let clock = Clock::open(&TimeSource::System, None, Setting::Ptp).unwrap().unwrap();
        let wanted: Timestamp = "2002-12-31T17:30:05.232Z".parse().unwrap();
        // Being descheduled between two readings only enlarges the error, so the smallest of 20 errors is checked.
        let errors = (0..20).map(|_| {
            let arrived = Instant::now();
            let host = Timestamp::now();
            std::thread::sleep(Duration::from_millis(5));
            (clock.offset_for(wanted, arrived) - wanted.duration_since(host)).abs()
        });
        assert!(errors.min().unwrap() < SignedDuration::from_micros(100));
    }

    #[test]
    fn a_file_that_is_no_clock_is_refused() {
        let source = TimeSource::Hardware("/dev/null".into());
        let error = Clock::open(&source, None, Setting::Ptp).err().unwrap();
        assert!(error.to_string().starts_with("cannot use /dev/null as a real-time clock"));
    }
}
