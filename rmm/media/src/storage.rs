//! The interface through which the rest of the module reads and writes a medium.

use std::io::{self, Read};
use std::ops::Range;

use crate::{Condition, EraseCommand, EraseProgress, Pages, Purge};

pub(crate) const NO_DRIVE: &str = "the medium is no drive";

/// A fixed run of bytes. Calls may wait for a disk unless they say otherwise.
pub trait Storage: Send + Sync {
    fn size(&self) -> u64;

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;

    /// Returns once every earlier write would survive a power cut.
    fn sync(&self) -> io::Result<()>;

    /// Tells the medium that `range` is free. Its contents are unspecified afterwards.
    fn discard(&self, _range: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    /// Fills `buf` if that needs no disk, and says whether it did. Never waits.
    fn read_cached(&self, _buf: &mut [u8], _offset: u64) -> bool {
        false
    }

    /// Reads from the medium itself, and not from the page cache.
    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buf, offset)
    }

    /// Writes to the medium itself, so that an error belongs to this write.
    fn write_direct(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write_at(data, offset)
    }

    /// Erases bytes at `offset`, as in Appendix 10-B. On a file or a disk this writes `ones`, a buffer of 0xFF.
    fn erase(&self, ones: &[u8], offset: u64) -> io::Result<()> {
        self.write_direct(ones, offset)
    }

    /// The smallest unit that can be written or read without touching its neighbours, in bytes.
    fn write_unit(&self) -> u64 {
        512
    }

    /// The size that the system gives now. [`Self::size`] is the size at which the medium was opened.
    fn current_size(&self) -> io::Result<u64> {
        Ok(self.size())
    }

    fn condition(&self) -> io::Result<Condition> {
        Ok(Condition::default())
    }

    /// Drops the kernel's cached pages of the medium under other device names, such as its partitions.
    fn drop_kernel_caches(&self) -> io::Result<()> {
        Ok(())
    }

    /// Runs the drive's built-in erase of the whole drive, if it has one.
    #[allow(deprecated, reason = "a program's own storage may have only the older method")]
    fn purge(&self, _progress: EraseProgress<'_>) -> io::Result<Purge> {
        Ok(match self.erase_by_drive()? {
            crate::DriveErase::SecureDiscard => Purge::Done(EraseCommand::SecureDiscard),
            crate::DriveErase::ScsiBlockErase => Purge::Done(EraseCommand::ScsiBlockErase),
            crate::DriveErase::Unavailable => Purge::Unavailable(NO_DRIVE.into()),
        })
    }

    #[deprecated = "use `purge`"]
    #[doc(hidden)]
    #[allow(deprecated)]
    fn erase_by_drive(&self) -> io::Result<crate::DriveErase> {
        Ok(crate::DriveErase::Unavailable)
    }

    /// The first offset from `offset` on that may hold something other than zeros.
    fn next_data(&self, offset: u64) -> Option<u64> {
        (offset < self.size()).then_some(offset)
    }

    /// `range` as a piece of a file that a socket can send without a copy. Never waits.
    fn pages(&self, _range: Range<u64>) -> Option<Pages> {
        None
    }
}

/// The indices of `length` bytes at `offset`, or an error if they pass the end of `storage`.
pub(crate) fn checked_range(storage: &dyn Storage, offset: u64, length: usize) -> io::Result<Range<u64>> {
    match offset.checked_add(length as u64) {
        Some(end) if end <= storage.size() => Ok(offset..end),
        _ => Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("{length} bytes at offset {offset} pass the end of the medium"),
        )),
    }
}

/// Whether two ranges share an element.
pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// `range` in consecutive pieces of at most `size`.
pub fn chunks(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    let count = range.end.saturating_sub(range.start).div_ceil(size);
    (0..count).map(move |n| {
        let start = range.start + n * size;
        start..range.end.min(start.saturating_add(size))
    })
}

/// Reads one range of a medium from its start to its end.
pub struct Reader<'a> {
    storage: &'a dyn Storage,
    rest: Range<u64>,
}

impl<'a> Reader<'a> {
    pub fn new(storage: &'a dyn Storage, range: Range<u64>) -> Self {
        Self { storage, rest: range }
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = (self.rest.end - self.rest.start).min(buf.len() as u64);
        self.storage.read_at(&mut buf[..count as usize], self.rest.start)?;
        self.rest.start += count;
        Ok(count as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_cover_a_range_and_end_short() {
        assert_eq!(chunks(3..13, 4).collect::<Vec<_>>(), [3..7, 7..11, 11..13]);
        assert_eq!(chunks(5..5, 4).count(), 0);
    }

    #[test]
    fn neighbours_and_empty_ranges_do_not_overlap() {
        assert!(overlap(&(0..5), &(4..6)));
        assert!(!overlap(&(0..5), &(5..6)));
        assert!(!overlap(&(0..5), &(2..2)));
    }
}
