//! Erasing and formatting, as jobs of the module. The work itself is `rmm_jobs::format`.

use std::cell::Cell;
use std::io;
use std::sync::Arc;

use rmm_jobs::format::{self, FormatRefusal};
use rmm_journal::Host;
use rmm_media::Storage;
use rmm_volume::{ConfigurationFile, Name, Volume, VolumeName};

use super::clearing::ClearRequest;
use super::jobs::JobMedia;
use super::ownership::Ownership;
use super::unfinished::ListingDigest;
use crate::{ClearKind, Epoch, Error, Job, Media, Refusal, State};

impl Media {
    /// Empties the directory but for the recorder's setup file (10.3.8.3). Never waits.
    pub fn erase(self: &Arc<Self>) -> Result<Job, Error> {
        self.erase_for(&Host::default())
    }

    /// Like [`Self::erase`], and notes the files that `host` erases unread.
    #[doc(hidden)]
    pub fn erase_for(self: &Arc<Self>, host: &Host) -> Result<Job, Error> {
        self.request_erase(|| self.erase_keeping(Some(ConfigurationFile::SetupRmm.name()), host, None))
    }

    /// Like [`Self::erase_for`], but refuses unless [`Self::ticket`] is still `ticket`. It waits for the writes that are
    /// under way.
    #[doc(hidden)]
    pub fn erase_if_unchanged(self: &Arc<Self>, ticket: &str, host: &Host) -> Result<Job, Error> {
        self.request_erase(|| self.erase_keeping(Some(ConfigurationFile::SetupRmm.name()), host, Some(ticket)))
    }

    /// Empties the directory. Never waits.
    pub fn format(self: &Arc<Self>) -> Result<Job, Error> {
        self.format_for(&Host::default())
    }

    /// Like [`Self::format`], and notes the files that `host` erases unread.
    #[doc(hidden)]
    pub fn format_for(self: &Arc<Self>, host: &Host) -> Result<Job, Error> {
        self.request_erase(|| self.erase_keeping(None, host, None))
    }

    fn request_erase(&self, start: impl FnOnce() -> Result<Job, Error>) -> Result<Job, Error> {
        let job = start();
        self.report_request(ClearKind::Erase, job.as_ref().ok());
        job
    }

    fn erase_keeping(self: &Arc<Self>, keep: Option<Name>, host: &Host, ticket: Option<&str>) -> Result<Job, Error> {
        let ((), job_media) = match ticket {
            None => self.begin_job(Ownership::begin_erase)?,
            Some(ticket) => {
                let _no_writes = self.gate.write();
                self.begin_job(|owner| {
                    if !self.ticket_in(owner.epoch()).eq_ignore_ascii_case(ticket) {
                        return Err(Refusal::Changed);
                    }
                    owner.begin_erase()
                })?
            }
        };
        let request = ClearRequest { kind: ClearKind::Erase, name: "erase", host: host.clone(), keep: keep.clone() };
        self.spawn_clear(request, job_media, move |media, JobMedia { layers, .. }| {
            let _claim = media.take_exclusive_use();
            let progress = StatusProgress::of(media);
            media.clear_directory(&*layers.mapped, |it| {
                format::erase(it, media.block_size(), keep.as_ref(), &progress)
            })?;
            Ok(State::Idle)
        })
    }

    /// Formats the medium of `epoch`. Unlike [`Self::erase`], this formats the whole disk even if it has partitions.
    /// The call waits for its checks, but not for the job.
    pub fn make_volume(self: &Arc<Self>, name: VolumeName, epoch: Epoch) -> Result<Job, Error> {
        self.request_erase(|| self.format_whole_disk(name, epoch))
    }

    fn format_whole_disk(self: &Arc<Self>, name: VolumeName, epoch: Epoch) -> Result<Job, Error> {
        self.check_may_format()?;
        let ((), job_media) = self.begin_job(|owner| {
            owner.check_epoch(epoch)?;
            owner.begin_erase()
        })?;
        let request = ClearRequest { kind: ClearKind::Erase, name: "format", host: Host::default(), keep: None };
        self.spawn_clear(request, job_media, move |media, JobMedia { layers, epoch }| {
            let _claim = media.take_exclusive_use();
            let whole_disk = media.history().mapped(layers.raw);
            {
                let mut current = media.current.lock();
                current.owner.check_epoch(epoch)?;
                current.layers.mapped = whole_disk.clone();
            }
            let progress = StatusProgress::of(media);
            media.clear_directory(&*whole_disk, |storage| {
                format::format(storage, media.block_size(), name, &progress)
            })?;
            Ok(State::Idle)
        })
    }

    fn check_may_format(&self) -> Result<(), Error> {
        let connector = {
            let current = self.current.lock();
            current.owner.may_write()?;
            current.layers.connector.clone()
        };
        match format::check_target(&*connector.medium()?) {
            Ok(()) => Ok(()),
            Err(FormatRefusal::Io(error)) => Err(error.into()),
            // The refusal is a fault of neither the module nor the medium.
            Err(refusal) => Err(Error::Volume(io::Error::other(refusal).into())),
        }
    }

    /// Runs `work`, which empties the directory of `storage`, for a job that has taken the media over. If the power
    /// fails meanwhile, the next start recognizes that this module left the volume open, and closes it.
    pub(super) fn clear_directory<T>(
        &self,
        storage: &dyn Storage,
        work: impl FnOnce(&dyn Storage) -> Result<T, rmm_volume::Error>,
    ) -> Result<(), Error> {
        let storage = &self.shared_storage(storage);
        self.destroy_directory_copy()?;
        // A volume that cannot be closed or read is erased all the same.
        if let Err(error) = self.close_unfinished(storage) {
            tracing::debug!("{error}");
        }
        let mut listings = Vec::new();
        if let Ok(Some(old)) = Volume::read(storage, self.block_size())
            && old.catalog.clean
        {
            listings.push(ListingDigest::of(&old));
        }
        listings.push(ListingDigest::default());
        self.note_unfinished(listings);
        match work(storage) {
            Ok(_) => self.note_finished(),
            Err(rmm_volume::Error::Io(error)) => return Err(error.into()),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}

/// Shows a job's progress in `.STATUS`.
struct StatusProgress<'a> {
    media: &'a Media,
    done: Cell<u64>,
    total: Cell<u64>,
}

impl<'a> StatusProgress<'a> {
    fn of(media: &'a Media) -> Self {
        Self { media, done: Cell::new(0), total: Cell::new(0) }
    }
}

impl rmm_jobs::Progress for StatusProgress<'_> {
    fn begin(&self, bytes: Option<u64>) {
        self.done.set(0);
        self.total.set(bytes.unwrap_or(0));
    }

    fn advance(&self, bytes: u64) {
        self.done.set(self.done.get() + bytes);
        self.media.set_progress(self.done.get(), self.total.get());
    }
}
