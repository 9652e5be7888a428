//! Hosts' access to the media as bytes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rmm_journal::Host;
use rmm_media::{BlockSize, Pages, Storage};

use super::flush::FailureCount;
use super::ownership::Ownership;
use crate::{Borrower, Epoch, Error, Health, Loan, Media, Refusal, Writer};

/// A handle on the current contents of the media. After an erase or a dismount every call on it fails, so an operation
/// never spans the two.
#[derive(Clone)]
pub struct Disk {
    pub(super) media: Arc<Media>,
    epoch: Epoch,
    pub(super) storage: Arc<dyn Storage>,
    failures_at_start: FailureCount,
    writer: Option<Writer>,
}

impl Media {
    /// Returns a handle on the current contents of the media, if hosts may read it. Never waits.
    pub fn disk(self: &Arc<Self>) -> Result<Disk, Refusal> {
        let current = self.current.lock();
        current.owner.may_read()?;
        Ok(Disk {
            media: self.clone(),
            epoch: current.owner.epoch(),
            storage: current.layers.mapped.clone(),
            failures_at_start: self.flusher.failure_count(),
            writer: None,
        })
    }

    /// Makes a [`Writer`] for a host whose writes and syncs come in separate commands. Never waits.
    pub fn writer(&self) -> Writer {
        self.flusher.writer()
    }

    /// Wraps `storage` for a job or a recovery, which has the media to itself.
    pub(super) fn shared_storage<'a>(&'a self, storage: &'a dyn Storage) -> SharedStorage<'a> {
        SharedStorage { media: self, storage, failures_at_start: self.flusher.failure_count() }
    }
}

impl Disk {
    /// Makes this handle's syncs report the loss of any write by `writer`, including writes through other handles.
    pub fn for_writer(self, writer: &Writer) -> Self {
        Self { writer: Some(writer.clone()), ..self }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn block_size(&self) -> BlockSize {
        self.media.block_size()
    }

    pub fn is_overlay(&self) -> bool {
        self.media.is_overlay()
    }

    pub fn blocks(&self) -> u64 {
        self.block_size().blocks_in(self.storage.size())
    }

    fn check(&self, rule: impl FnOnce(&Ownership) -> Result<(), Refusal>) -> Result<(), Refusal> {
        let current = self.media.current.lock();
        current.owner.check_epoch(self.epoch)?;
        rule(&current.owner)
    }

    /// Passes if the media is unchanged, and hosts may read it. Never waits.
    pub fn may_read(&self) -> Result<(), Refusal> {
        self.check(Ownership::may_read)
    }

    /// Passes if the media is unchanged, and hosts may write it. Never waits.
    pub fn may_write(&self) -> Result<(), Refusal> {
        self.check(Ownership::may_write)
    }

    /// Runs `read` on the medium. Access is checked before and after the read, since an erase does not wait for
    /// readers.
    pub(super) fn checked_read<T>(&self, read: impl FnOnce(&dyn Storage) -> io::Result<T>) -> Result<T, Error> {
        self.may_read()?;
        let result = read(&*self.storage);
        self.may_read()?;
        match self.media.parts.failures.note_result(result) {
            // The data are sound, and a later read will get them.
            Err(error) if rmm_os::errors::is_out_of_descriptors(&error) => Err(Refusal::Busy.into()),
            result => Ok(result?),
        }
    }

    pub fn read(&self, buf: &mut [u8], offset: u64) -> Result<(), Error> {
        let bytes = offset..offset.saturating_add(buf.len() as u64);
        self.noting_failure(bytes, self.checked_read(|storage| storage.read_at(buf, offset)))
    }

    /// Like [`Self::read`], but from the medium itself.
    pub fn read_uncached(&self, buf: &mut [u8], offset: u64) -> Result<(), Error> {
        let bytes = offset..offset.saturating_add(buf.len() as u64);
        self.noting_failure(bytes, self.checked_read(|storage| storage.read_direct(buf, offset)))
    }

    /// Passes on the `result` of reading `bytes`. If the medium has failed, the next self-test reads them again.
    #[doc(hidden)]
    pub fn noting_failure(&self, bytes: Range<u64>, result: Result<(), Error>) -> Result<(), Error> {
        if result.as_ref().is_err_and(|error| !matches!(error, Error::Refused(_))) {
            self.media.parts.failures.note_failed_read(bytes);
        }
        result
    }

    /// Fills `buf` if that needs no disk, and says whether it did. Never waits.
    pub fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        self.storage.read_cached(buf, offset) && self.may_read().is_ok()
    }

    /// The pages of `range` for `sendfile`, where the medium allows that. An error in `sendfile` comes too late to be
    /// reported, so a medium that has failed is read by copying. Never waits.
    pub fn pages(&self, range: Range<u64>) -> Option<Pages> {
        self.any_pages(range).filter(|pages| !pages.are_foreign())
    }

    /// Like [`Self::pages`], but also gives pages that another program may change. The caller must [`Self::confirm`]
    /// such pages.
    pub fn any_pages(&self, range: Range<u64>) -> Option<Pages> {
        let is_suspect = self.media.parts.failures.get().has(Health::OPERATIONAL_FAILURE);
        if is_suspect { None } else { self.storage.pages(range) }
    }

    /// Passes if `pages` are unchanged. Never waits.
    pub fn confirm(&self, pages: &Pages) -> io::Result<()> {
        self.media.parts.failures.note_result(pages.confirm())
    }

    /// Brings `pages` into the cache.
    pub fn load(&self, pages: &Pages) -> Result<(), Error> {
        self.checked_read(|_| pages.load())
    }

    /// Holds back writes to `range`. Returns `None` if a write is under way, or the media is gone. Never waits.
    pub fn lend(&self, range: Range<u64>, to: &Arc<Borrower>) -> Option<Loan> {
        let loan = self.media.claims.lend(range, to)?;
        self.may_read().ok()?;
        Some(loan)
    }

    /// Passes on the result of sending [`Pages`], and notes an error that was the medium's.
    pub fn watch_send(&self, result: io::Result<()>) -> io::Result<()> {
        match &result {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof || rmm_os::errors::is_input_output(error) => {
                self.media.parts.failures.note_result(result)
            }
            _ => result,
        }
    }

    pub fn write(&self, data: &[u8], offset: u64) -> Result<(), Error> {
        self.write_as(&Host::default(), data, offset)
    }

    /// Like [`Self::write`], but a write that destroys the directory counts as a deviation of `host`.
    pub fn write_as(&self, host: &Host, data: &[u8], offset: u64) -> Result<(), Error> {
        let write = || {
            if offset.checked_add(data.len() as u64).is_some_and(|end| end <= self.storage.size()) {
                self.media.guard_write(self, host, data, offset)?;
            }
            Ok(self.unchecked_storage().write_at(data, offset)?)
        };
        self.media.with_shared_gate(|| Ok(self.may_write()?), write)
    }

    /// Returns once all earlier writes are on the medium.
    pub fn sync(&self) -> Result<(), Error> {
        let writer = self.writer.clone().unwrap_or_else(|| self.media.writer());
        let sync = || {
            if !self.media.is_read_only() {
                self.media.flusher.sync_for(&writer)?;
            }
            Ok(())
        };
        // A sync goes through the gate like a write, so that it never has to wait behind a job's own syncs.
        self.media.with_shared_gate::<_, Error>(|| Ok(self.may_read()?), sync)?;
        // After a removal, the sync may have been of the cartridge that came next.
        Ok(self.may_read()?)
    }

    /// Runs `write` on the medium for the recorder, which may write while hosts may not.
    pub(super) fn write_for_recorder<T>(&self, write: impl FnOnce(&dyn Storage) -> io::Result<T>) -> Result<T, Error> {
        self.media.with_shared_gate(|| Ok(self.may_read()?), || Ok(write(&self.unchecked_storage())?))
    }

    pub(super) fn unchecked_storage(&self) -> SharedStorage<'_> {
        SharedStorage { media: &self.media, storage: &*self.storage, failures_at_start: self.failures_at_start }
    }
}

/// The medium as a writer must use it while others may be reading. The caller has applied the access rules, and has
/// passed the gate. Once a sync has failed, every later sync fails too, since lost data must never get a directory
/// entry.
pub(super) struct SharedStorage<'a> {
    media: &'a Media,
    storage: &'a dyn Storage,
    failures_at_start: FailureCount,
}

impl Storage for SharedStorage<'_> {
    fn size(&self) -> u64 {
        self.storage.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.media.parts.failures.note_result(self.storage.read_at(buf, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = offset..offset.saturating_add(data.len() as u64);
        let _claim = self.media.claims.write(range.clone());
        self.media.note_write();
        let result = self.storage.write_at(data, offset);
        self.media.directory.note_write(&range, self.media.block_size());
        self.media.forget_reads(range);
        self.media.flusher.schedule_sync();
        self.media.parts.failures.note_result(result)
    }

    fn sync(&self) -> io::Result<()> {
        self.media.flusher.sync_since(self.failures_at_start)
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.media.parts.failures.note_result(self.storage.read_direct(buf, offset))
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.storage.discard(range)
    }

    fn drop_kernel_caches(&self) -> io::Result<()> {
        self.storage.drop_kernel_caches()
    }
}
