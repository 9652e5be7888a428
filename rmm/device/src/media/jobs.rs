//! Long jobs. One runs at a time, on a thread of its own, while `.STATUS` shows its progress.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use rmm_media::{Lba, Storage, chunks};
use rmm_volume::{ConfigurationFile, Erasure, Name, Volume};

use super::arrival::Recovery;
use super::ownership::Ownership;
use super::unfinished::Listing;
use super::{Layers, ModuleParts};
use crate::{Disk, Epoch, Error, Health, Media, Progress, Refusal, Slot, State, StateFolder};

/// A multiple of every page and erase size in use, and small enough to show progress.
const DISCARD_STEP: u64 = 1 << 30;
const BIT_SAMPLES: u64 = 64;

/// A job that has begun. Dropping this lets it run on.
pub struct Job {
    thread: JoinHandle<Result<State, Error>>,
    epoch: Epoch,
}

impl Job {
    /// The epoch that the job leaves the media in.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Says whether it succeeded.
    pub fn wait(self) -> bool {
        self.outcome().is_ok()
    }

    /// Waits, and gives the state that it has ended in.
    pub fn outcome(self) -> Result<State, Error> {
        self.thread.join().unwrap_or_else(|_| Err(crashed()))
    }
}

fn crashed() -> Error {
    io::Error::other("it has crashed").into()
}

/// The media as it was when a job began. The job never gets any other.
pub(super) struct Granted {
    pub layers: Layers,
    pub epoch: Epoch,
}

impl Media {
    /// Empties the directory but for the recorder's setup file (10.3.8.3). Never waits.
    pub fn erase(self: &Arc<Self>) -> Result<Job, Error> {
        self.erase_keeping(Some(ConfigurationFile::SetupRmm.name()))
    }

    /// Empties the directory. Never waits.
    pub fn format(self: &Arc<Self>) -> Result<Job, Error> {
        self.erase_keeping(None)
    }

    fn erase_keeping(self: &Arc<Self>, keep: Option<Name>) -> Result<Job, Error> {
        let ((), granted) = self.begin_job(Ownership::begin_erase)?;
        self.spawn("erase", Health::OPERATIONAL_FAILURE, granted, move |media, Granted { layers, .. }| {
            let _claim = media.take_over();
            media.erase_volume(&*layers.mapped, keep.as_ref()).map(|()| State::Idle)
        })
    }

    /// For a job that has taken the media over.
    pub(super) fn erase_volume(&self, storage: &dyn Storage, keep: Option<&Name>) -> Result<(), Error> {
        let erasure = self.empty_directory(storage, keep)?;
        for piece in erasure.free.into_iter().flat_map(|run| chunks(run, DISCARD_STEP)) {
            storage.discard(piece.clone())?;
            self.advance(piece.end, storage.size());
        }
        Ok(self.shared(storage).sync()?)
    }

    fn empty_directory(&self, storage: &dyn Storage, keep: Option<&Name>) -> Result<Erasure, Error> {
        let storage = &self.shared(storage);
        let size = self.block_size();
        self.forget_saved_directory()?;
        // A volume that cannot be closed is erased all the same.
        self.close_unfinished(storage).unwrap_or_else(|error| tracing::debug!("{error}"));
        let old = Volume::read(storage, size)?.filter(|volume| volume.catalog.clean);
        self.note_unfinished(old.as_ref().map(Listing::of).into_iter().chain([Listing::default()]));
        drop(old);
        Ok(Erasure::run(storage, size, keep).inspect(|_| self.note_finished())?)
    }

    /// Tests the state folder, the clock, the directory and reads from the media. Never waits.
    pub fn self_test(self: &Arc<Self>) -> Result<Job, Error> {
        let ((), granted) = self.begin_job(Ownership::begin_bit)?;
        self.spawn("built-in test", Health::BIT_FAILURE, granted, |media, _| {
            let ModuleParts { folder, clock, simulated, failures, .. } = &media.parts;
            failures.clear_losses();
            folder.self_test()?;
            StateFolder::read_dossier(folder.path())?;
            folder.read_signing_key()?;
            Slot::all().try_for_each(|slot| slot.load(folder).map(drop))?;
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

    fn test_media(&self, disk: &Disk) -> Result<(), Error> {
        let size = disk.block_size();
        let mut block = vec![0; size.get() as usize];
        for sample in 0..=BIT_SAMPLES {
            let address = u128::from(disk.blocks() - 1) * u128::from(sample) / u128::from(BIT_SAMPLES);
            disk.read_uncached(&mut block, size.offset(Lba(address as u64)))?;
            self.advance(sample, BIT_SAMPLES + 1);
        }
        self.parts.failures.set(Health::OPERATIONAL_FAILURE, false);
        // Uploads do not wait for the test, so a fault counts only if none came between.
        let edits = || self.through_gate(|| disk.may_read(), || Ok(self.edits.load(Relaxed)));
        loop {
            let before = edits()?;
            let volume = disk.reading(|storage| Volume::read(storage, size))?;
            match volume.and_then(|volume| volume.catalog.faults.into_iter().next()) {
                None => return Ok(()),
                Some(fault) if edits()? == before => return Err(rmm_volume::Error::Damaged(fault).into()),
                Some(_) => {}
            }
        }
    }

    /// Mounts the media, reads the bad-block table and the directory again, and drops a completion
    /// file to make room for recording.
    pub fn initialize(self: &Arc<Self>) -> Result<Job, Error> {
        let (mounted, mut granted) = self.begin_job(Ownership::begin_initialize)?;
        // If the media is removed meanwhile, the job finds that out.
        mounted.and_then(|epoch| self.recover(epoch, Recovery::Full).ok());
        // What the mount has learned of the medium may have moved its blocks, or closed it.
        let (layers, is_sealed) = {
            let current = self.current.lock();
            (Some(current.layers.clone()).filter(|_| current.owner.epoch() == granted.epoch), current.owner.is_sealed())
        };
        granted.layers = layers.unwrap_or(granted.layers);
        self.spawn("initialize", Health::OPERATIONAL_FAILURE, granted, move |media, Granted { layers, epoch }| {
            if is_sealed {
                return Err(Refusal::SanitizeFailed.into());
            }
            let started = Instant::now();
            let storage = &*layers.mapped;
            let size = media.block_size();
            let ours = media.current.lock().saved.clone();
            if StateFolder::read_dossier(media.parts.folder.path())?.as_ref() != ours.as_deref() {
                return Err(io::Error::other("the saved bad-block table was changed behind the module's back").into());
            }
            if rmm_sanitize::is_completion_volume(storage, size) {
                media.current.lock().owner.close_to_erase(epoch)?;
                let _claim = media.take_over();
                // A host may have written its own directory just before the media closed.
                if rmm_sanitize::is_completion_volume(storage, size) {
                    media.empty_directory(storage, None)?;
                }
            }
            media.directory.forget();
            media.advance(1, 2);
            Volume::read(&media.shared(storage), size)?;
            Ok(State::Initialized { seconds: started.elapsed().as_secs() })
        })
    }

    fn advance(&self, done: u64, total: u64) {
        self.current.lock().owner.advance(Progress::of(done, total));
    }

    /// What follows must end in [`Self::spawn`] or [`Self::end_job`].
    pub(super) fn begin_job<T>(
        &self,
        begin: impl FnOnce(&mut Ownership) -> Result<T, Refusal>,
    ) -> Result<(T, Granted), Refusal> {
        let mut current = self.current.lock();
        let begun = begin(&mut current.owner)?;
        Ok((begun, Granted { layers: current.layers.clone(), epoch: current.owner.epoch() }))
    }

    /// For a job that has closed the media: waits for the writes under way, and spoils every download.
    pub(super) fn take_over(&self) -> impl Sized {
        drop(self.gate.write());
        self.directory.forget();
        self.claims.write(0..u64::MAX)
    }

    /// Runs `work` for a job that has begun, and ends the job with the state that it returns.
    pub(super) fn spawn(
        self: &Arc<Self>,
        name: &'static str,
        on_failure: Health,
        granted: Granted,
        work: impl FnOnce(&Arc<Self>, Granted) -> Result<State, Error> + Send + 'static,
    ) -> Result<Job, Error> {
        let finish = move |media: &Self, result: Result<State, &Error>| {
            match result {
                Ok(state) => {
                    media.journal().note(format_args!("{name}: ended in state {:02}, {}", state.code(), state.name()))
                }
                Err(error) => media.journal().error(format_args!("{name} did not finish: {error}")),
            }
            media.parts.failures.set(on_failure, result.is_err());
            media.end_job(Some(result.unwrap_or(State::Fail)));
        };
        self.journal().info(format_args!("{name}: started"));
        let media = self.clone();
        let epoch = granted.epoch;
        let span = tracing::Span::current();
        let run = move || {
            let _span = span.enter();
            // A job that never ended would keep the media closed, and the module from stopping.
            let result = catch_unwind(AssertUnwindSafe(|| work(&media, granted)));
            let result = result.unwrap_or_else(|_| Err(crashed()));
            finish(&media, result.as_ref().copied());
            media.arrive_after_job();
            result
        };
        let thread = thread::Builder::new().name(name.into()).spawn(run).map_err(Error::from);
        thread.map(|thread| Job { thread, epoch }).inspect_err(|error| finish(self, Err(error)))
    }

    pub(super) fn end_job(&self, result: Option<State>) {
        self.current.lock().owner.end_job(result);
        self.job_ended.notify_all();
    }
}
