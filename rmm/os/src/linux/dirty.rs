//! Telling whether a file's data have reached its disk.
#![allow(unsafe_code, reason = "cachestat has no safe wrapper")]

use std::fs::File;
use std::os::fd::AsRawFd;

/// The call has this number on every architecture that we build for. The crate libc does not name it on all of them.
const SYS_CACHESTAT: libc::c_long = 451;

/// Linux's `struct cachestat_range`. A length of 0 reaches to the file's end.
#[repr(C)]
#[derive(Default)]
struct CachestatRange {
    offset: u64,
    length: u64,
}

/// Linux's `struct cachestat`, whose fields count pages.
#[repr(C)]
#[derive(Default)]
struct Cachestat {
    cached: u64,
    dirty: u64,
    being_written: u64,
    evicted: u64,
    recently_evicted: u64,
}

/// Whether some of `file`'s data are only in memory. Returns `None` if the system does not tell, as before Linux 6.5.
pub fn has_unwritten_data(file: &File) -> Option<bool> {
    let range = CachestatRange::default();
    let mut pages = Cachestat::default();
    // SAFETY: both pointers are to live values with the kernel's layout, and the kernel writes only to the second.
    let result = unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &raw const range, &raw mut pages, 0) };
    if result != 0 {
        return None;
    }
    Some(pages.dirty + pages.being_written > 0)
}
