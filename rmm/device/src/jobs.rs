//! Long jobs. One runs at a time, on a thread of its own, while `.STATUS` shows its progress.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use rmm_media::{Lba, Storage, chunks};
use rmm_volume::{ConfigurationFile, Erasure, Name, Volume};

use crate::{Device, Disk, Epoch, Error, Health, Progress, Refusal, Slot, State, StateFolder};

/// A multiple of every page and erase size in use, and small enough to show progress.
const DISCARD_STEP: u64 = 1 << 30;
const BIT_SAMPLES: u64 = 64;

/// A job that has begun. Dropping this lets it run on.
pub struct Job {
    thread: JoinHandle<bool>,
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
        self.thread.join().unwrap_or(false)
    }
}

impl Device {
    /// Empties the directory but for the recorder's setup file (10.3.8.3). Never waits.
    pub fn erase(self: &Arc<Self>) -> Result<Job, Error> {
        self.erase_keeping(Some(ConfigurationFile::SetupRmm.name()))
    }

    /// Empties the directory. Never waits.
    pub fn format(self: &Arc<Self>) -> Result<Job, Error> {
        self.erase_keeping(None)
    }

    fn erase_keeping(self: &Arc<Self>, keep: Option<Name>) -> Result<Job, Error> {
        self.condition.lock().begin_erase()?;
        self.spawn("erase", Health::OPERATIONAL_FAILURE, move |device| {
            let storage = &*device.mapped();
            let _alone = device.writing.write();
            let _claim = device.claims.write(0..u64::MAX);
            device.directory.forget();
            let erasure = Erasure::run(&device.shared(storage), device.cartridge.block_size, keep.as_ref())?;
            for piece in erasure.free.into_iter().flat_map(|run| chunks(run, DISCARD_STEP)) {
                storage.discard(piece.clone())?;
                device.advance(piece.end, storage.size());
            }
            device.shared(storage).sync()?;
            Ok(State::Idle)
        })
    }

    /// Tests the state folder, the clock, the directory and reads from the media. Never waits.
    pub fn self_test(self: &Arc<Self>) -> Result<Job, Error> {
        self.condition.lock().begin_bit()?;
        self.spawn("built-in test", Health::BIT_FAILURE, |device| {
            device.state.self_test()?;
            StateFolder::read_record(device.state.path())?;
            device.state.read_signing_key()?;
            Slot::all().try_for_each(|slot| slot.load(&device.state).map(drop))?;
            device.clock.iter().try_for_each(|clock| clock.self_test())?;
            if device.simulated.bit_fails.load(Ordering::Relaxed) {
                return Err(io::Error::other("a simulated fault").into());
            }
            match device.disk() {
                Err(Refusal::NoMedia) => {}
                disk => device.test_media(&disk?)?,
            }
            Ok(State::Idle)
        })
    }

    /// Reads the bad-block table and the directory again, mounts the media, and drops a completion
    /// file to make room for recording. Never waits.
    pub fn initialize(self: &Arc<Self>) -> Result<Job, Error> {
        self.condition.lock().begin_initialize()?;
        self.spawn("initialize", Health::OPERATIONAL_FAILURE, |device| {
            let (started, storage, size) = (Instant::now(), &*device.mapped(), device.block_size());
            if StateFolder::read_record(device.state.path())?.as_ref() != device.sanitize_record().as_deref() {
                return Err(io::Error::other("the saved bad-block table was changed behind the module's back").into());
            }
            let alone = device.writing.write();
            if rmm_sanitize::is_completion_volume(storage, size) {
                device.condition.lock().note_erasure();
                let _claim = device.claims.write(0..u64::MAX);
                Erasure::run(&device.shared(storage), size, None)?;
            }
            device.directory.forget();
            drop(alone);
            device.advance(1, 2);
            device.volume()?;
            Ok(State::Initialized { seconds: started.elapsed().as_secs() })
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
        self.failures.set(Health::OPERATIONAL_FAILURE, false);
        let _no_edit = self.writing.read();
        let volume = disk.reading(|storage| Volume::read(storage, size))?;
        match volume.and_then(|volume| volume.catalog.faults.into_iter().next()) {
            Some(fault) => Err(rmm_volume::Error::Damaged(fault).into()),
            None => Ok(()),
        }
    }

    fn advance(&self, done: u64, total: u64) {
        self.condition.lock().advance(Progress::of(done, total));
    }

    /// Runs `work` for a job whose state has been entered, and then enters the state that it returns.
    pub(crate) fn spawn(
        self: &Arc<Self>,
        name: &'static str,
        on_failure: Health,
        work: impl FnOnce(&Arc<Self>) -> Result<State, Error> + Send + 'static,
    ) -> Result<Job, Error> {
        let finish = move |device: &Self, result: Result<State, &Error>| {
            match result {
                Ok(state) => {
                    device.journal().note(format_args!("{name}: ended in state {:02}, {}", state.code(), state.name()))
                }
                Err(error) => device.journal().error(format_args!("{name} did not finish: {error}")),
            }
            device.failures.set(on_failure, result.is_err());
            device.condition.lock().end_job(result.unwrap_or(State::Fail));
            result.is_ok()
        };
        self.journal().info(format_args!("{name}: started"));
        let (device, epoch, span) = (self.clone(), self.epoch(), tracing::Span::current());
        let run = move || span.in_scope(|| finish(&device, work(&device).as_ref().copied()));
        let thread = thread::Builder::new().name(name.into()).spawn(run).map_err(Error::from);
        thread.map(|thread| Job { thread, epoch }).inspect_err(|error| {
            finish(self, Err(error));
        })
    }
}
