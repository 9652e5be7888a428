//! Two requests to a drive for which there is no safe wrapper: `BLKSECDISCARD` of `linux/fs.h`,
//! and `SG_IO` of `scsi/sg.h`.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{io, ptr};

const SG_IO: libc::Ioctl = 0x2285;
const SG_DXFER_NONE: c_int = -1;

#[repr(C)]
struct SgIoHeader {
    interface_id: c_int,
    direction: c_int,
    cdb_length: u8,
    sense_room: u8,
    iovec_count: u16,
    data_length: u32,
    data: *mut c_void,
    cdb: *const u8,
    sense: *mut u8,
    timeout_ms: u32,
    flags: u32,
    pack_id: c_int,
    user: *mut c_void,
    status: u8,
    masked_status: u8,
    message_status: u8,
    sense_length: u8,
    host_status: u16,
    driver_status: u16,
    residual: c_int,
    duration: u32,
    info: u32,
}

pub(crate) fn secure_discard(disk: &File, size: u64) -> io::Result<()> {
    let range = [0, size];
    // SAFETY: the request reads two 64-bit numbers, and `range` outlives the call.
    match unsafe { libc::ioctl(disk.as_raw_fd(), libc::_IO(0x12, 125), range.as_ptr()) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Sends a SCSI command that moves no data. Returns `None` for GOOD, and the sense data for CHECK
/// CONDITION.
pub(crate) fn scsi_command(disk: &File, cdb: &[u8], timeout: Duration) -> io::Result<Option<Vec<u8>>> {
    let mut sense = [0; 32];
    let mut header = SgIoHeader {
        interface_id: b'S'.into(),
        direction: SG_DXFER_NONE,
        cdb_length: cdb.len() as u8,
        sense_room: sense.len() as u8,
        iovec_count: 0,
        data_length: 0,
        data: ptr::null_mut(),
        cdb: cdb.as_ptr(),
        sense: sense.as_mut_ptr(),
        timeout_ms: timeout.as_millis() as u32,
        flags: 0,
        pack_id: 0,
        user: ptr::null_mut(),
        status: 0,
        masked_status: 0,
        message_status: 0,
        sense_length: 0,
        host_status: 0,
        driver_status: 0,
        residual: 0,
        duration: 0,
        info: 0,
    };
    // SAFETY: the header has the kernel's layout, and its pointers are to buffers of the stated
    // lengths that outlive the call.
    if unsafe { libc::ioctl(disk.as_raw_fd(), SG_IO, &raw mut header) } == -1 {
        return Err(io::Error::last_os_error());
    }
    match (header.status, header.host_status, header.driver_status) {
        (0, 0, 0) => Ok(None),
        (2, 0, _) => Ok(Some(sense.into_iter().take(header.sense_length.into()).collect())),
        (status, host, _) => Err(io::Error::other(format!("SCSI status {status:#04x}, host status {host:#04x}"))),
    }
}
