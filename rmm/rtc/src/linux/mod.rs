//! The machine's clocks, as Linux shows them. `windows.rs` has the same names.

mod host;
mod ioctl;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use jiff::Timestamp;
use rmm_os::block::DeviceNumber;
use rmm_os::file::is_character_device;
use rustix::time::{DynamicClockId, clock_gettime_dynamic};

pub use host::host_time_origin;
pub(crate) use ioctl::{read_time, voltage_low};

/// Whether `path` is a device whose driver is missing. A service's device policy refuses such a one, before the kernel
/// can report the missing driver.
pub(crate) fn has_no_driver(path: &Path) -> bool {
    path.metadata().is_ok_and(|node| {
        is_character_device(&node) && !Path::new("/sys/dev/char").join(DeviceNumber::of(&node).to_string()).exists()
    })
}

/// The time of a PTP hardware clock, which counts TAI.
pub(crate) fn read_ptp_time(device: &File) -> io::Result<Timestamp> {
    let time = clock_gettime_dynamic(DynamicClockId::Dynamic(device.as_fd()))?;
    Timestamp::new(time.tv_sec, time.tv_nsec as i32).map_err(io::Error::other)
}
