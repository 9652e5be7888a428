//! Reading a stored file back from the medium.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use rmm_media::{AlignedBuffer, Storage};

use super::TRANSFER;
use crate::Progress;

/// A stored file, read from the medium itself and in order. Its packets can be surveyed on the way, so that one pass
/// both verifies and dates it.
pub(super) struct ReadBack<'a> {
    medium: &'a dyn Storage,
    bytes: Range<u64>,
    progress: &'a dyn Progress,
    buffer: AlignedBuffer,
    /// The bytes of the medium that `buffer` has. `checksum` covers the file up to their end.
    buffered: Range<u64>,
    checksum: u32,
    /// The reader's offset in the file.
    position: u64,
}

impl<'a> ReadBack<'a> {
    pub fn new(medium: &'a dyn Storage, bytes: Range<u64>, progress: &'a dyn Progress) -> Self {
        let buffer = AlignedBuffer::filled(0, TRANSFER.min(bytes.end - bytes.start) as usize);
        Self { medium, buffered: bytes.start..bytes.start, bytes, progress, buffer, checksum: 0, position: 0 }
    }

    fn read_next_piece(&mut self) -> io::Result<()> {
        let next = self.buffered.end..self.bytes.end.min(self.buffered.end + TRANSFER);
        let buffer = &mut self.buffer[..(next.end - next.start) as usize];
        self.medium.read_direct(buffer, next.start)?;
        self.checksum = crc32c::crc32c_append(self.checksum, buffer);
        self.progress.advance(buffer.len() as u64);
        self.buffered = next;
        Ok(())
    }

    /// Reads the rest of the file, and fails unless the whole file has the CRC-32C `written`.
    pub fn confirm(mut self, written: u32) -> io::Result<()> {
        while self.buffered.end < self.bytes.end {
            self.read_next_piece()?;
        }
        if self.checksum != written {
            return Err(io::Error::other("the medium gives back other bytes than were written to it"));
        }
        Ok(())
    }
}

impl Read for ReadBack<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let offset = self.bytes.start.saturating_add(self.position);
        if offset >= self.bytes.end {
            return Ok(0);
        }
        while offset >= self.buffered.end {
            self.read_next_piece()?;
        }
        let count = (self.buffered.end - offset).min(buf.len() as u64) as usize;
        match offset.checked_sub(self.buffered.start) {
            Some(skipped) => buf[..count].copy_from_slice(&self.buffer[skipped as usize..][..count]),
            // The reader has stepped back, to bytes that the checksum has already.
            None => self.medium.read_at(&mut buf[..count], offset)?,
        }
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for ReadBack<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(by) => self.position.checked_add_signed(by),
            SeekFrom::End(by) => (self.bytes.end - self.bytes.start).checked_add_signed(by),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
