//! A medium that can be pulled out and put back.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use crate::{DriveErase, Medium, Pages, Storage};

/// Holds one medium, or for a time none. Its size stays.
pub struct Bay {
    size: u64,
    medium: Mutex<Option<Arc<Medium>>>,
}

impl Bay {
    pub fn new(size: u64, medium: Option<Arc<Medium>>) -> Self {
        Self { size, medium: Mutex::new(medium) }
    }

    pub fn replace(&self, medium: Option<Arc<Medium>>) {
        // Closing the old one may wait for a disk, so that happens outside the lock.
        let _old = std::mem::replace(&mut *self.medium.lock(), medium);
    }

    pub fn medium(&self) -> io::Result<Arc<Medium>> {
        self.medium.lock().clone().ok_or_else(|| Errno::NOMEDIUM.into())
    }
}

impl Storage for Bay {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.medium()?.read_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.medium()?.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.medium()?.sync()
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.medium()?.discard(range)
    }

    fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        self.medium().is_ok_and(|medium| medium.read_cached(buf, offset))
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.medium()?.read_direct(buf, offset)
    }

    fn write_direct(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.medium()?.write_direct(data, offset)
    }

    fn erase_by_drive(&self) -> io::Result<DriveErase> {
        self.medium()?.erase_by_drive()
    }

    fn pages(&self, range: Range<u64>) -> Option<Pages> {
        self.medium().ok()?.pages(range)
    }
}
