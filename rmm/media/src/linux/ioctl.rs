//! The requests to a drive for which there is no safe wrapper: `SG_IO` of `scsi/sg.h`, and those of
//! `linux/nvme_ioctl.h`.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{io, ptr};

pub(crate) use rmm_os::block::secure_discard;
use rustix::io::Errno;

use crate::drive::{Data, NvmeCommand};

const SG_IO: libc::Ioctl = 0x2285;
const SG_DXFER_NONE: c_int = -1;
const SG_DXFER_TO_DEV: c_int = -2;
const SG_DXFER_FROM_DEV: c_int = -3;

#[repr(C)]
struct SgIoHeader {
    interface_id: c_int,
    direction: c_int,
    cdb_length: u8,
    max_sense_length: u8,
    iovec_count: u16,
    data_length: u32,
    data: *mut u8,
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

#[derive(Default)]
#[repr(C)]
struct NvmePassthrough {
    opcode: u8,
    flags: u8,
    reserved: u16,
    namespace: u32,
    words_2_and_3: [u32; 2],
    metadata: u64,
    data: u64,
    metadata_length: u32,
    data_length: u32,
    words_10_to_15: [u32; 6],
    timeout_ms: u32,
    result: u32,
}

fn check_result(result: c_int) -> io::Result<u32> {
    u32::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Sends a SCSI command. Returns `None` for GOOD, and the sense data for CHECK CONDITION.
pub(crate) fn send_scsi(disk: &File, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Option<Vec<u8>>> {
    let mut sense = [0; 32];
    let (direction, data, length) = match data {
        Data::None => (SG_DXFER_NONE, ptr::null_mut(), 0),
        Data::In(buffer) => (SG_DXFER_FROM_DEV, buffer.as_mut_ptr(), buffer.len()),
        Data::Out(bytes) => (SG_DXFER_TO_DEV, bytes.as_ptr().cast_mut(), bytes.len()),
    };
    let mut header = SgIoHeader {
        interface_id: b'S'.into(),
        direction,
        cdb_length: cdb.len() as u8,
        max_sense_length: sense.len() as u8,
        iovec_count: 0,
        data_length: length as u32,
        data,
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
    // lengths that outlive the call. The kernel only reads data that go to the device.
    check_result(unsafe { libc::ioctl(disk.as_raw_fd(), SG_IO, &raw mut header) })?;
    match (header.status, header.host_status, header.driver_status) {
        (0, 0, 0) => Ok(None),
        (2, 0, _) => Ok(Some(sense.into_iter().take(header.sense_length.into()).collect())),
        (status, host, _) => Err(io::Error::other(format!("SCSI status {status:#04x}, host status {host:#04x}"))),
    }
}

/// The number of the namespace. Fails unless `disk` is an NVMe namespace, or a partition of one.
pub(crate) fn nvme_namespace(disk: &File) -> io::Result<u32> {
    // SAFETY: the request takes no argument.
    check_result(unsafe { libc::ioctl(disk.as_raw_fd(), libc::_IO(b'N'.into(), 0x40), 0) })
}

/// Sends an admin command whose reply, if it has one, goes into `data`. Returns its status, which is 0 for success.
pub(crate) fn send_nvme(disk: &File, command: &NvmeCommand, data: &mut [u8]) -> io::Result<u32> {
    let mut request = NvmePassthrough {
        opcode: command.opcode,
        namespace: command.namespace,
        data: if data.is_empty() { 0 } else { data.as_mut_ptr().expose_provenance() as u64 },
        data_length: data.len() as u32,
        words_10_to_15: [command.word_10, 0, 0, 0, 0, 0],
        timeout_ms: command.timeout.as_millis() as u32,
        ..NvmePassthrough::default()
    };
    let number = libc::_IOWR::<NvmePassthrough>(b'N'.into(), 0x41);
    // SAFETY: the request has the kernel's layout, and points to `data`, which outlives the call.
    check_result(unsafe { libc::ioctl(disk.as_raw_fd(), number, &raw mut request) })
}

/// Whether `error` says that the system or the drive does not have a command.
pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::OPNOTSUPP | Errno::NOTTY | Errno::INVAL | Errno::PERM))
}
