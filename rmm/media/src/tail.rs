//! The end of an image that its loop device does not reach: the bytes after the last whole sector.

use std::fs::File;
use std::io;
use std::ops::Range;

use rmm_os::file::{FileAt, path_of};

use crate::direct::DirectFile;

pub(crate) struct Tail {
    file: File,
    direct: Option<DirectFile>,
    pub bytes: Range<u64>,
}

impl Tail {
    /// The tail of a loop device of `size` bytes on `image`. `None` if there is no tail, or if the device covers only a
    /// part of the image.
    pub fn of(image: &File, size: u64, sector: u64, writable: bool) -> io::Result<Option<Self>> {
        let bytes = size - size % sector..image.metadata()?.len();
        if bytes.is_empty() || bytes.end - bytes.start >= sector {
            return Ok(None);
        }
        let file = File::options().read(true).write(writable).open(path_of(image))?;
        Ok(Some(Self { direct: DirectFile::reopen(&file, false, None).ok(), file, bytes }))
    }

    /// How many of `length` bytes at `offset` lie before the tail.
    fn length_before(&self, length: usize, offset: u64) -> usize {
        self.bytes.start.saturating_sub(offset).min(length as u64) as usize
    }

    /// Fills the part of `buf` that is in the tail, and returns the rest.
    pub fn read<'a>(&self, buf: &'a mut [u8], offset: u64) -> io::Result<&'a mut [u8]> {
        let (front, in_tail) = buf.split_at_mut(self.length_before(buf.len(), offset));
        let at = offset + front.len() as u64;
        match &self.direct {
            Some(direct) if !in_tail.is_empty() => direct.read(in_tail, at)?,
            _ => self.file.read_exact_at(in_tail, at)?,
        }
        Ok(front)
    }

    /// Writes the part of `data` that is in the tail, syncs it, and returns the rest.
    pub fn write<'a>(&self, data: &'a [u8], offset: u64) -> io::Result<&'a [u8]> {
        let (front, in_tail) = data.split_at(self.length_before(data.len(), offset));
        if !in_tail.is_empty() {
            self.file.write_all_at(in_tail, offset + front.len() as u64)?;
            self.file.sync_data()?;
        }
        Ok(front)
    }
}
