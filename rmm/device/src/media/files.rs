//! Hosts' access to the media as files.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;
use rmm_flight::{Depth, Inspection, Reading};
use rmm_media::{BlockSize, Lba, overlap};
use rmm_packet::YearHint;
use rmm_volume::Volume;

use super::claims::OverwriteWatch;
use crate::{Disk, Error, Media};

#[derive(Default)]
enum CachedVolume {
    #[default]
    Unknown,
    Blank,
    Volume(Arc<Volume>),
}

/// The directory as last read. It is read again after any write that could have changed it.
///
/// The lock is held while the directory is read, and a writer takes the lock after writing. So a write is either seen
/// by the read, or checked against its result.
#[derive(Default)]
pub(crate) struct DirectoryCache {
    cached: Mutex<CachedVolume>,
    writes: AtomicU64,
    file_count: AtomicUsize,
    /// The value of `writes` at the last search by [`Media::unlisted`], and that search's result.
    unlisted: Mutex<Option<(u64, Vec<String>)>>,
}

impl DirectoryCache {
    pub fn note_write(&self, bytes: &Range<u64>, block_size: BlockSize) {
        self.writes.fetch_add(1, SeqCst);
        let mut cached = self.cached.lock();
        let is_stale = match &*cached {
            CachedVolume::Unknown => false,
            CachedVolume::Blank => overlap(bytes, &block_size.span(Lba(1), 1)),
            CachedVolume::Volume(volume) => volume.depends_on(bytes),
        };
        if is_stale {
            *cached = CachedVolume::Unknown;
        }
    }

    pub fn writes(&self) -> u64 {
        self.writes.load(SeqCst)
    }

    /// How many files the directory had when it was last read. Never waits.
    pub fn file_count(&self) -> usize {
        self.file_count.load(SeqCst)
    }

    pub fn cached_volume(&self) -> Option<Arc<Volume>> {
        match &*self.cached.lock() {
            CachedVolume::Volume(volume) => Some(volume.clone()),
            CachedVolume::Blank | CachedVolume::Unknown => None,
        }
    }

    pub fn invalidate(&self) {
        self.writes.fetch_add(1, SeqCst);
        *self.cached.lock() = CachedVolume::Unknown;
    }

    fn with_volume<T>(&self, disk: &Disk, use_volume: impl FnOnce(Option<&Arc<Volume>>) -> T) -> Result<T, Error> {
        let mut cached = self.cached.lock();
        if matches!(*cached, CachedVolume::Unknown) {
            let volume = disk.checked_read(|storage| Volume::read(storage, disk.block_size()))?;
            self.file_count.store(volume.as_ref().map_or(0, |it| it.catalog.files().len()), SeqCst);
            *cached = volume.map_or(CachedVolume::Blank, |volume| CachedVolume::Volume(Arc::new(volume)));
        }
        disk.may_read()?;
        Ok(use_volume(match &*cached {
            CachedVolume::Volume(volume) => Some(volume),
            CachedVolume::Blank | CachedVolume::Unknown => None,
        }))
    }
}

/// A file that is open for reading. Reads fail once its bytes have been overwritten.
pub struct Download {
    pub disk: Disk,
    pub bytes: Range<u64>,
    watch: OverwriteWatch,
}

impl Download {
    /// The bytes that are left to read.
    pub fn size(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// Passes if everything that was read before this call belongs to the file. Never waits.
    pub fn check(&self) -> Result<(), Error> {
        self.disk.may_read()?;
        if self.watch.is_overwritten() { Err(Error::Overwritten) } else { Ok(()) }
    }
}

/// Each read advances the start of `bytes`.
impl io::Read for Download {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.size().min(buf.len() as u64) as usize;
        self.disk.read(&mut buf[..count], self.bytes.start).map_err(io::Error::other)?;
        self.check().map_err(io::Error::other)?;
        self.bytes.start += count as u64;
        Ok(count)
    }
}

impl Disk {
    /// The volume's directory, or `None` for blank media.
    pub fn volume(&self) -> Result<Option<Arc<Volume>>, Error> {
        self.media.directory.with_volume(self, |volume| volume.cloned())
    }
}

impl Media {
    /// The volume's directory, or `None` for blank media.
    pub fn volume(self: &Arc<Self>) -> Result<Option<Arc<Volume>>, Error> {
        self.disk()?.volume()
    }

    /// Returns a warning for each flight that continues past its entry or has no entry, or a single warning if the
    /// search fails. The file that the module is recording itself does not count.
    pub fn unlisted(self: &Arc<Self>) -> Result<Vec<String>, Error> {
        let disk = self.disk()?;
        let writes = self.directory.writes();
        let Some(volume) = disk.volume()? else { return Ok(Vec::new()) };
        if self.state().is_recording() {
            return Ok(Vec::new());
        }
        if let Some((writes_at_search, cached_warnings)) = &*self.directory.unlisted.lock()
            && *writes_at_search == writes
        {
            return Ok(cached_warnings.clone());
        }
        let found: Vec<_> = match disk.checked_read(|storage| volume.unlisted(storage, Depth::Glance)) {
            Ok(found) => found.iter().map(ToString::to_string).collect(),
            Err(Error::Io(error)) => return Ok(vec![error.to_string()]),
            Err(error) => return Err(error),
        };
        *self.directory.unlisted.lock() = Some((writes, found.clone()));
        Ok(found)
    }

    /// Reads a whole file, and describes its channels and faults. Fails as soon as `is_wanted` returns false.
    pub fn inspect(self: &Arc<Self>, name: &str, is_wanted: impl Fn() -> bool) -> Result<Inspection, Error> {
        let download = self.download(name)?;
        let created = download.disk.volume()?.and_then(|volume| volume.catalog.find(name)?.times.created());
        let hint = YearHint { given: None, not_after: created.unwrap_or_else(|| self.now()).date() };
        let check_continue =
            |_| if download.check().is_ok() && is_wanted() { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) };
        let inspected = rmm_flight::inspect(
            &mut Reading::with_progress(&*download.disk.storage, check_continue),
            download.bytes.clone(),
            hint,
        );
        download.check()?;
        let inspected = inspected?;
        if let Some(fault) = inspected.faults.iter().find(|fault| fault.kind == rmm_flight::FaultKind::Unreadable) {
            // The health word learns of it as it would from a host's read.
            let _ = download.disk.read(&mut [0], download.bytes.start + fault.offset);
        }
        Ok(inspected)
    }

    pub fn download(self: &Arc<Self>, name: &str) -> Result<Download, Error> {
        let disk = self.disk()?;
        let found = self.directory.with_volume(&disk, |volume| {
            let bytes = volume?.catalog.find(name)?.bytes.clone();
            Some((self.claims.watch(bytes.clone()), bytes))
        })?;
        let (watch, bytes) = found.ok_or(Error::NoSuchFile)?;
        Ok(Download { disk, bytes, watch })
    }
}
