//! Reading and writing past the page cache.

use std::fs::File;
use std::io;

use rmm_os::file::FileAt;

use crate::aligned::{ALIGNMENT, AlignedBuffer};

const SECTOR: usize = 512;

/// The smallest transfer that direct I/O on `file` allows, in bytes. On most file systems that is one sector, so that a
/// dead sector does not spoil the reads of its neighbours.
fn direct_io_unit(file: &File) -> usize {
    if let Some(alignment) = rmm_os::direct::alignment(file) {
        return alignment.clamp(SECTOR, ALIGNMENT);
    }
    // The file system does not say, so we try to read one sector.
    match file.read_at(&mut AlignedBuffer::filled(0, SECTOR), SECTOR as u64) {
        Ok(0) => ALIGNMENT,
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => ALIGNMENT,
        _ => SECTOR,
    }
}

/// A second handle on a medium, opened for direct I/O.
pub(crate) struct DirectFile {
    file: File,
    /// The required alignment of offsets and lengths, in bytes.
    unit: usize,
}

impl DirectFile {
    pub fn reopen(file: &File, writable: bool, sector_size: Option<usize>) -> io::Result<Self> {
        let file = rmm_os::direct::reopen(file, writable)?;
        Ok(Self { unit: sector_size.unwrap_or_else(|| direct_io_unit(&file)), file })
    }

    /// Takes over a `file` that is open for direct I/O already.
    pub fn new(file: File, unit: usize) -> Self {
        Self { file, unit }
    }

    pub fn unit(&self) -> u64 {
        self.unit as u64
    }

    /// Whether direct I/O takes `buf` at `offset` as it is.
    fn is_aligned(&self, buf: &[u8], offset: u64) -> bool {
        buf.as_ptr().addr().is_multiple_of(ALIGNMENT.min(self.unit))
            && buf.len().is_multiple_of(self.unit)
            && offset.is_multiple_of(self.unit as u64)
    }

    pub fn read(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if self.is_aligned(buf, offset) {
            return self.file.read_exact_at(buf, offset);
        }
        let skip = (offset % self.unit as u64) as usize;
        let mut padded = AlignedBuffer::filled(0, (skip + buf.len()).next_multiple_of(self.unit));
        // The last unit of an image may be short, so the read may be too.
        if self.file.read_at(&mut padded, offset - skip as u64)? < skip + buf.len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        buf.copy_from_slice(&padded[skip..skip + buf.len()]);
        Ok(())
    }

    /// Writes the aligned prefix of `data`, and returns its length.
    pub fn write_aligned_prefix(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        let prefix = &data[..data.len() - data.len() % self.unit];
        if !self.is_aligned(prefix, offset) {
            return Ok(0);
        }
        self.file.write_all_at(prefix, offset)?;
        Ok(prefix.len())
    }
}
