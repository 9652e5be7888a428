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

use parking_lot::Mutex;
use rmm_media::{BlockId, Description};
use rmm_sanitize::{Method, Module, Record, Request, RunOwner, Step, Verdict, Work};

use crate::{Device, Error, Job, Progress, Refusal, ReportFiles, State};

/// In the state folder from the first write after a pass, until the next run.
pub(crate) const USED_MARKER: &str = "used.json";

pub(crate) struct Sanitizing {
    /// As it was last saved.
    record: Mutex<Option<Arc<Record>>>,
    work: Mutex<Option<Work>>,
    /// Held while a command reads the record and acts on it.
    pub deciding: Mutex<()>,
}

impl Sanitizing {
    pub fn new(record: Option<Record>) -> Self {
        Self { record: Mutex::new(record.map(Arc::new)), work: Mutex::default(), deciding: Mutex::default() }
    }
}

/// Connects a run to the state folder and to `.STATUS`.
struct Keeper<'a>(&'a Device);

impl RunOwner for Keeper<'_> {
    fn save(&mut self, record: &Record) -> io::Result<()> {
        let mut record = record.clone();
        record.run.medium.simulated_faults |= self.0.has_simulated_faults();
        self.0.save_record(&record).map_err(io::Error::other)
    }

    fn progress(&mut self, work: Work) -> bool {
        *self.0.sanitizing.work.lock() = Some(work);
        let mut condition = self.0.condition.lock();
        condition.advance(Progress::of(work.done, work.total));
        !condition.is_shut_down
    }
}

/// The state that a run with no work under way leaves the module in.
pub(crate) fn resting_state(record: &Record) -> State {
    match record.verdict() {
        Verdict::Pass => State::SanitizePassed,
        Verdict::Fail => State::SanitizeFailed { blocks: record.failed().count() },
        Verdict::Incomplete => State::Fail,
    }
}

impl Device {
    /// The bad-block table and the latest run. Never waits.
    pub fn sanitize_record(&self) -> Option<Arc<Record>> {
        self.sanitizing.record.lock().clone()
    }

    /// How far the job has come, once it has begun. Never waits.
    pub fn sanitize_work(&self) -> Option<Work> {
        *self.sanitizing.work.lock()
    }

    /// The method of `.SANITIZE`.
    pub fn sanitize_method(&self) -> Method {
        self.sanitize_method
    }

    /// Call before a write.
    pub(crate) fn note_write(&self) {
        let is_first = self.condition.lock().note_write();
        if is_first && let Err(error) = self.state.mark(USED_MARKER) {
            tracing::warn!(
                "after a restart the last sanitize may show as passed, though the media has been written: {error}"
            );
        }
    }

    fn save_record(&self, record: &Record) -> Result<(), Error> {
        self.state.save_record(record)?;
        *self.sanitizing.record.lock() = Some(Arc::new(record.clone()));
        Ok(())
    }

    /// Starts a run, or goes on with one for the same `request` that was cut off. Returns once a
    /// restart would find it.
    pub fn sanitize(self: &Arc<Self>, request: Request) -> Result<Job, Error> {
        let _deciding = self.sanitizing.deciding.lock();
        self.condition.lock().may_sanitize()?;
        let medium = Description { simulated_faults: self.has_simulated_faults(), ..(self.cartridge.describe)()? };
        let previous = self.sanitize_record();
        if self.cartridge.block_size.blocks_in(self.mapped().size()) < 3 {
            return Err(rmm_volume::Error::TooSmall.into());
        }
        let can_resume = |old: &&Record| {
            old.verdict() == Verdict::Incomplete
                && old.run.step != Step::Done
                && old.run.request == request
                && self.is_medium_of(old, &medium) != Some(false)
        };
        let record = match previous.as_deref().filter(can_resume) {
            Some(old) => {
                let mut record = old.clone();
                record.run.resume(medium.simulated_faults);
                tracing::info!("sanitize run {} goes on at step \"{}\"", record.run.number, record.run.step);
                record
            }
            None => Record::begin(previous.as_deref(), request, medium, self.geometry(), self.block_size()),
        };
        self.launch(record)
    }

    /// Goes on with a run that the last process did not finish, if there is one for this medium.
    pub fn resume_sanitize(self: &Arc<Self>) -> Result<Option<Job>, Error> {
        let Some(record) = self.sanitize_record().filter(|record| record.verdict() == Verdict::Incomplete) else {
            return Ok(None);
        };
        // Nobody has asked for this, so a doubt is enough to stop it.
        if self.is_medium_of(&record, &(self.cartridge.describe)()?) != Some(true) {
            return Err(Error::OtherMedium);
        }
        self.sanitize(record.run.request).map(Some)
    }

    /// `None` if it cannot be told. Only an image is known by its identity alone.
    fn is_medium_of(&self, record: &Record, medium: &Description) -> Option<bool> {
        match record.run.medium.is_same_medium(medium) {
            true if medium.file_id.is_none() => record.has_left_traces_on(&*self.cartridge.storage),
            is_same => Some(is_same),
        }
    }

    /// For a start, or media that has come back, where nobody waits for the result.
    pub fn resume_sanitize_or_log(self: &Arc<Self>) {
        if let Err(error) = self.resume_sanitize() {
            tracing::error!("the media stays closed, since its sanitize cannot go on: {error}");
        }
    }

    /// `.BBSECURE`: takes a block off the failed-erase table. After the last one, the run goes on.
    pub fn accept_block(self: &Arc<Self>, block: BlockId) -> Result<(), Error> {
        let _deciding = self.sanitizing.deciding.lock();
        self.condition.lock().may_review()?;
        let mut record = Record::clone(&*self.sanitize_record().ok_or(Refusal::NotSanitized)?);
        if self.is_medium_of(&record, &(self.cartridge.describe)()?) == Some(false) {
            return Err(Error::OtherMedium);
        }
        if !record.accept(block) {
            return Err(Error::NoSuchBlock);
        }
        tracing::warn!("block {block} is accepted as secure by hand, though it could not be erased");
        if record.verdict() != Verdict::Fail {
            record.run.resume(self.has_simulated_faults());
            return self.launch(record).map(drop);
        }
        self.save_record(&record)?;
        self.condition.lock().state = resting_state(&record);
        self.write_report(&record)
    }

    fn launch(self: &Arc<Self>, record: Record) -> Result<Job, Error> {
        let work = Work::of(&record.run);
        let before = self.condition.lock().begin_sanitize(Progress::of(work.done, work.total))?;
        if let Err(error) = self.save_record(&record) {
            self.condition.lock().cancel_sanitize(before);
            return Err(error);
        }
        *self.tmats.lock() = None;
        self.spawn("sanitize", crate::Health::OPERATIONAL_FAILURE, move |device| device.run_sanitize(record))
    }

    fn run_sanitize(&self, mut record: Record) -> Result<State, Error> {
        let _alone = self.writing.write();
        let _claim = self.claims.write(0..u64::MAX);
        self.directory.forget();
        let result = self.purge_setups().and_then(|()| {
            self.state.remove(USED_MARKER)?;
            self.write_report(&record)?;
            Ok(rmm_sanitize::advance(&*self.cartridge.storage, &mut record, &mut Keeper(self))?)
        });
        record.run.is_active = false;
        record.run.medium.simulated_faults |= self.has_simulated_faults();
        if let Err(error) = &result {
            record.run.interrupt(error.to_string());
        }
        let concluded = self.write_report(&record).and_then(|()| self.save_record(&record));
        result.and(concluded)?;
        *self.mapped.lock() = record.mapped(self.cartridge.storage.clone());
        tracing::info!(
            "sanitize run {}: {}; see {}",
            record.run.number,
            record.verdict(),
            self.report_files(&record).json.display()
        );
        Ok(resting_state(&record))
    }

    pub fn report_files(&self, record: &Record) -> ReportFiles {
        self.state.report_files(record.run.number, record.verdict())
    }

    fn write_report(&self, record: &Record) -> Result<(), Error> {
        let id = self.identity();
        let module =
            Module { vendor: id.vendor.to_string(), product: id.product.to_string(), serial: id.serial.to_string() };
        Ok(self.state.save_report(&rmm_sanitize::Report::new(record, module))?)
    }
}
