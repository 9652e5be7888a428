//! What the calls of Win32 have in common: their results, their handles and their texts.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::ptr;

use windows_sys::Win32::Foundation::{HANDLE, INVALID_HANDLE_VALUE, WIN32_ERROR};
use windows_sys::Win32::Storage::FileSystem::{FILE_SHARE_DELETE, FILE_SHARE_READ, FILE_SHARE_WRITE, ReOpenFile};
use windows_sys::Win32::System::IO::DeviceIoControl;
use windows_sys::core::BOOL;

pub(super) const SHARE_ALL: u32 = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;

pub(super) fn check(result: BOOL) -> io::Result<()> {
    if result == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub(super) fn error(code: WIN32_ERROR) -> io::Error {
    io::Error::from_raw_os_error(code as i32)
}

pub(super) fn is_one_of(error: &io::Error, codes: &[WIN32_ERROR]) -> bool {
    error.raw_os_error().is_some_and(|code| codes.contains(&(code as u32)))
}

/// Takes over the result of a call that makes a handle.
///
/// # Safety
///
/// Nothing else may own `handle`.
pub(super) unsafe fn own(handle: HANDLE) -> io::Result<OwnedHandle> {
    if handle.is_null() || handle == INVALID_HANDLE_VALUE {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the handle is open, and the caller vouches for the rest.
    Ok(unsafe { OwnedHandle::from_raw_handle(handle) })
}

/// Opens `file` a second time, with other rights and flags.
pub(super) fn reopen(file: &File, access: u32, flags: u32) -> io::Result<File> {
    // SAFETY: the call takes no pointer, and its result is a new handle.
    Ok(unsafe { own(ReOpenFile(file.as_raw_handle(), access, SHARE_ALL, flags)) }?.into())
}

/// Sends the request `code` to the driver of `file`, and returns the part of `reply` that it has filled.
pub(super) fn control<'a>(file: &File, code: u32, request: &[u8], reply: &'a mut [u8]) -> io::Result<&'a [u8]> {
    let mut length = 0;
    // SAFETY: both buffers have the stated lengths, and the call has ended when it returns.
    check(unsafe {
        DeviceIoControl(
            file.as_raw_handle(),
            code,
            request.as_ptr().cast(),
            request.len() as u32,
            reply.as_mut_ptr().cast(),
            reply.len() as u32,
            &raw mut length,
            ptr::null_mut(),
        )
    })?;
    Ok(reply.get(..length as usize).unwrap_or_default())
}

/// `text` in UTF-16, with a NUL at its end.
pub(super) fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// `path` in the form that has no limit of 260 characters.
pub(super) fn wide_path(path: &Path) -> io::Result<Vec<u16>> {
    if path.as_os_str().as_encoded_bytes().contains(&0) {
        return Err(io::ErrorKind::InvalidFilename.into());
    }
    let absolute = wide(std::path::absolute(path)?);
    let utf16 = |text: &str| text.encode_utf16().collect::<Vec<_>>();
    if absolute.starts_with(&utf16(r"\\?\")) || absolute.starts_with(&utf16(r"\\.\")) {
        return Ok(absolute);
    }
    Ok(match absolute.strip_prefix(&utf16(r"\\")[..]) {
        Some(server_and_rest) => [&utf16(r"\\?\UNC\")[..], server_and_rest].concat(),
        None => [utf16(r"\\?\"), absolute].concat(),
    })
}
