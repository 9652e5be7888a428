//! Sanitizing as a job of the module: starting, resuming and concluding runs.
//!
//! The order of writes is what keeps the media closed across a crash, and a verdict honest:
//!
//! 1. The media is closed to hosts, and the new run is saved. Only then does the host get its reply.
//! 2. An "incomplete" report is written, so that even a power cut leaves one.
//! 3. The steps run, and save their progress.
//! 4. The report with the verdict is written, first into the station's chain, and then the dossier with that verdict.
//! 5. Only after a pass does the media open again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rmm_journal::Host;
use rmm_media::{Drive, DriveHealth};
use rmm_sanitize::{
    Action, Activity, FullReport, Halt, MapSource, MediumIdentity, Method, Module, Participant, Particulars,
    PowerCycle, Record, Request, Run, RunOwner, RunState, Step, Table, Verdict,
};

use super::arrival::Recovery;
use super::clearing::ClearRequest;
use super::history::{USED_MARKER, state_after_run};
use super::jobs::JobMedia;
use super::ownership::Ownership;
use super::unfinished::NOTE_FILE;
use super::{Layers, ModuleParts};
use crate::{ClearKind, Epoch, Error, Job, Media, Progress, Refusal, ReportFiles, ReportStage, State};

const MAY_BE_SWAPPED: &str =
    "it has lost the run's label after an error, and has no name of its own, so it may be another medium by now";
const WAITS_FOR_POWER_CYCLE: &str = "it waits for a power cycle; `rmm sanitize --power-cycle` goes on with it";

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
        self.media.save_dossier(&dossier).map_err(io::Error::other)?;
        // The run saves before it begins again, so this stops it before it erases another card.
        if dossier.is_on_unknown_medium() { Err(io::Error::other(MAY_BE_SWAPPED)) } else { Ok(()) }
    }

    fn progress(&mut self, activity: Activity) -> bool {
        let mut current = self.media.current.lock();
        current.activity = Some(activity);
        current.owner.set_progress(Progress::of(activity.work.done, activity.work.total));
        !current.owner.is_shut_down && current.owner.epoch() == self.epoch
    }
}

/// The medium on which a sanitize is about to be started, resumed or reviewed.
pub(super) struct TargetMedium {
    identity: MediumIdentity,
    pub layers: Layers,
    pub epoch: Epoch,
    /// The particulars of this run alone. They override those of [`Media::set_particulars`].
    particulars: Particulars,
    /// The host that asks for the run, or the default if none does.
    host: Host,
    asker: Asker,
}

/// Who has asked for a run to begin or to go on.
#[derive(Clone, Copy)]
pub(super) enum Asker {
    /// A user or a host, whom the particulars name if anything does.
    User,
    /// Nobody: the module resumes the run by itself.
    Nobody,
    /// The person who has accepted the last failed block, and is listed for that already.
    Reviewer,
}

impl TargetMedium {
    fn with_particulars(self, particulars: &Particulars) -> Self {
        Self { particulars: particulars.clone(), ..self }
    }

    /// For a run that goes on with no new request, and so keeps the particulars in its `dossier`.
    pub fn unrequested(self, dossier: &RunState, asker: Asker) -> Self {
        Self { asker, ..self.with_particulars(&dossier.annex.particulars) }
    }

    /// Whether this is the medium that `dossier`'s run is erasing, or `None` if that cannot be told.
    pub fn is_medium_of(&self, dossier: &RunState) -> Option<bool> {
        dossier.is_at_work_on(&*self.layers.connector, &self.identity)
    }

    /// Refuses a medium that has another user or has changed its size, since a run could prove nothing there. Call this
    /// before closing the media.
    pub fn check(&self) -> Result<(), Error> {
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

    /// Has the runs that are requested from now on pause for a power cycle. `done` is a cycle that the medium has just
    /// had, with which a run that waits goes on.
    #[doc(hidden)]
    pub fn ask_for_power_cycle(&self, done: Option<PowerCycle>) {
        let mut current = self.current.lock();
        current.asks_for_power_cycle = true;
        current.power_cycle = done;
    }

    fn is_rehearsal(&self) -> bool {
        self.is_overlay || self.options.has_fault_plan || self.has_faults.load(Relaxed)
    }

    /// Identifies the medium, if `check_access` passes. The caller holds `sanitize_lock`.
    pub(super) fn identify_target(
        &self,
        check_access: fn(&Ownership) -> Result<(), Refusal>,
    ) -> Result<TargetMedium, Error> {
        let (layers, epoch) = {
            let current = self.current.lock();
            check_access(&current.owner)?;
            (current.layers.clone(), current.owner.epoch())
        };
        let mut identity = MediumIdentity::of(&*layers.connector.medium()?)?;
        identity.description.simulated_faults = self.is_rehearsal();
        let particulars = Particulars::default();
        Ok(TargetMedium { identity, layers, epoch, particulars, host: Host::default(), asker: Asker::User })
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
        self.sanitize_from(request, particulars, epoch, &Host::default())
    }

    /// Like [`Self::sanitize_as`], and lists `host` as the one that has asked.
    #[doc(hidden)]
    pub fn sanitize_from(
        self: &Arc<Self>,
        request: Request,
        particulars: &Particulars,
        epoch: Epoch,
        host: &Host,
    ) -> Result<Job, Error> {
        let complete =
            |target: TargetMedium| TargetMedium { epoch, host: host.clone(), ..target.with_particulars(particulars) };
        Ok(self.request_sanitize(request, complete)?.job)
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

    pub(super) fn with_sanitize_lock<T>(self: &Arc<Self>, action: impl FnOnce() -> T) -> T {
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
        let asks_for_power_cycle = self.current.lock().asks_for_power_cycle;
        let can_resume = |old: &&RunState| {
            old.verdict() == Verdict::Incomplete
                && old.record.run.step != Step::Done
                && old.record.run.request == request
                && (asks_for_power_cycle || !old.waits_for_power_cycle())
        };
        if let Some(old) = previous.filter(can_resume) {
            tracing::info!("sanitize run {} goes on at step \"{}\"", old.record.run.number, old.record.run.step);
            let job = self.continue_run(old.clone(), target)?;
            return Ok(StartedSanitize { job, resumed: Some(old.record.run.clone()) });
        }
        if let Some(old) = history.dossier.as_ref().filter(|old| !is_for_this_medium(old)) {
            let number = old.record.run.number;
            tracing::warn!("nothing shows that this is the medium of run {number}, unused since, so a new run begins");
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
        let identity = target.identity.clone();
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
        dossier.note_head(&*target.layers.connector);
        if let Some(previous) = previous {
            dossier.remember_acceptances(previous);
        }
        Ok(StartedSanitize { job: self.save_and_spawn(dossier, target, Action::Began)?, resumed: None })
    }

    /// Resumes the run in `dossier`. The report gets the drive's current details, if the drive can be queried.
    pub(super) fn continue_run(self: &Arc<Self>, mut dossier: RunState, target: TargetMedium) -> Result<Job, Error> {
        let identity = target.identity.clone();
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
        self.save_and_spawn(dossier, target, Action::Resumed)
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
        if dossier.waits_for_power_cycle() {
            return Err(io::Error::other(WAITS_FOR_POWER_CYCLE).into());
        }
        let target = self.identify_target(Ownership::may_sanitize)?;
        // No user has asked to resume, so any doubt about the medium prevents it.
        if target.is_medium_of(dossier) != Some(true) {
            return Err(Error::OtherMedium);
        }
        let started = self.start_or_continue(target.unrequested(dossier, Asker::Nobody), dossier.record.run.request)?;
        Ok(Some(started.job))
    }

    /// Lists the person who has asked for the run on `target` to begin or to resume. A user who has a station also
    /// makes it the run's signer.
    fn note_asker(&self, dossier: &mut RunState, target: &TargetMedium, action: Action) {
        match target.asker {
            Asker::User => {
                let usual_operator = self.current.lock().next_annex.particulars.operator.clone();
                let name = target.particulars.operator.clone().or(usual_operator);
                dossier.note_participant(Participant::now(action, name, target.host.address()));
                if let Some(station) = self.parts.folder.station() {
                    dossier.signer = Some(station.as_signer());
                }
            }
            Asker::Nobody => dossier.note_participant(Participant::now(action, None, None)),
            Asker::Reviewer => {}
        }
    }

    fn apply_power_cycle(&self, dossier: &mut RunState) {
        let mut current = self.current.lock();
        if current.asks_for_power_cycle {
            dossier.ask_for_power_cycle();
        }
        if let Some(cycle) = current.power_cycle.take() {
            dossier.note_power_cycle(cycle);
        }
    }

    /// Saves the run on `target`, which begins or resumes as `action` says, and starts its job.
    fn save_and_spawn(
        self: &Arc<Self>,
        mut dossier: RunState,
        target: TargetMedium,
        action: Action,
    ) -> Result<Job, Error> {
        self.note_asker(&mut dossier, &target, action);
        self.apply_power_cycle(&mut dossier);
        let TargetMedium { epoch, particulars, host, .. } = target;
        // Hosts cannot read sealed media, so no note is made of files that they have not read.
        let host = if self.current.lock().owner.is_sealed() { Host::default() } else { host };
        let work = dossier.work();
        let annex = &mut dossier.annex;
        let next_annex = self.current.lock().next_annex.clone();
        annex.particulars.update(&next_annex.particulars);
        annex.particulars.update(&particulars);
        annex.drive_before_unhide = annex.drive_before_unhide.take().or(next_annex.drive_before_unhide);
        annex.note_time_origin(rmm_rtc::host_time_origin());
        annex.had_transcript |= self.journal().has_transcript();
        let ((), job_media) =
            self.begin_job(|owner| owner.begin_sanitize(epoch, Progress::of(work.done, work.total)))?;
        if action == Action::Began {
            // A host's write may have changed the medium's start before the media closed, or may still be under way.
            drop(self.gate.write());
            dossier.note_head_again(&*job_media.layers.connector, || self.epoch() == job_media.epoch);
        }
        if let Err(error) = self.save_dossier(&dossier) {
            self.end_job(None);
            return Err(error);
        }
        {
            let mut current = self.current.lock();
            current.owner.seal();
            current.activity = None;
            current.reason = None;
            current.job_failure = None;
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
        let was_waiting = dossier.waits_for_power_cycle();
        let drive_health = || -> Option<DriveHealth> { layers.connector.medium().ok()?.health() };
        let mut run_steps = || -> Result<(), Error> {
            setups.purge()?;
            folder.remove(USED_MARKER)?;
            folder.destroy(NOTE_FILE)?;
            self.destroy_directory_copy()?;
            dossier.annex.health_before = dossier.annex.health_before.take().or_else(drive_health);
            self.write_report(&dossier, ReportStage::Provisional)?;
            match rmm_sanitize::start_or_resume(&*layers.raw, &mut dossier, &mut RunReporter { media: self, epoch }) {
                Err(_) if self.epoch() != epoch => Err(Halt::Medium(io::Error::other("it was removed")).into()),
                Err(_) if dossier.is_on_unknown_medium() => Err(Halt::Medium(io::Error::other(MAY_BE_SWAPPED)).into()),
                Err(Halt::Stopped) if dossier.waits_for_power_cycle() => Ok(()),
                ended => Ok(ended?),
            }
        };
        let result = run_steps();
        // Redact again: aborted transfers and refused requests may have put file names in the journal since the start.
        self.redact_journal();
        // A run that has been waiting keeps the drive's count of power cycles from when it paused.
        if !was_waiting {
            dossier.annex.health_after = if result.is_ok() { drive_health() } else { None };
        }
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
        let stage = if dossier.waits_for_power_cycle() { ReportStage::Provisional } else { ReportStage::Final };
        self.write_report(dossier, stage)?;
        self.save_dossier(dossier)
    }

    /// The report files of the run that `record` is a part of.
    pub fn report_files(&self, record: &Record) -> ReportFiles {
        let history = self.history();
        let dossier = history.dossier.as_ref().filter(|it| it.record == *record);
        self.parts.folder.report_files(record.run.number, dossier.map_or(record.verdict(), RunState::verdict))
    }

    pub(super) fn write_report(&self, dossier: &RunState, stage: ReportStage) -> Result<(), Error> {
        let id = &self.parts.identity;
        let module =
            Module { vendor: id.vendor.to_string(), product: id.product.to_string(), serial: id.serial.to_string() };
        Ok(self.parts.folder.save_report(&FullReport::new(dossier, module), dossier.signer.as_ref(), stage)?)
    }
}
