//! A range of the medium in the kernel's page cache.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use rmm_os::direct::read_without_waiting;

use crate::SourceFile;

/// The distance between the bytes by which the cache is probed. The kernel reads ahead in larger steps, so a miss
/// between two probes is rare. It costs one wait for the disk, never a wrong byte.
const PROBE_STRIDE: usize = 128 << 10;

/// A range of a file, for `sendfile`.
#[derive(Clone)]
pub struct Pages {
    pub(crate) file: Arc<File>,
    pub(crate) range: Range<u64>,
    pub(crate) in_memory: bool,
    /// The user's file that the pages belong to, in an overlay.
    pub(crate) source: Option<Arc<SourceFile>>,
}

impl Pages {
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Where the pages are within [`Self::file`].
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// Whether the pages belong to a user's file, which another program may change even while they are being sent. The
    /// sender must call [`Self::confirm`] after the host has its own copy, and only then report success.
    pub fn are_foreign(&self) -> bool {
        self.source.is_some()
    }

    /// Fails if another program has changed the pages' file.
    pub fn confirm(&self) -> io::Result<()> {
        match &self.source {
            Some(source) => source.check(&self.file),
            None => Ok(()),
        }
    }

    /// Whether `self` and `other` come from the same file, so that one [`Self::confirm`] covers both.
    pub fn share_source(&self, other: &Self) -> bool {
        self.source == other.source
    }

    /// Whether sending these pages is unlikely to wait for the disk. Never waits itself.
    pub fn are_cached(&self) -> bool {
        let mut probes = self.range().step_by(PROBE_STRIDE).chain(self.range().next_back());
        self.in_memory || probes.all(|offset| read_without_waiting(&self.file, &mut [0], offset))
    }

    /// Brings the pages into the cache without copying them, so that a read error shows before
    /// anything has been promised to a host.
    pub fn load(&self) -> io::Result<()> {
        rmm_os::direct::load(&self.file, self.range())
    }
}
