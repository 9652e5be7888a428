//! The system's errors that [`io::ErrorKind`] has no name for.

use std::io;

use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_BUSY, ERROR_CALL_NOT_IMPLEMENTED, ERROR_CRC, ERROR_DEVICE_HARDWARE_ERROR,
    ERROR_INVALID_FUNCTION, ERROR_INVALID_PARAMETER, ERROR_IO_DEVICE, ERROR_LOCK_VIOLATION, ERROR_NO_MEDIA_IN_DRIVE,
    ERROR_NOT_SUPPORTED, ERROR_READ_FAULT, ERROR_SECTOR_NOT_FOUND, ERROR_SHARING_VIOLATION, ERROR_TOO_MANY_OPEN_FILES,
    ERROR_WRITE_FAULT, ERROR_WRITE_PROTECT,
};

use super::win32::{error, is_one_of};

pub fn no_medium() -> io::Error {
    error(ERROR_NO_MEDIA_IN_DRIVE)
}

pub fn input_output() -> io::Error {
    error(ERROR_IO_DEVICE)
}

pub fn is_input_output(error: &io::Error) -> bool {
    let codes = [
        ERROR_IO_DEVICE,
        ERROR_CRC,
        ERROR_SECTOR_NOT_FOUND,
        ERROR_READ_FAULT,
        ERROR_WRITE_FAULT,
        ERROR_DEVICE_HARDWARE_ERROR,
    ];
    is_one_of(error, &codes)
}

pub fn is_out_of_descriptors(error: &io::Error) -> bool {
    is_one_of(error, &[ERROR_TOO_MANY_OPEN_FILES])
}

pub fn is_transient(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::TimedOut || is_input_output(error) || is_one_of(error, &[ERROR_BUSY])
}

pub fn is_refusal(error: &io::Error) -> bool {
    is_one_of(error, &[ERROR_WRITE_PROTECT, ERROR_ACCESS_DENIED, ERROR_INVALID_PARAMETER])
}

pub fn is_not_supported(error: &io::Error) -> bool {
    is_one_of(
        error,
        &[ERROR_INVALID_FUNCTION, ERROR_INVALID_PARAMETER, ERROR_NOT_SUPPORTED, ERROR_CALL_NOT_IMPLEMENTED],
    )
}

pub fn is_socket_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock)
}

pub fn is_held_by_another(error: &io::Error) -> bool {
    is_one_of(error, &[ERROR_SHARING_VIOLATION, ERROR_LOCK_VIOLATION])
}

pub fn out_of_descriptors() -> io::Error {
    error(ERROR_TOO_MANY_OPEN_FILES)
}
