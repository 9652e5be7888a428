//! A medium that can be unplugged or swapped while it is in use.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Backing, BlockSize, Condition, EraseProgress, Pages, Purge, Storage};

/// Storage that passes each call on to the medium that is plugged in, if any. Its own size never changes.
pub struct Connector<M: ?Sized = dyn Backing> {
    size: u64,
    medium: Mutex<Option<Arc<M>>>,
}

impl<M: ?Sized> Connector<M> {
    pub fn new(size: u64, medium: Option<Arc<M>>) -> Self {
        Self { size, medium: Mutex::new(medium) }
    }

    /// Plugs `medium` in, and returns the old medium. Closing a medium may wait for a disk, so it happens outside the
    /// lock.
    pub fn swap(&self, medium: Option<Arc<M>>) -> Option<Arc<M>> {
        std::mem::replace(&mut *self.medium.lock(), medium)
    }

    pub fn medium(&self) -> io::Result<Arc<M>> {
        self.medium.lock().clone().ok_or_else(rmm_os::errors::no_medium)
    }
}

impl<M: ?Sized + Storage> Storage for Connector<M> {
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

    fn erase(&self, ones: &[u8], offset: u64) -> io::Result<()> {
        self.medium()?.erase(ones, offset)
    }

    fn write_unit(&self) -> u64 {
        self.medium().map_or(BlockSize::MIN.bytes(), |medium| medium.write_unit())
    }

    fn current_size(&self) -> io::Result<u64> {
        self.medium()?.current_size()
    }

    fn condition(&self) -> io::Result<Condition> {
        self.medium()?.condition()
    }

    fn drop_kernel_caches(&self) -> io::Result<()> {
        self.medium()?.drop_kernel_caches()
    }

    fn purge(&self, progress: EraseProgress<'_>) -> io::Result<Purge> {
        self.medium()?.purge(progress)
    }

    #[allow(deprecated)]
    fn erase_by_drive(&self) -> io::Result<crate::DriveErase> {
        crate::compat::erase_by_drive(self)
    }

    fn next_data(&self, offset: u64) -> Option<u64> {
        match self.medium() {
            Ok(medium) => medium.next_data(offset),
            Err(_) => (offset < self.size).then_some(offset),
        }
    }

    fn pages(&self, range: Range<u64>) -> Option<Pages> {
        self.medium().ok()?.pages(range)
    }
}
