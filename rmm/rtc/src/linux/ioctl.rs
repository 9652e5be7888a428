//! The two read-only requests of `linux/rtc.h` that we use. No safe wrapper covers `RTC_VL_READ`.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

const RTC_RD_TIME: u32 = 0x09;
const RTC_VL_READ: u32 = 0x13;
/// `RTC_VL_DATA_INVALID`, `RTC_VL_BACKUP_LOW` and `RTC_VL_BACKUP_EMPTY`.
const VOLTAGE_LOW: c_int = 0b111;

pub(crate) fn read_time(device: &File) -> io::Result<Timestamp> {
    let [second, minute, hour, day, month, year, _weekday, _day_of_year, _dst] = read(device, RTC_RD_TIME)?;
    let year = year.wrapping_add(1900) as i16;
    let month = month.wrapping_add(1) as i8;
    DateTime::new(year, month, day as i8, hour as i8, minute as i8, second as i8, 0)
        .and_then(|time| Offset::UTC.to_timestamp(time))
        .map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))
}

pub(crate) fn voltage_low(device: &File) -> io::Result<bool> {
    let [flags] = read(device, RTC_VL_READ)?;
    Ok(flags & VOLTAGE_LOW != 0)
}

fn read<const N: usize>(device: &File, number: u32) -> io::Result<[c_int; N]> {
    let mut fields = [0; N];
    let request = libc::_IOR::<[c_int; N]>(b'p'.into(), number);
    // SAFETY: the request carries the size of `fields`, which is all that the kernel writes, and
    // any bytes are valid integers.
    match unsafe { libc::ioctl(device.as_raw_fd(), request, fields.as_mut_ptr()) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(fields),
    }
}
