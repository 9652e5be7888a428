//! Checks that the medium has kept a change, by reading past the kernel's cache.

use std::io;

use rmm_media::{BlockSize, Storage};
use rmm_volume::{Catalog, Volume};

pub(crate) fn lost_write_error() -> io::Error {
    io::Error::other("the medium has not kept what was written to it")
}

/// Reads the directory past the cache. Fails unless it is closed, and `is_as_written` accepts it.
pub fn confirm_directory(
    storage: &dyn Storage,
    block_size: BlockSize,
    is_as_written: impl FnOnce(&Catalog) -> bool,
) -> io::Result<()> {
    match Volume::read(&Uncached(storage), block_size)? {
        Some(volume) if volume.catalog.clean && is_as_written(&volume.catalog) => Ok(()),
        _ => Err(lost_write_error()),
    }
}

struct Uncached<'a>(&'a dyn Storage);

impl Storage for Uncached<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_direct(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_direct(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}
