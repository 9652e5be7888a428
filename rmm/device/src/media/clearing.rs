//! What an erase, a format and a sanitize have in common: the watcher's events, the simulated faults, and the note
//! about unread files.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rmm_journal::Host;
use rmm_media::Storage;
use rmm_volume::{Name, Volume};

use super::jobs::JobMedia;
use crate::{ClearKind, Epoch, Error, Health, Job, Media, MediaEvent, Progress, State};

/// How many unread files a note names.
const MAX_NAMED_FILES: usize = 3;
/// How often a simulated wait shows its progress, and looks for a reason to end early.
const WAIT_STEP: Duration = Duration::from_millis(10);

/// A request to remove the files from the media.
pub(super) struct ClearRequest {
    pub kind: ClearKind,
    /// The job's name in the journal.
    pub name: &'static str,
    /// The host that has asked, or the default if none has.
    pub host: Host,
    /// The file that stays.
    pub keep: Option<Name>,
}

impl Media {
    /// Runs `work` for an erase or a sanitize that has begun. A caller that answers a request must then pass the result
    /// to [`Self::report_request`].
    pub(super) fn spawn_clear(
        self: &Arc<Self>,
        request: ClearRequest,
        job_media: JobMedia,
        work: impl FnOnce(&Arc<Self>, JobMedia) -> Result<State, Error> + Send + 'static,
    ) -> Result<Job, Error> {
        let kind = request.kind;
        let (announcing, announced) = mpsc::channel();
        let job = self.spawn_job(request.name, Health::OPERATIONAL_FAILURE, job_media, move |media, job_media| {
            // The caller may hold locks, so the job's own thread tells the watcher.
            media.notify(MediaEvent::ClearRequested { kind, is_accepted: true });
            drop(announcing);
            media.wait_for_erase_duration(job_media.epoch);
            let result = if kind == ClearKind::Erase && media.parts.simulated.erase_fails() {
                Err(io::Error::other("a simulated fault").into())
            } else {
                media.note_unread_files(request, &job_media);
                work(media, job_media)
            };
            let has_succeeded = matches!(result, Ok(State::Idle | State::SanitizePassed));
            media.notify(MediaEvent::ClearEnded { kind, has_succeeded });
            result
        })?;
        Ok(job.with_announcement(announced))
    }

    /// Returns once the watcher knows of a request, which has started `job` or has been refused. The caller holds no
    /// lock.
    pub(super) fn report_request(&self, kind: ClearKind, job: Option<&Job>) {
        match job {
            Some(job) if self.has_watcher() => job.wait_for_announcement(),
            Some(_) => {}
            None => self.note_refused_clear(kind),
        }
    }

    /// Tells the watcher of a request that a service has refused by itself.
    #[doc(hidden)]
    pub fn note_refused_clear(&self, kind: ClearKind) {
        self.notify(MediaEvent::ClearRequested { kind, is_accepted: false });
    }

    /// Waits for the simulated duration of an erase, unless the module stops or the medium of `epoch` is removed. The
    /// wait shows as the first nine tenths of the job.
    fn wait_for_erase_duration(&self, epoch: Epoch) {
        let started = Instant::now();
        loop {
            let duration = self.parts.simulated.erase_duration();
            let waited = started.elapsed();
            {
                let owner = &mut self.current.lock().owner;
                if waited >= duration || owner.is_shut_down || owner.epoch() != epoch {
                    return;
                }
                let progress = Progress::of(9 * waited.as_micros() as u64, 10 * duration.as_micros() as u64);
                owner.set_progress_before_work(progress);
            }
            std::thread::sleep(WAIT_STEP.min(duration - waited));
        }
    }

    /// Ends the log of reads, and notes in the journal which files the host is erasing though nobody has read them.
    fn note_unread_files(&self, request: ClearRequest, JobMedia { layers, epoch }: &JobMedia) {
        drop(self.gate.write());
        // The cartridge has been pulled, so nothing will be erased.
        if self.epoch() != *epoch {
            return;
        }
        let reads = self.take_reads(*epoch);
        if !request.host.is_judged() {
            return;
        }
        let Some(volume) = self.volume_to_clear(&*layers.mapped) else { return };
        let read = reads.finish();
        let mut file_count = 0;
        let mut unread_count = 0;
        let mut names = Vec::new();
        for file in volume.catalog.files() {
            if file.bytes.is_empty() || Some(&file.name) == request.keep.as_ref() {
                continue;
            }
            file_count += 1;
            if !read.covers(&file.bytes) {
                unread_count += 1;
                if request.kind == ClearKind::Erase && names.len() < MAX_NAMED_FILES {
                    names.push(file.name.as_str());
                }
            }
        }
        // The one file of a completion volume says that a sanitize has passed, and is no recording.
        if unread_count == 0 || rmm_sanitize::is_completion_volume(&*layers.mapped, self.block_size()) {
            return;
        }
        if !names.is_empty() && unread_count > names.len() {
            names.push("...");
        }
        let doubt = if read.has_forgotten_reads { "up to " } else { "" };
        let files = if file_count == 1 { "file" } else { "files" };
        let summary = format!("{} with {doubt}{unread_count} of {file_count} {files} not read in full", request.name);
        request.host.erases_unread(&summary, &names);
    }

    fn volume_to_clear(&self, storage: &dyn Storage) -> Option<Arc<Volume>> {
        self.directory.cached_volume().or_else(|| Volume::read(storage, self.block_size()).ok()?.map(Arc::new))
    }
}
