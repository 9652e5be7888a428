//! Reads the clock that ptp4l disciplines. This crate does not implement PTP itself.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use jiff::{SignedDuration, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PtpSource {
    System,
    /// A PTP hardware clock such as `/dev/ptp0`. It counts TAI, which is `utc_offset` seconds ahead of UTC.
    Hardware {
        path: PathBuf,
        utc_offset: i32,
    },
}

pub(crate) struct HardwareClock {
    device: File,
    utc_offset: SignedDuration,
}

impl HardwareClock {
    pub fn open(path: &std::path::Path, utc_offset: i32) -> io::Result<Self> {
        let clock = Self { device: File::open(path)?, utc_offset: SignedDuration::from_secs(utc_offset.into()) };
        clock.now()?;
        Ok(clock)
    }

    pub fn now(&self) -> io::Result<Timestamp> {
        crate::system::read_ptp_time(&self.device)?.checked_sub(self.utc_offset).map_err(io::Error::other)
    }
}
