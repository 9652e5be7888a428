//! Long jobs. One runs at a time, on a thread of its own, while `.STATUS` shows its progress.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::Mutex;
use rmm_jobs::format::empty_directory;
use rmm_media::Lba;
use rmm_volume::Volume;

use super::arrival::Recovery;
use super::ownership::Ownership;
use super::{Layers, ModuleParts};
use crate::{Disk, Epoch, Error, Health, Media, Progress, Refusal, Slot, State, StateFolder};

const BIT_SAMPLES: u64 = 64;
const REREAD_LENGTH: u64 = 1 << 20;

/// A job that has begun. If this handle is dropped, the job keeps running.
pub struct Job {
    thread: JoinHandle<Result<State, Error>>,
    epoch: Epoch,
    /// A channel that the job closes once it has told the watcher of its start.
    announced: Mutex<Option<Receiver<()>>>,
}

impl Job {
    pub(super) fn with_announcement(self, announced: Receiver<()>) -> Self {
        Self { announced: Mutex::new(Some(announced)), ..self }
    }

    pub(super) fn wait_for_announcement(&self) {
        if let Some(announced) = self.announced.lock().take() {
            _ = announced.recv();
        }
    }

    /// The epoch that the job leaves the media in.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Waits for the job to end, and says whether it succeeded.
    pub fn wait(self) -> bool {
        self.outcome().is_ok()
    }

    /// Waits for the job to end, and returns its final state.
    pub fn outcome(self) -> Result<State, Error> {
        self.thread.join().unwrap_or_else(|_| Err(crash_error()))
    }
}

fn crash_error() -> Error {
    io::Error::other("it has crashed").into()
}

/// The media as it was when a job began. The job never uses media that is inserted later.
pub(super) struct JobMedia {
    pub layers: Layers,
    pub epoch: Epoch,
}

impl Media {
    /// Tests the state folder, the clock, the directory and reads from the media. Never waits.
    pub fn self_test(self: &Arc<Self>) -> Result<Job, Error> {
        let ((), job_media) = self.begin_job(Ownership::begin_bit)?;
        self.spawn_job("built-in test", Health::BIT_FAILURE, job_media, |media, _| {
            let ModuleParts { folder, clock, simulated, failures, .. } = &media.parts;
            failures.clear_losses();
            folder.self_test()?;
            StateFolder::read_dossier(folder.path())?;
            folder.read_signing_key()?;
            for slot in Slot::all() {
                slot.load(folder)?;
            }
            clock.self_test()?;
            if simulated.bit_fails.load(Relaxed) {
                return Err(io::Error::other("a simulated fault").into());
            }
            match media.disk() {
                Err(Refusal::NoMedia) => {}
                disk => media.test_media(&disk?)?,
            }
            Ok(State::Idle)
        })
    }

    /// The bytes at which the latest reads have failed, while the operational failure lasts. Never waits.
    #[doc(hidden)]
    pub fn failed_reads(&self) -> Vec<std::ops::Range<u64>> {
        self.parts.failures.failed_reads()
    }

    fn test_media(&self, disk: &Disk) -> Result<(), Error> {
        let size = disk.block_size();
        let mut block = vec![0; size.get() as usize];
        for sample in 0..=BIT_SAMPLES {
            let address = u128::from(disk.blocks() - 1) * u128::from(sample) / u128::from(BIT_SAMPLES);
            disk.read_uncached(&mut block, size.offset(Lba(address as u64)))?;
            self.set_progress(sample, BIT_SAMPLES + 1);
        }
        // The samples would seldom meet a place that is known to fail. This may be another cartridge, and a smaller one.
        for bytes in self.failed_reads() {
            for part in rmm_media::chunks(bytes.start..bytes.end.min(size.offset(Lba(disk.blocks()))), REREAD_LENGTH) {
                disk.read_uncached(&mut vec![0; (part.end - part.start) as usize], part.start)?;
            }
        }
        self.parts.failures.set(Health::OPERATIONAL_FAILURE, false);
        // Uploads do not wait for the test, so a fault counts only if the directory was not edited during the read.
        let directory_edits = || self.with_shared_gate(|| disk.may_read(), || Ok(self.directory_edits.load(Relaxed)));
        loop {
            let before = directory_edits()?;
            let volume = disk.checked_read(|storage| Volume::read(storage, size))?;
            match volume.and_then(|volume| volume.catalog.faults.into_iter().next()) {
                None => return Ok(()),
                Some(fault) if directory_edits()? == before => return Err(rmm_volume::Error::Damaged(fault).into()),
                Some(_) => {}
            }
        }
    }

    /// Mounts the media, reads the bad-block table and the directory again, and drops a completion
    /// file to make room for recording.
    pub fn initialize(self: &Arc<Self>) -> Result<Job, Error> {
        let (mounted, mut job_media) = self.begin_job(Ownership::begin_initialize)?;
        // If the media is removed meanwhile, the job finds that out.
        if let Some(epoch) = mounted {
            let _ = self.recover(epoch, Recovery::Full);
        }
        // The history that the mount has read may have remapped the medium's blocks, or closed the medium.
        let is_sealed = {
            let current = self.current.lock();
            if current.owner.epoch() == job_media.epoch {
                job_media.layers = current.layers.clone();
            }
            current.owner.is_sealed()
        };
        self.spawn_job(
            "initialize",
            Health::OPERATIONAL_FAILURE,
            job_media,
            move |media, JobMedia { layers, epoch }| {
                if is_sealed {
                    return Err(Refusal::SanitizeFailed.into());
                }
                let started = Instant::now();
                let storage = &*layers.mapped;
                let size = media.block_size();
                let run_in_memory = media.current.lock().saved.clone();
                if StateFolder::read_dossier(media.parts.folder.path())?.as_ref() != run_in_memory.as_deref() {
                    return Err(
                        io::Error::other("the saved bad-block table was changed behind the module's back").into()
                    );
                }
                if rmm_sanitize::is_completion_volume(storage, size) {
                    media.current.lock().owner.close_to_erase(epoch)?;
                    let _claim = media.take_exclusive_use();
                    // A host may have written its own directory just before the media closed.
                    if rmm_sanitize::is_completion_volume(storage, size) {
                        media.clear_directory(storage, |storage| empty_directory(storage, size, None))?;
                    }
                }
                media.directory.invalidate();
                media.set_progress(1, 2);
                Volume::read(&media.shared_storage(storage), size)?;
                Ok(State::Initialized { seconds: started.elapsed().as_secs() })
            },
        )
    }

    pub(super) fn set_progress(&self, done: u64, total: u64) {
        self.current.lock().owner.set_progress(Progress::of(done, total));
    }

    /// Calls `begin` to give the media to a job. The caller must then call [`Self::spawn_job`] or [`Self::end_job`].
    pub(super) fn begin_job<T>(
        &self,
        begin: impl FnOnce(&mut Ownership) -> Result<T, Refusal>,
    ) -> Result<(T, JobMedia), Refusal> {
        let mut current = self.current.lock();
        let begun = begin(&mut current.owner)?;
        Ok((begun, JobMedia { layers: current.layers.clone(), epoch: current.owner.epoch() }))
    }

    /// Takes exclusive use of the media for a job that has closed it. Waits for the writes under way, and makes every
    /// open download fail.
    pub(super) fn take_exclusive_use(&self) -> impl Sized {
        drop(self.gate.write());
        self.directory.invalidate();
        self.claims.write(0..u64::MAX)
    }

    /// Runs `work` for a job that has begun, and ends the job with the state that it returns.
    pub(super) fn spawn_job(
        self: &Arc<Self>,
        name: &'static str,
        failure_bit: Health,
        job_media: JobMedia,
        work: impl FnOnce(&Arc<Self>, JobMedia) -> Result<State, Error> + Send + 'static,
    ) -> Result<Job, Error> {
        let finish = move |media: &Self, result: Result<State, &Error>| {
            match result {
                Ok(state) => {
                    media.journal().note(format_args!("{name}: ended in state {:02}, {}", state.code(), state.name()))
                }
                Err(error) => media.journal().error(format_args!("{name} did not finish: {error}")),
            }
            media.current.lock().job_failure = result.err().map(|error| format!("The {name} did not finish: {error}"));
            media.parts.failures.set(failure_bit, result.is_err());
            media.end_job(Some(result.unwrap_or(State::Fail)));
        };
        self.journal().info(format_args!("{name}: started"));
        let media = self.clone();
        let epoch = job_media.epoch;
        let span = tracing::Span::current();
        let run = move || {
            let _span = span.enter();
            // A job that never ended would keep the media closed, and the module from stopping.
            let result = catch_unwind(AssertUnwindSafe(|| work(&media, job_media)));
            let result = result.unwrap_or_else(|_| Err(crash_error()));
            finish(&media, result.as_ref().copied());
            media.recover_after_job();
            result
        };
        match thread::Builder::new().name(name.into()).spawn(run) {
            Ok(thread) => Ok(Job { thread, epoch, announced: Mutex::default() }),
            Err(error) => {
                let error = Error::from(error);
                finish(self, Err(&error));
                Err(error)
            }
        }
    }

    pub(super) fn end_job(&self, result: Option<State>) {
        self.current.lock().owner.end_job(result);
        self.job_ended.notify_all();
    }
}
