//! Sanitizing as a job of the module: starting, resuming and concluding runs.
//!
//! The order of writes is what keeps the media closed across a crash, and a verdict honest:
//!
//! 1. The media is closed to hosts, and the new run is saved. Only then does the host get its reply.
//! 2. An "incomplete" report is written, so that even a power cut leaves one.
//! 3. The steps run, and save their progress.
//! 4. The report with the verdict is written, and then the record that has that verdict.
//! 5. Only after a pass does the media open again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rmm_media::{BlockId, Description, Storage};
use rmm_sanitize::{Halt, Method, Module, Record, Request, RunOwner, Step, Verdict, Work};

use super::arrival::Recovery;
use super::jobs::Granted;
use super::ownership::Ownership;
use super::unfinished::NOTE_FILE;
use super::{Layers, Neighbours};
use crate::{Epoch, Error, Health, Job, Media, OpenError, Progress, Refusal, ReportFiles, State, StateFolder};

/// In the state folder from the first write after a pass, until the next run.
const USED_MARKER: &str = "used.json";

/// Connects a run to the state folder and to `.STATUS`.
struct RunReporter<'a> {
    media: &'a Media,
    epoch: Epoch,
}

impl RunOwner for RunReporter<'_> {
    fn save(&mut self, record: &Record) -> io::Result<()> {
        let mut record = record.clone();
        record.run.medium.simulated_faults |= self.media.is_rehearsal();
        self.media.save_record(&record).map_err(io::Error::other)
    }

    fn progress(&mut self, work: Work) -> bool {
        let mut current = self.media.current.lock();
        current.work = Some(work);
        current.owner.advance(Progress::of(work.done, work.total));
        !current.owner.is_shut_down && current.owner.epoch() == self.epoch
    }
}

/// The state that a run with no work under way leaves the module in.
fn resting_state(record: &Record) -> State {
    match record.verdict() {
        Verdict::Pass => State::SanitizePassed,
        Verdict::Fail => State::SanitizeFailed { blocks: record.failed().count() },
        Verdict::Incomplete => State::Fail,
    }
}

/// The record that the last process left, and its run's number. An overlay is new at each start, so
/// the record of an earlier one says nothing of it.
pub(super) fn saved_record(folder: &StateFolder, is_overlay: bool) -> Result<(Option<Record>, u32), OpenError> {
    let record = StateFolder::read_record(folder.path())?;
    folder.read_signing_key()?;
    let (runs, was_overlay) = record.as_ref().map_or((0, true), |it| (it.run.number, it.run.medium.is_overlay()));
    if is_overlay && !was_overlay {
        let why = "has the sanitize of a real medium, which a rehearsal must not replace; name another folder";
        return Err(io::Error::other(format!("the state folder {} {why}", folder.path().display())).into());
    }
    Ok((record.filter(|_| !was_overlay), runs))
}

/// A pass is not shown for media that has been used since.
pub(super) fn saved_result(folder: &StateFolder, record: Option<&Record>) -> State {
    let is_outdated = |state: &State| *state == State::SanitizePassed && folder.path().join(USED_MARKER).exists();
    record.map(resting_state).filter(|state| !is_outdated(state)).unwrap_or(State::Idle)
}

/// The medium that a decision is about.
struct Subject {
    description: Description,
    layers: Layers,
    epoch: Epoch,
}

impl Subject {
    /// `None` if it cannot be told. Only an image is known by its identity alone.
    fn is_medium_of(&self, record: &Record) -> Option<bool> {
        match record.run.medium.is_same_medium(&self.description) {
            true if self.description.file_id.is_none() => record.has_left_traces_on(&*self.layers.raw),
            is_same => Some(is_same),
        }
    }
}

impl Media {
    /// The bad-block table and the latest run. Never waits.
    pub fn sanitize_record(&self) -> Option<Arc<Record>> {
        self.current.lock().record.clone()
    }

    /// How far the job has come, once it has begun. Never waits.
    pub fn sanitize_work(&self) -> Option<Work> {
        self.current.lock().work
    }

    /// The method of `.SANITIZE`.
    pub fn sanitize_method(&self) -> Method {
        self.sanitize_method
    }

    fn is_rehearsal(&self) -> bool {
        self.is_overlay || self.options.has_fault_plan || self.has_faults.load(Relaxed)
    }

    /// Call before a write.
    pub(super) fn note_write(&self) {
        let is_first = self.current.lock().owner.note_write();
        if is_first && let Err(error) = self.neighbours.folder.mark(USED_MARKER) {
            tracing::warn!(
                "after a restart the last sanitize may show as passed, though the media has been written: {error}"
            );
        }
    }

    /// A pass stands only for media that still has what the run left.
    pub(super) fn confirm_pass(&self, storage: &dyn Storage, epoch: Epoch) {
        let (size, has_passed) = (self.block_size(), self.current.lock().owner.has_passed());
        if !has_passed || rmm_sanitize::is_completion_volume(storage, size) {
            return;
        }
        let is_readable = storage.read_at(&mut vec![0; 2 * size.get() as usize], size.bytes()).is_ok();
        // A medium that cannot be read has not shown that it was written, so a restart looks again.
        if is_readable {
            self.note_write();
        } else if self.epoch() == epoch {
            self.current.lock().owner.set_result(State::Idle);
        }
    }

    fn save_record(&self, record: &Record) -> Result<(), Error> {
        self.neighbours.folder.save_record(record)?;
        let (saved, mut current) = (Arc::new(record.clone()), self.current.lock());
        (current.record, current.runs) = (Some(saved), record.run.number);
        Ok(())
    }

    /// Describes the medium, if `may` allows the decision. The caller holds `deciding`.
    fn subject(&self, may: fn(&Ownership) -> Result<(), Refusal>) -> Result<Subject, Error> {
        let (layers, epoch) = {
            let current = self.current.lock();
            may(&current.owner)?;
            (current.layers.clone(), current.owner.epoch())
        };
        let description =
            Description { simulated_faults: self.is_rehearsal(), ..layers.connector.medium()?.describe()? };
        Ok(Subject { description, layers, epoch })
    }

    /// Starts a run, or goes on with one for the same `request` that was cut off. Returns once a
    /// restart would find it.
    pub fn sanitize(self: &Arc<Self>, request: Request) -> Result<Job, Error> {
        self.decide(|| self.run_on(self.subject(Ownership::may_sanitize)?, request))
    }

    fn decide<T>(self: &Arc<Self>, decision: impl FnOnce() -> T) -> T {
        let deciding = self.deciding.lock();
        let decided = decision();
        drop(deciding);
        // A cartridge that came back during a run that then could not be saved has waited for that.
        self.arrive(Recovery::Full);
        decided
    }

    fn run_on(self: &Arc<Self>, subject: Subject, request: Request) -> Result<Job, Error> {
        if self.block_size().blocks_in(subject.layers.mapped.size()) < 3 {
            return Err(rmm_volume::Error::TooSmall.into());
        }
        let can_resume = |old: &&Record| {
            old.verdict() == Verdict::Incomplete
                && old.run.step != Step::Done
                && old.run.request == request
                && subject.is_medium_of(old) != Some(false)
        };
        let previous = self.sanitize_record();
        let record = match previous.as_deref().filter(can_resume) {
            Some(old) => {
                let mut record = old.clone();
                record.run.resume(subject.description.simulated_faults);
                tracing::info!("sanitize run {} goes on at step \"{}\"", record.run.number, record.run.step);
                record
            }
            None => {
                let (medium, previous) = (subject.description, previous.as_deref());
                let mut record = Record::begin(previous, request, medium, self.geometry(), self.block_size());
                record.run.number = self.current.lock().runs + 1;
                record
            }
        };
        self.launch(record, subject.epoch)
    }

    /// Goes on with a run that was cut off, if there is one for this medium.
    pub fn resume_sanitize(self: &Arc<Self>) -> Result<Option<Job>, Error> {
        self.decide(|| self.resume())
    }

    fn resume(self: &Arc<Self>) -> Result<Option<Job>, Error> {
        let Some(record) = self.sanitize_record().filter(|record| record.verdict() == Verdict::Incomplete) else {
            return Ok(None);
        };
        let subject = self.subject(Ownership::may_sanitize)?;
        // Nobody has asked for this, so a doubt is enough to stop it.
        if subject.is_medium_of(&record) != Some(true) {
            return Err(Error::OtherMedium);
        }
        self.run_on(subject, record.run.request).map(Some)
    }

    /// `.BBSECURE`: takes a block off the failed-erase table. After the last one, the run goes on.
    pub fn accept_block(self: &Arc<Self>, block: BlockId) -> Result<(), Error> {
        self.decide(|| self.accept(block))
    }

    fn accept(self: &Arc<Self>, block: BlockId) -> Result<(), Error> {
        let subject = self.subject(Ownership::may_review)?;
        let mut record = Record::clone(&*self.sanitize_record().ok_or(Refusal::NotSanitized)?);
        if subject.is_medium_of(&record) == Some(false) {
            return Err(Error::OtherMedium);
        }
        if !record.accept(block) {
            return Err(Error::NoSuchBlock);
        }
        tracing::warn!("block {block} is accepted as secure by hand, though it could not be erased");
        if record.verdict() != Verdict::Fail {
            record.run.resume(self.is_rehearsal());
            return self.launch(record, subject.epoch).map(drop);
        }
        self.save_record(&record)?;
        self.current.lock().owner.set_result(resting_state(&record));
        self.write_report(&record)
    }

    /// `epoch` is that of the medium which `record` describes.
    fn launch(self: &Arc<Self>, record: Record, epoch: Epoch) -> Result<Job, Error> {
        let work = Work::of(&record.run);
        let ((), granted) = self.begin_job(|owner| owner.begin_sanitize(epoch, Progress::of(work.done, work.total)))?;
        if let Err(error) = self.save_record(&record) {
            self.end_job(None);
            return Err(error);
        }
        self.current.lock().owner.seal();
        self.neighbours.setups.seal();
        if self.is_overlay {
            self.journal()
                .warn("this sanitize is a rehearsal: it overwrites an overlay, and the files keep their data");
        }
        self.spawn("sanitize", Health::OPERATIONAL_FAILURE, granted, |media, granted| media.run(record, granted))
    }

    fn run(&self, mut record: Record, Granted { layers, epoch }: Granted) -> Result<State, Error> {
        let (Neighbours { folder, setups, .. }, _claim) = (&self.neighbours, self.take_over());
        let result = setups.purge().and_then(|()| {
            [USED_MARKER, NOTE_FILE].into_iter().try_for_each(|name| folder.remove(name))?;
            self.write_report(&record)?;
            match rmm_sanitize::advance(&*layers.raw, &mut record, &mut RunReporter { media: self, epoch }) {
                Err(_) if self.epoch() != epoch => Err(Halt::Medium(io::Error::other("it was removed")).into()),
                ended => Ok(ended?),
            }
        });
        record.run.is_active = false;
        record.run.medium.simulated_faults |= self.is_rehearsal();
        if let Err(error) = &result {
            record.run.interrupt(error.to_string());
        }
        let concluded = self.write_report(&record).and_then(|()| self.save_record(&record));
        result.and(concluded)?;
        {
            let layers = &mut self.current.lock().layers;
            layers.mapped = record.mapped(layers.raw.clone());
        }
        if record.verdict() == Verdict::Pass {
            setups.unseal();
        }
        tracing::info!(
            "sanitize run {}: {}{}; see {}",
            record.run.number,
            record.verdict(),
            if record.run.medium.simulated_faults { ", as a rehearsal" } else { "" },
            self.report_files(&record).json.display()
        );
        Ok(resting_state(&record))
    }

    pub fn report_files(&self, record: &Record) -> ReportFiles {
        self.neighbours.folder.report_files(record.run.number, record.verdict())
    }

    fn write_report(&self, record: &Record) -> Result<(), Error> {
        let id = &self.neighbours.identity;
        let module =
            Module { vendor: id.vendor.to_string(), product: id.product.to_string(), serial: id.serial.to_string() };
        Ok(self.neighbours.folder.save_report(&rmm_sanitize::Report::new(record, module))?)
    }
}
