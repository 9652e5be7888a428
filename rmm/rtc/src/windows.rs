//! The names of `linux/` on Windows, which shows no clock but its own.

use std::fs::File;
use std::io;
use std::path::Path;

use jiff::Timestamp;
use rmm_os::needs_linux;

use crate::TimeOrigin;

const READING: &str = "reading a hardware clock";

/// Windows always starts from a hardware clock. One whose battery is empty counts from a year long past.
#[doc(hidden)]
pub fn host_time_origin() -> TimeOrigin {
    if Timestamp::now().as_second() >= crate::YEAR_2025 { TimeOrigin::HardwareClock } else { TimeOrigin::None }
}

pub(crate) fn has_no_driver(_path: &Path) -> bool {
    false
}

pub(crate) fn read_time(_device: &File) -> io::Result<Timestamp> {
    Err(needs_linux(READING))
}

pub(crate) fn voltage_low(_device: &File) -> io::Result<bool> {
    Err(needs_linux(READING))
}

pub(crate) fn read_ptp_time(_device: &File) -> io::Result<Timestamp> {
    Err(needs_linux(READING))
}
