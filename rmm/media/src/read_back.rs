//! Reading a host file as its disk gives it.

use std::fs::File;
use std::io;

use rmm_os::direct::drop_cached;
use rmm_os::file::{FileAt, sync_read_only};

use crate::direct::DirectFile;

/// Reads the bytes that a file has now from its disk, and not from the system's cache.
pub struct ReadBack {
    /// The way past a cache that cannot be dropped.
    direct: Option<DirectFile>,
}

impl ReadBack {
    /// Syncs `file`, and fails if it cannot be read from its disk.
    pub fn begin(file: &File) -> io::Result<Self> {
        // Only synced pages can be dropped.
        sync_read_only(file)?;
        let direct = match drop_cached(file) {
            Ok(()) => None,
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Some(DirectFile::reopen(file, false, None)?),
            Err(error) => return Err(error),
        };
        Ok(Self { direct })
    }

    /// `file` must be the one that [`Self::begin`] was given.
    pub fn read_exact_at(&self, file: &File, buf: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.direct {
            Some(direct) => direct.read(buf, offset),
            None => file.read_exact_at(buf, offset),
        }
    }
}
