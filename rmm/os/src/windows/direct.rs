//! The file cache. Windows lets a program read and write past it, but neither ask what it holds nor drop a part of it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::windows::fs::MetadataExt;

use windows_sys::Win32::Foundation::{GENERIC_READ, GENERIC_WRITE};
use windows_sys::Win32::Storage::FileSystem::{FILE_ATTRIBUTE_COMPRESSED, FILE_FLAG_NO_BUFFERING};

use super::file::FileAt;
use super::win32;

pub fn reopen(file: &File, writable: bool) -> io::Result<File> {
    // NTFS takes the flag for such a file, and uses the cache all the same.
    if file.metadata()?.file_attributes() & FILE_ATTRIBUTE_COMPRESSED != 0 {
        return Err(io::Error::other(
            "a compressed file cannot be read past the cache; choose a folder that is not compressed",
        ));
    }
    win32::reopen(file, if writable { GENERIC_READ | GENERIC_WRITE } else { GENERIC_READ }, FILE_FLAG_NO_BUFFERING)
}

/// The caller finds it by a trial.
pub fn alignment(_file: &File) -> Option<usize> {
    None
}

/// Large pages need a privilege that users do not have.
pub fn prefer_huge_pages(_map: &memmap2::MmapMut, _offset: usize, _length: usize) {}

pub const CAN_READ_WITHOUT_WAITING: bool = false;

pub fn read_without_waiting(_file: &File, _buf: &mut [u8], _offset: u64) -> bool {
    false
}

pub fn drop_cached_range(file: &File, _range: Range<u64>) -> io::Result<()> {
    drop_cached(file)
}

pub fn drop_cached(_file: &File) -> io::Result<()> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "Windows cannot read past its cache here, as in a compressed file"))
}

/// The bytes are copied once.
pub fn load(file: &File, range: Range<u64>) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    for start in range.clone().step_by(buffer.len()) {
        let length = buffer.len().min((range.end - start) as usize);
        file.read_exact_at(&mut buffer[..length], start)?;
    }
    Ok(())
}
