//! Reading around dead sectors.

use std::io;
use std::ops::Range;
use std::time::Duration;

use rmm_os::errors::is_out_of_descriptors;

use crate::{AlignedBuffer, Storage, is_chip_failure};

/// The text that is repeated in place of bytes that cannot be read.
pub const UNREADABLE: &[u8; 16] = b"** UNREADABLE **";

/// Fills `bytes` with [`UNREADABLE`].
pub fn mark_unreadable(bytes: &mut [u8]) {
    for (byte, filler) in bytes.iter_mut().zip(UNREADABLE.iter().cycle()) {
        *byte = *filler;
    }
}

/// Reads `span` with [`read_what_can_be`]. Returns the bytes, and how many of them could not be read.
pub fn salvage(storage: &dyn Storage, span: Range<u64>) -> (Vec<u8>, usize) {
    let mut bytes = vec![0; (span.end - span.start) as usize];
    let unreadable = read_what_can_be(storage, &mut bytes, span.start);
    (bytes, unreadable)
}

/// Like [`salvage`], but it fails if the process is out of descriptors, which says nothing about the medium.
pub fn try_salvage(storage: &dyn Storage, span: Range<u64>) -> io::Result<(Vec<u8>, usize)> {
    let mut bytes = vec![0; (span.end - span.start) as usize];
    let unreadable = match storage.read_direct(&mut bytes, span.start) {
        Ok(()) => 0,
        Err(error) if is_out_of_descriptors(&error) => return Err(error),
        Err(error) => read_by_sector(storage, &mut bytes, span.start, &error),
    };
    Ok((bytes, unreadable))
}

/// Reads past the page cache, and sector by sector if that fails. Returns how many bytes of `buf` could not be read,
/// and were filled with [`UNREADABLE`].
pub fn read_what_can_be(storage: &dyn Storage, buf: &mut [u8], offset: u64) -> usize {
    match storage.read_direct(buf, offset) {
        Ok(()) => 0,
        Err(error) => read_by_sector(storage, buf, offset, &error),
    }
}

/// Fills `buf` after one read of all of it has failed with `error`. Returns how many bytes could not be read.
fn read_by_sector(storage: &dyn Storage, buf: &mut [u8], offset: u64, error: &io::Error) -> usize {
    let is_block_failure = is_chip_failure(error);
    let mut sector = AlignedBuffer::filled(0, storage.write_unit() as usize);
    let mut unreadable = 0;
    for (part, at) in buf.chunks_mut(sector.len()).zip((offset..).step_by(sector.len())) {
        let sector = &mut sector[..part.len()];
        if !is_block_failure && storage.read_direct(sector, at).is_ok() {
            part.copy_from_slice(sector);
        } else {
            mark_unreadable(part);
            unreadable += part.len();
        }
    }
    unreadable
}

/// Reads all that can be read of a failing medium, and tells a dead sector from a glitch and from a lost device.
pub struct Salvager<'a> {
    storage: &'a dyn Storage,
    /// Where a read last succeeded.
    last_good_offset: Option<u64>,
}

impl<'a> Salvager<'a> {
    /// How long to wait for a medium on which every read fails.
    const MAX_WAIT: Duration = Duration::from_secs(10);
    const TRIES: usize = 3;

    pub fn new(storage: &'a dyn Storage) -> Self {
        Self { storage, last_good_offset: None }
    }

    /// Fills `buf` from `offset`, and returns the ranges that stay unreadable, in ascending order. Those ranges are
    /// filled with [`UNREADABLE`]. Fails if the medium no longer answers anywhere, and at once for an error of the kind
    /// `NotConnected` or a lack of descriptors.
    pub fn read(&mut self, buf: &mut [u8], offset: u64) -> io::Result<Vec<Range<u64>>> {
        let mut dead_ranges = Vec::new();
        match self.storage.read_at(buf, offset) {
            Ok(()) if buf.is_empty() => {}
            Ok(()) => self.last_good_offset = Some(offset),
            Err(error) => {
                self.wait_until_readable(error)?;
                self.bisect(buf, offset, &mut dead_ranges)?;
            }
        }
        Ok(dead_ranges)
    }

    /// Waits until some read of the medium succeeds. Returns `error` if the medium is gone.
    fn wait_until_readable(&self, error: io::Error) -> io::Result<()> {
        let size = self.storage.size();
        let mut waited = Duration::ZERO;
        let mut wait = Duration::from_millis(10);
        let probe_offsets =
            || self.last_good_offset.into_iter().chain([0, size / 3, size / 3 * 2, size.saturating_sub(1)]);
        let is_permanent = match error.kind() {
            // Some file systems end a read before a bad sector.
            io::ErrorKind::UnexpectedEof => self.storage.current_size().is_ok_and(|now| now < size),
            kind => kind == io::ErrorKind::NotConnected || is_out_of_descriptors(&error),
        };
        while is_permanent || !probe_offsets().any(|at| self.storage.read_direct(&mut [0], at).is_ok()) {
            if is_permanent || waited >= Self::MAX_WAIT {
                return Err(error);
            }
            std::thread::sleep(wait);
            waited += wait;
            wait = (2 * wait).min(Duration::from_secs(1));
        }
        Ok(())
    }

    /// Fills `buf`, and adds its dead sectors to `dead_ranges`. It searches by halves, since a drive takes seconds over
    /// each read that fails.
    fn bisect(&mut self, buf: &mut [u8], offset: u64, dead_ranges: &mut Vec<Range<u64>>) -> io::Result<()> {
        let unit = self.storage.write_unit();
        let end = offset + buf.len() as u64;
        let middle = (offset / unit + end.div_ceil(unit)) / 2 * unit;
        let is_single_sector = middle <= offset;
        let follows_dead_range = dead_ranges.last().is_some_and(|last| last.end == offset);
        let tries = if is_single_sector && !follows_dead_range { Self::TRIES } else { 1 };
        for _ in 0..tries {
            match self.storage.read_direct(buf, offset) {
                Ok(()) => {
                    self.last_good_offset = Some(offset);
                    return Ok(());
                }
                Err(error) => self.wait_until_readable(error)?,
            }
        }
        if !is_single_sector {
            let (first, second) = buf.split_at_mut((middle - offset) as usize);
            self.bisect(first, offset, dead_ranges)?;
            return self.bisect(second, middle, dead_ranges);
        }
        mark_unreadable(buf);
        match dead_ranges.last_mut() {
            Some(last) if follows_dead_range => last.end = end,
            _ => dead_ranges.push(offset..end),
        }
        Ok(())
    }
}
