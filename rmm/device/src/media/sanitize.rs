//! Sanitizing as a job of the module: starting, resuming and concluding runs.
//!
//! The order of writes is what keeps the media closed across a crash, and a verdict honest:
//!
//! 1. The media is closed to hosts, and the new run is saved. Only then does the host get its reply.
//! 2. An "incomplete" report is written, so that even a power cut leaves one.
//! 3. The steps run, and save their progress.
//! 4. The report with the verdict is written, and then the dossier that has that verdict.
//! 5. Only after a pass does the media open again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rmm_journal::Host;
use rmm_media::{BlockId, Drive, DriveHealth, salvage};
use rmm_sanitize::{
    Activity, Contents, EraseStatus, FullReport, Halt, MapSource, MediumIdentity, Method, Module, Particulars, Record,
    Request, Run, RunOwner, RunState, Step, Table, Verdict,
};

use super::arrival::Recovery;
use super::clearing::ClearRequest;
use super::history::{USED_MARKER, state_after_run};
use super::jobs::JobMedia;
use super::ownership::Ownership;
use super::unfinished::NOTE_FILE;
use super::{Layers, ModuleParts};
use crate::{ClearKind, Epoch, Error, Job, Media, Progress, Refusal, ReportFiles, State};

/// A sanitize that has begun.
#[doc(hidden)]
pub struct StartedSanitize {
    pub job: Job,
    /// The saved state of the run that is being resumed, or `None` for a new run.
    pub resumed: Option<Run>,
}

/// Connects a run to the state folder and to `.STATUS`.
struct RunReporter<'a> {
    media: &'a Media,
    epoch: Epoch,
}

impl RunOwner for RunReporter<'_> {
    fn save(&mut self, dossier: &RunState) -> io::Result<()> {
        let mut dossier = dossier.clone();
        dossier.record.run.medium.simulated_faults |= self.media.is_rehearsal();
        self.media.save_dossier(&dossier).map_err(io::Error::other)
    }

    fn progress(&mut self, activity: Activity) -> bool {
        let mut current = self.media.current.lock();
        current.activity = Some(activity);
        current.owner.set_progress(Progress::of(activity.work.done, activity.work.total));
        !current.owner.is_shut_down && current.owner.epoch() == self.epoch
    }
}

/// The medium on which a sanitize is about to be started, resumed or reviewed.
struct TargetMedium {
    identity: MediumIdentity,
    layers: Layers,
    epoch: Epoch,
    /// The particulars of this run alone. They override those of [`Media::set_particulars`].
    particulars: Particulars,
    /// The host that asks for the run, or the default if none does.
    host: Host,
}

impl TargetMedium {
    fn with_particulars(self, particulars: &Particulars) -> Self {
        Self { particulars: particulars.clone(), ..self }
    }

    /// Whether this is the medium that `dossier`'s run is erasing, or `None` if that cannot be told.
    fn is_medium_of(&self, dossier: &RunState) -> Option<bool> {
        dossier.is_at_work_on(&*self.layers.connector, &self.identity)
    }

    /// Refuses a medium that has another user or has changed its size, since a run could prove nothing there. Call this
    /// before closing the media.
    fn check(&self) -> Result<(), Error> {
        let raw = &self.layers.raw;
        let size = self.identity.description.size;
        let problem = match raw.condition()?.other_user {
            Some(user) => format!("it is {user}, which may write the old data back; detach that first"),
            None if size != raw.size() => {
                format!("its size has changed from {} to {size} bytes since it was opened", raw.size())
            }
            None => return Ok(()),
        };
        Err(Halt::Medium(io::Error::other(problem)).into())
    }
}

impl Media {
    /// The sanitize job's current activity, once the job has begun. Never waits.
    pub fn sanitize_activity(&self) -> Option<Activity> {
        self.current.lock().activity
    }

    /// The method of `.SANITIZE`.
    pub fn sanitize_method(&self) -> Method {
        self.sanitize_method
    }

    /// Sets the particulars for the reports of the runs that are requested from now on. A run that resumes
    /// automatically keeps its own particulars.
    pub fn set_particulars(&self, particulars: &Particulars) {
        self.current.lock().next_annex.particulars.update(particulars);
    }

    /// Records for the next report the drive's details from before its hidden areas were removed.
    pub fn note_unhidden(&self, before: Drive) {
        self.current.lock().next_annex.drive_before_unhide = Some(before);
    }

    fn is_rehearsal(&self) -> bool {
        self.is_overlay || self.options.has_fault_plan || self.has_faults.load(Relaxed)
    }

    /// Identifies the medium, if `check_access` passes. The caller holds `sanitize_lock`.
    fn identify_target(&self, check_access: fn(&Ownership) -> Result<(), Refusal>) -> Result<TargetMedium, Error> {
        let (layers, epoch) = {
            let current = self.current.lock();
            check_access(&current.owner)?;
            (current.layers.clone(), current.owner.epoch())
        };
        let mut identity = MediumIdentity::of(&*layers.connector.medium()?)?;
        identity.description.simulated_faults = self.is_rehearsal();
        Ok(TargetMedium { identity, layers, epoch, particulars: Particulars::default(), host: Host::default() })
    }

    /// Starts a sanitize run, or resumes an interrupted run with the same `request`. Returns once the run is saved, so
    /// that a restart would find it.
    pub fn sanitize(self: &Arc<Self>, request: Request) -> Result<Job, Error> {
        Ok(self.start_sanitize(request)?.job)
    }

    /// Like [`Self::sanitize`], and also says whether an earlier run is resumed.
    #[doc(hidden)]
    pub fn start_sanitize(self: &Arc<Self>, request: Request) -> Result<StartedSanitize, Error> {
        self.request_sanitize(request, |target| target)
    }

    /// Like [`Self::sanitize`], and notes the files that `host` erases unread.
    #[doc(hidden)]
    pub fn sanitize_for(self: &Arc<Self>, request: Request, host: &Host) -> Result<Job, Error> {
        Ok(self.request_sanitize(request, |target| TargetMedium { host: host.clone(), ..target })?.job)
    }

    /// Like [`Self::sanitize`], for the medium of `epoch` only, with `particulars` that no later run inherits.
    pub fn sanitize_as(
        self: &Arc<Self>,
        request: Request,
        particulars: &Particulars,
        epoch: Epoch,
    ) -> Result<Job, Error> {
        Ok(self.request_sanitize(request, |target| TargetMedium { epoch, ..target.with_particulars(particulars) })?.job)
    }

    /// Starts or resumes a run on the inserted medium, to which `complete` adds the details of the request.
    fn request_sanitize(
        self: &Arc<Self>,
        request: Request,
        complete: impl FnOnce(TargetMedium) -> TargetMedium,
    ) -> Result<StartedSanitize, Error> {
        let started = self.with_sanitize_lock(|| {
            self.start_or_continue(complete(self.identify_target(Ownership::may_sanitize)?), request)
        });
        self.report_request(ClearKind::Sanitize, started.as_ref().ok().map(|it| &it.job));
        started
    }

    fn with_sanitize_lock<T>(self: &Arc<Self>, action: impl FnOnce() -> T) -> T {
        let sanitize_lock = self.sanitize_lock.lock();
        let result = action();
        drop(sanitize_lock);
        // If a cartridge was reinserted during a run that could not be saved, its recovery is still due.
        self.recover_if_due(Recovery::Full);
        result
    }

    fn start_or_continue(self: &Arc<Self>, target: TargetMedium, request: Request) -> Result<StartedSanitize, Error> {
        if self.block_size().blocks_in(target.layers.raw.size()) < 3 {
            return Err(rmm_volume::Error::TooSmall.into());
        }
        target.check()?;
        let history = self.history();
        let is_for_this_medium =
            |old: &&RunState| old.verdict() == Verdict::Pass || target.is_medium_of(old) != Some(false);
        let previous = history.dossier.as_ref().filter(is_for_this_medium);
        let can_resume = |old: &&RunState| {
            old.verdict() == Verdict::Incomplete
                && old.record.run.step != Step::Done
                && old.record.run.request == request
        };
        if let Some(old) = previous.filter(can_resume) {
            tracing::info!("sanitize run {} goes on at step \"{}\"", old.record.run.number, old.record.run.step);
            let job = self.continue_run(old.clone(), target)?;
            return Ok(StartedSanitize { job, resumed: Some(old.record.run.clone()) });
        }
        // A run that has left neither traces nor its label here was on another medium, and so are its bad blocks.
        let table = match (previous, history.source) {
            (Some(previous), _) => previous.lasting_table(),
            (None, MapSource::Label) => {
                history.dossier.as_ref().map_or_else(|| history.table.clone(), RunState::lasting_table)
            }
            (None, _) => Table::default(),
        };
        let geometry = if table.is_empty() { self.geometry() } else { history.geometry };
        let number = history.runs.saturating_add(1);
        let TargetMedium { identity, epoch, layers, particulars, host } = target;
        let previous = previous.filter(|it| it.medium().is_same(&identity) && it.record.geometry == geometry);
        let mut dossier = RunState::begin(number, request, identity, geometry, self.block_size(), &table);
        if let Some(earlier) = &history.dossier {
            dossier.remember_faults(earlier);
        }
        if let Some(label) = &history.label {
            dossier.remember_label(label);
        }
        let saved = self.current.lock().saved.clone();
        if let Some(earlier) = saved {
            dossier.remember_size(&earlier);
            if let Some(label) = &history.label {
                dossier.remember_shared_cells(&earlier, label);
            }
        }
        dossier.note_head(&*layers.connector);
        if let Some(previous) = previous {
            dossier.remember_acceptances(previous);
        }
        Ok(StartedSanitize { job: self.save_and_spawn(dossier, epoch, &particulars, host)?, resumed: None })
    }

    /// Resumes the run in `dossier`. The report gets the drive's current details, if the drive can be queried.
    fn continue_run(self: &Arc<Self>, mut dossier: RunState, target: TargetMedium) -> Result<Job, Error> {
        let TargetMedium { identity, epoch, particulars, host, .. } = target;
        dossier.record.run.resume(identity.description.simulated_faults);
        dossier.record.run.medium.hidden_area = identity.description.hidden_area;
        match (&mut dossier.annex.drive, identity.drive) {
            (Some(saved), Some(current)) => {
                saved.hpa = current.hpa;
                saved.dco = current.dco;
                saved.unallocated = current.unallocated;
                saved.other_namespaces = current.other_namespaces;
            }
            (saved, current) => *saved = current,
        }
        self.save_and_spawn(dossier, epoch, &particulars, host)
    }

    /// Resumes an interrupted sanitize run, if there is one for this medium.
    pub fn resume_sanitize(self: &Arc<Self>) -> Result<Option<Job>, Error> {
        self.with_sanitize_lock(|| self.resume_interrupted_run())
    }

    fn resume_interrupted_run(self: &Arc<Self>) -> Result<Option<Job>, Error> {
        let history = self.history();
        let dossier = match &history.dossier {
            Some(dossier) if dossier.verdict() == Verdict::Incomplete => dossier,
            None if history.unfinished.is_some() => {
                let why = "its run is not in this state folder, or its label is damaged; a new sanitize opens it";
                return Err(io::Error::other(why).into());
            }
            _ => return Ok(None),
        };
        let target = self.identify_target(Ownership::may_sanitize)?;
        // No user has asked to resume, so any doubt about the medium prevents it.
        if target.is_medium_of(dossier) != Some(true) {
            return Err(Error::OtherMedium);
        }
        let started =
            self.start_or_continue(target.with_particulars(&dossier.annex.particulars), dossier.record.run.request)?;
        Ok(Some(started.job))
    }

    /// `.BBSECURE`: takes a block off the failed-erase table. After the last failed block, the run resumes.
    pub fn accept_block(self: &Arc<Self>, block: BlockId) -> Result<(), Error> {
        self.with_sanitize_lock(|| self.accept_failed_block(block))
    }

    fn accept_failed_block(self: &Arc<Self>, block: BlockId) -> Result<(), Error> {
        let target = self.identify_target(Ownership::may_review)?;
        let mut dossier = self.history().dossier.clone().ok_or(Refusal::NotSanitized)?;
        if target.is_medium_of(&dossier) == Some(false) {
            return Err(Error::OtherMedium);
        }
        if let Some(obstacle) = dossier.annex.obstacles.first() {
            return Err(io::Error::other(format!("no acceptance can make this run pass. {obstacle}")).into());
        }
        target.check()?;
        // A run of format 1 has not noted what its failed blocks held.
        if dossier.contents(block).is_none() && dossier.record.table.standing(block) == Some(EraseStatus::Failed) {
            let span = dossier.record.geometry.span(block, self.raw_size);
            let (bytes, _) = salvage(&*target.layers.raw, span);
            dossier.show(block, Contents::of(&bytes));
        }
        if !dossier.record.accept(block) {
            return Err(Error::NoSuchBlock);
        }
        tracing::warn!("block {block} is accepted as secure by hand, though it could not be erased");
        if dossier.verdict() != Verdict::Fail {
            let target = target.with_particulars(&dossier.annex.particulars);
            self.continue_run(dossier, target)?;
            return Ok(());
        }
        self.save_dossier(&dossier)?;
        self.current.lock().owner.set_result(state_after_run(&dossier));
        self.write_report(&dossier)
    }

    /// Notes that an operator has been shown these `bytes` as the contents of `block`. If the block has failed, a later
    /// acceptance applies to those contents. The caller holds `sanitize_lock`.
    pub(super) fn note_shown(&self, block: BlockId, bytes: &[u8]) -> Result<(), Error> {
        let history = self.history();
        let is_under_review =
            history.table.standing(block) == Some(EraseStatus::Failed) && self.parts.folder.is_writable();
        if !is_under_review {
            return Ok(());
        }
        let Some(mut dossier) = history.dossier.clone() else { return Ok(()) };
        if dossier.show(block, Contents::of(bytes)) { self.save_dossier(&dossier) } else { Ok(()) }
    }

    /// Saves the run and starts its job. `epoch` is that of the medium which `dossier` describes.
    fn save_and_spawn(
        self: &Arc<Self>,
        mut dossier: RunState,
        epoch: Epoch,
        particulars: &Particulars,
        host: Host,
    ) -> Result<Job, Error> {
        // Hosts cannot read sealed media, so no note is made of files that they have not read.
        let host = if self.current.lock().owner.is_sealed() { Host::default() } else { host };
        let work = dossier.work();
        let annex = &mut dossier.annex;
        let next_annex = self.current.lock().next_annex.clone();
        annex.particulars.update(&next_annex.particulars);
        annex.particulars.update(particulars);
        annex.drive_before_unhide = annex.drive_before_unhide.take().or(next_annex.drive_before_unhide);
        annex.clock_was_unset |= !rmm_rtc::is_host_time_known();
        annex.had_transcript |= self.journal().has_transcript();
        let ((), job_media) =
            self.begin_job(|owner| owner.begin_sanitize(epoch, Progress::of(work.done, work.total)))?;
        if let Err(error) = self.save_dossier(&dossier) {
            self.end_job(None);
            return Err(error);
        }
        {
            let mut current = self.current.lock();
            current.owner.seal();
            current.activity = None;
            current.reason = None;
        }
        self.parts.setups.seal();
        self.redact_journal();
        let request = ClearRequest { kind: ClearKind::Sanitize, name: "sanitize", host, keep: None };
        self.spawn_clear(request, job_media, |media, job_media| media.run_sanitize(dossier, job_media))
    }

    fn redact_journal(&self) {
        self.journal().redact();
        if self.is_overlay {
            self.journal()
                .warn("this sanitize is a rehearsal: it overwrites an overlay, and the files keep their data");
        }
    }

    fn run_sanitize(&self, mut dossier: RunState, JobMedia { layers, epoch }: JobMedia) -> Result<State, Error> {
        let ModuleParts { folder, setups, .. } = &self.parts;
        let _claim = self.take_exclusive_use();
        let drive_health = || -> Option<DriveHealth> { layers.connector.medium().ok()?.health() };
        let mut run_steps = || -> Result<(), Error> {
            setups.purge()?;
            folder.remove(USED_MARKER)?;
            folder.destroy(NOTE_FILE)?;
            self.destroy_directory_copy()?;
            dossier.annex.health_before = dossier.annex.health_before.take().or_else(drive_health);
            self.write_report(&dossier)?;
            match rmm_sanitize::start_or_resume(&*layers.raw, &mut dossier, &mut RunReporter { media: self, epoch }) {
                Err(_) if self.epoch() != epoch => Err(Halt::Medium(io::Error::other("it was removed")).into()),
                ended => Ok(ended?),
            }
        };
        let result = run_steps();
        // Redact again: aborted transfers and refused requests may have put file names in the journal since the start.
        self.redact_journal();
        dossier.annex.health_after = if result.is_ok() { drive_health() } else { None };
        let run = &mut dossier.record.run;
        run.is_active = false;
        run.medium.simulated_faults |= self.is_rehearsal();
        if let Err(error) = &result {
            run.interrupt(error.to_string());
        }
        let save_result = self.save_outcome(&dossier);
        result?;
        save_result?;
        {
            let layers = &mut self.current.lock().layers;
            layers.mapped = dossier.record.mapped(layers.raw.clone());
        }
        if dossier.verdict() == Verdict::Pass {
            setups.unseal();
        }
        let run = &dossier.record.run;
        tracing::info!(
            "sanitize run {}: {}{}; see {}",
            run.number,
            dossier.verdict(),
            if run.medium.simulated_faults { ", as a rehearsal" } else { "" },
            folder.report_files(run.number, dossier.verdict()).json.display()
        );
        Ok(state_after_run(&dossier))
    }

    /// Writes the report with the run's verdict, and only then the dossier that has that verdict.
    fn save_outcome(&self, dossier: &RunState) -> Result<(), Error> {
        self.write_report(dossier)?;
        self.save_dossier(dossier)
    }

    /// The report files of the run that `record` is a part of.
    pub fn report_files(&self, record: &Record) -> ReportFiles {
        let history = self.history();
        let dossier = history.dossier.as_ref().filter(|it| it.record == *record);
        self.parts.folder.report_files(record.run.number, dossier.map_or(record.verdict(), RunState::verdict))
    }

    fn write_report(&self, dossier: &RunState) -> Result<(), Error> {
        let id = &self.parts.identity;
        let module =
            Module { vendor: id.vendor.to_string(), product: id.product.to_string(), serial: id.serial.to_string() };
        Ok(self.parts.folder.save_report(&FullReport::new(dossier, module))?)
    }
}
