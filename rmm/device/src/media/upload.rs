//! Adding a file that comes from an operator, while the module serves. The work itself is `rmm_jobs::add`.
//!
//! The media is in the recording state meanwhile, so no host takes the same free blocks. An upload that ends early
//! leaves the volume's files as they were.

use std::io::{self, Read};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jiff::civil::DateTime;
use parking_lot::Mutex;
use rmm_jobs::Silent;
use rmm_jobs::add::{self, Contents, Dating, Incoming, Naming, Plan};
use rmm_media::Storage;
use rmm_volume::Name;
use sha2::{Digest, Sha256};

use super::recording::RecordingGuard;
use super::unfinished::ListingDigest;
use crate::{Disk, Error, Media};

/// A recording may abort an upload that has waited this long in total for its source.
const MAX_SOURCE_WAIT: Duration = Duration::from_secs(10);

#[non_exhaustive]
pub struct Added {
    /// The name that the file has on the volume.
    #[doc(hidden)]
    pub name: Name,
    pub sha256: [u8; 32],
    /// Warnings for the operator.
    pub warnings: Vec<String>,
}

/// An upload's hold on the media, which a recording or a reset can end.
///
/// Other threads release the hold only while the upload waits for its source, so the upload never writes after the
/// release. The hold's lock is taken before the media's `current` lock.
#[derive(Default)]
pub(super) struct UploadHold {
    /// Keeps the media in the recording state. `None` once the hold is released.
    recording_guard: Option<RecordingGuard>,
    waiting_since: Option<Instant>,
    /// The sum of the waits that have ended.
    waited: Duration,
    /// Why the upload must end, if it must.
    ended_by: Option<&'static str>,
}

impl UploadHold {
    fn end(&mut self, cause: &'static str) {
        self.ended_by = Some(cause);
        if self.waiting_since.is_some() {
            self.recording_guard = None;
        }
    }

    fn check(&self) -> io::Result<()> {
        match self.ended_by {
            Some(cause) => {
                Err(io::Error::new(io::ErrorKind::ConnectionAborted, format!("{cause}, so the file is not added")))
            }
            None => Ok(()),
        }
    }
}

/// The hold of the latest upload, for as long as the upload lasts.
pub(super) type LatestUpload = Mutex<Weak<Mutex<UploadHold>>>;

impl Media {
    /// Aborts the current upload if it is slow, so that a recording can start. Never waits.
    #[doc(hidden)]
    pub fn displace_slow_upload(&self) {
        let Some(hold) = self.upload.lock().upgrade() else { return };
        let mut hold = hold.lock();
        if hold.waiting_since.is_some_and(|since| hold.waited + since.elapsed() >= MAX_SOURCE_WAIT) {
            hold.end("the upload was slow, and a recording needed the media");
        }
    }

    /// Ends the current upload, if there is one, because the module is being reset. Never waits.
    pub(crate) fn end_upload_for_reset(&self) {
        let Some(hold) = self.upload.lock().upgrade() else { return };
        hold.lock().end("the module was reset");
    }
}

impl Disk {
    /// Whether [`Self::add_file`] would begin.
    pub fn may_add_file(&self, name: &Name, size: u64) -> Result<(), Error> {
        self.plan_upload(name.as_str(), size)?;
        Ok(())
    }

    /// Adds a file with the `size` bytes of `source`. `modified` dates the file if its packets give no time, and
    /// defaults to the current time.
    pub fn add_file(
        &self,
        name: &Name,
        size: u64,
        modified: Option<DateTime>,
        source: impl Read,
    ) -> Result<Added, Error> {
        self.upload(name.as_str(), size, modified, source)
    }

    /// Returns the name that [`Self::upload`] would give the file, or the error with which it would refuse the file.
    /// Nothing is written.
    #[doc(hidden)]
    pub fn plan_upload(&self, wanted_name: &str, size: u64) -> Result<add::Added, Error> {
        let mut body = UploadBody { source: io::empty(), hasher: Sha256::new(), hold: Arc::default() };
        let files = [self.incoming(wanted_name, size, None, &mut body)];
        let storage = self.unchecked_storage();
        self.media.with_exclusive_gate(|| self.may_write(), || Ok(self.plan(&storage, &files)?.added))
    }

    /// [`Self::add_file`] for a name that may have to be made safe.
    #[doc(hidden)]
    pub fn upload(
        &self,
        wanted_name: &str,
        size: u64,
        modified: Option<DateTime>,
        source: impl Read,
    ) -> Result<Added, Error> {
        let media = &self.media;
        let hold = Arc::<Mutex<UploadHold>>::default();
        let mut body = UploadBody { source, hasher: Sha256::new(), hold: hold.clone() };
        let mut files = [self.incoming(wanted_name, size, modified, &mut body)];
        let storage = self.unchecked_storage();
        let begin = || {
            let plan = self.plan(&storage, &files)?;
            *media.upload.lock() = Arc::downgrade(&hold);
            hold.lock().recording_guard = Some(RecordingGuard::begin(self)?);
            Ok::<_, Error>(plan)
        };
        let plan = media.with_exclusive_gate(|| self.may_write(), begin)?;
        let stored = plan.store(&GatedStorage { disk: self, hold: &hold }, &mut files, &Silent)?;
        drop(files);
        let commit = || {
            let before = self.volume()?.as_deref().map(ListingDigest::of).unwrap_or_default();
            let entry = &stored.entries()[0];
            media.note_unfinished([before.clone(), before.with(&entry.name, entry.times.created())]);
            let added = stored.commit()?;
            media.note_finished();
            Ok::<_, Error>(added)
        };
        let mut added = media.with_exclusive_gate(|| self.may_read(), commit)?;
        self.may_read()?;
        hold.lock().recording_guard = None;
        let name = added.entries.remove(0).name;
        media.journal().info(format_args!("{name} is added, {size} bytes"));
        media.adopt_configuration();
        let warnings = added.remarks.iter().map(ToString::to_string).collect();
        Ok(Added { name, sha256: body.hasher.finalize().into(), warnings })
    }

    fn incoming<'a>(
        &self,
        wanted_name: &str,
        size: u64,
        modified: Option<DateTime>,
        body: &'a mut UploadBody<impl Read>,
    ) -> Incoming<'a> {
        let dating = Dating::ByPackets { modified: modified.unwrap_or_else(|| self.media.now()), year: None };
        Incoming { name: wanted_name.into(), size, dating, contents: Box::new(body) }
    }

    /// Closes an unfinished volume, and plans where the upload goes. The caller holds the gate exclusively.
    fn plan<'a>(&self, storage: &'a dyn Storage, files: &[Incoming<'_>]) -> Result<Plan<'a>, Error> {
        self.media.close_unfinished(storage)?;
        Ok(Plan::new(storage, self.block_size(), files, Naming::Safe)?)
    }
}

#[doc(hidden)]
impl From<add::Error> for Error {
    fn from(error: add::Error) -> Self {
        match error {
            add::Error::Volume(cause) | add::Error::Refused { cause, .. } => cause.into(),
            add::Error::Failed { cause, .. } | add::Error::Directory(cause) => {
                cause.downcast().unwrap_or_else(Self::Io)
            }
            add::Error::BadName { .. } => io::Error::other(error).into(),
        }
    }
}

/// The bytes of an upload, as they arrive.
struct UploadBody<R> {
    source: R,
    hasher: Sha256,
    hold: Arc<Mutex<UploadHold>>,
}

impl<R: Read> Contents for &mut UploadBody<R> {
    fn read(&mut self, buffer: &mut [u8], _offset: u64) -> io::Result<()> {
        {
            let mut hold = self.hold.lock();
            hold.check()?;
            hold.waiting_since = Some(Instant::now());
        }
        let read = self.source.read_exact(buffer);
        {
            let mut hold = self.hold.lock();
            if let Some(since) = hold.waiting_since.take() {
                hold.waited += since.elapsed();
            }
            hold.check()?;
        }
        read?;
        self.hasher.update(buffer);
        Ok(())
    }

    fn confirm(&mut self) -> io::Result<()> {
        self.hold.lock().check()
    }
}

/// The medium for an upload's data. Every call checks that it is still the same cartridge, and a refusal travels
/// inside the I/O error.
struct GatedStorage<'a> {
    disk: &'a Disk,
    hold: &'a Mutex<UploadHold>,
}

impl Storage for GatedStorage<'_> {
    fn size(&self) -> u64 {
        self.disk.storage.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.disk.read(buf, offset).map_err(io::Error::other)
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.hold.lock().check()?;
        self.disk.read_uncached(buf, offset).map_err(io::Error::other)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.disk.write_for_recorder(|storage| storage.write_at(data, offset)).map_err(io::Error::other)
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.write_for_recorder(|storage| storage.sync()).map_err(io::Error::other)
    }
}
