//! The page cache: reading and writing past it, asking what it holds, dropping pages, and sending them without a copy.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::OnceLock;

use rustix::fs::{Advice, AtFlags, OFlags, StatxFlags};
use rustix::io::{ReadWriteFlags, preadv2};

use crate::file::path_of;

const LARGEST_FOLIO: u64 = 2 << 20;

/// Opens `file` a second time, for direct I/O. Fails if the file system does not support direct I/O.
pub fn reopen(file: &File, writable: bool) -> io::Result<File> {
    File::options().read(true).write(writable).custom_flags(OFlags::DIRECT.bits() as i32).open(path_of(file))
}

/// The required alignment of offsets and lengths for direct I/O, if the file system reports it.
pub fn alignment(file: &File) -> Option<usize> {
    let status = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
    (status.stx_dio_offset_align > 0).then_some(status.stx_dio_offset_align as usize)
}

/// Asks the system to back `length` bytes of `map` from `offset` on with huge pages. A system without huge pages uses
/// normal pages.
pub fn prefer_huge_pages(map: &memmap2::MmapMut, offset: usize, length: usize) {
    let _ = map.advise_range(memmap2::Advice::HugePage, offset, length);
}

/// Whether [`read_without_waiting`] ever succeeds.
pub const CAN_READ_WITHOUT_WAITING: bool = true;

/// Fills `buf` if the cache holds all of its bytes, and returns whether it did. A miss starts the read-ahead,
/// which can hold the caller up for a moment if the disk's queue is full.
#[inline]
pub fn read_without_waiting(file: &File, buf: &mut [u8], offset: u64) -> bool {
    let wanted = buf.len();
    preadv2(file, &mut [IoSliceMut::new(buf)], offset, ReadWriteFlags::NOWAIT) == Ok(wanted)
}

/// Drops the pages of `range`, and some around it, from the cache. Pages that are not yet synced stay.
pub fn drop_cached_range(file: &File, range: Range<u64>) -> io::Result<()> {
    // The kernel drops only whole folios.
    let start = range.start - range.start % LARGEST_FOLIO;
    let length = NonZeroU64::new(range.end.next_multiple_of(LARGEST_FOLIO) - start);
    Ok(rustix::fs::fadvise(file, start, length, Advice::DontNeed)?)
}

/// Drops all pages of `file` from the cache. Pages that are not yet synced stay.
pub fn drop_cached(file: &File) -> io::Result<()> {
    Ok(rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?)
}

/// Sends at most `count` bytes of `file` to `socket` without a copy. Returns the number of bytes sent, and advances
/// `offset` by that number.
#[inline]
pub fn send_file(socket: impl AsFd, file: &File, offset: &mut u64, count: usize) -> io::Result<usize> {
    Ok(rustix::fs::sendfile(socket, file, Some(offset), count)?)
}

/// Brings `range` into the cache without copying it. It fails if any of it cannot be read.
pub fn load(file: &File, range: Range<u64>) -> io::Result<()> {
    let sink = null_device()?;
    let mut offset = range.start;
    while offset < range.end {
        let count = (range.end - offset) as usize;
        if send_file(sink, file, &mut offset, count)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}

/// `/dev/null`, which stays open so that a later load needs no free descriptor.
fn null_device() -> io::Result<&'static File> {
    static NULL: OnceLock<File> = OnceLock::new();
    if let Some(null) = NULL.get() {
        return Ok(null);
    }
    let null = File::options().write(true).open("/dev/null")?;
    Ok(NULL.get_or_init(|| null))
}
