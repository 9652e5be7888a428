//! Locks that keep other `rmm` processes off a file or a folder.
//!
//! A lock of Windows also stops every read and write of its bytes, even our own through another handle. So a file's lock
//! is on one byte that no file reaches. A folder cannot be locked at all, so its lock is a hidden file in it, which only
//! one process can have open, and which is gone once it is closed.

use std::fs::File;
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::time::Duration;

use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_HIDDEN, FILE_FLAG_DELETE_ON_CLOSE, LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx,
};
use windows_sys::Win32::System::IO::OVERLAPPED;

use super::errors::is_held_by_another;
use super::file::check_writable;
use super::placing::{open_folder, retry_while_held};
use super::win32::check;

/// The upper half of the locked byte's offset.
const LOCKED_OFFSET_HIGH: u32 = 0x7FFF_FFFF;
const LOCK_FILE: &str = ".rmm-lock";
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub fn exclusive(file: &File) -> io::Result<()> {
    lock(file, 0, LOCKFILE_EXCLUSIVE_LOCK)
}

pub fn shared(file: &File) -> io::Result<()> {
    lock(file, 0, 0)
}

/// No handle can lock a byte twice, so this is on the next.
pub fn unfinished(file: &File) -> io::Result<()> {
    lock(file, 1, LOCKFILE_EXCLUSIVE_LOCK)
}

fn lock(file: &File, byte: u32, flags: u32) -> io::Result<()> {
    let mut place = OVERLAPPED::default();
    place.Anonymous.Anonymous.Offset = byte;
    place.Anonymous.Anonymous.OffsetHigh = LOCKED_OFFSET_HIGH;
    // SAFETY: the call does not wait, so it has ended before `place` is dropped.
    let result =
        unsafe { LockFileEx(file.as_raw_handle(), flags | LOCKFILE_FAIL_IMMEDIATELY, 0, 1, 0, &raw mut place) };
    check(result).map_err(as_would_block)
}

fn as_would_block(error: io::Error) -> io::Error {
    if is_held_by_another(&error) { io::ErrorKind::WouldBlock.into() } else { error }
}

pub fn folder(path: &Path) -> io::Result<File> {
    check_writable(path)?;
    let mut options = File::options();
    options.write(true).create(true).share_mode(0);
    options.attributes(FILE_ATTRIBUTE_HIDDEN).custom_flags(FILE_FLAG_DELETE_ON_CLOSE);
    // Access is denied for the moment in which the last holder's file is being deleted.
    retry_while_held(|| options.open(path.join(LOCK_FILE)).map_err(as_would_block))
}

/// A folder that we may not write to is only opened.
pub fn folder_if_possible(path: &Path) -> io::Result<File> {
    match folder(path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem) => {
            open_folder(path)
        }
        result => result,
    }
}

pub fn wait_for_folder(path: &Path) -> io::Result<File> {
    loop {
        match folder_if_possible(path) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => std::thread::sleep(POLL_INTERVAL),
            result => return result,
        }
    }
}

/// Closing is all that it takes.
pub fn release_folder(_lock: &File) -> io::Result<()> {
    Ok(())
}
