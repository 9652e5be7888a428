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

use rmm_media::{BlockId, Drive, DriveHealth, salvage};
use rmm_sanitize::{
    Activity, Contents, Dossier, FullReport, Halt, MediumIdentity, Method, Module, Particulars, Record, Request,
    RunOwner, Source, Standing, Step, Table, Verdict,
};

use super::arrival::Recovery;
use super::history::{USED_MARKER, resting_state};
use super::jobs::Granted;
use super::ownership::Ownership;
use super::unfinished::NOTE_FILE;
use super::{Layers, Neighbours};
use crate::{Epoch, Error, Health, Job, Media, Progress, Refusal, ReportFiles, State};

/// Connects a run to the state folder and to `.STATUS`.
struct RunReporter<'a> {
    media: &'a Media,
    epoch: Epoch,
}

impl RunOwner for RunReporter<'_> {
    fn save(&mut self, dossier: &Dossier) -> io::Result<()> {
        let mut dossier = dossier.clone();
        dossier.record.run.medium.simulated_faults |= self.media.is_rehearsal();
        self.media.save_dossier(&dossier).map_err(io::Error::other)
    }

    fn progress(&mut self, now: Activity) -> bool {
        let mut current = self.media.current.lock();
        current.activity = Some(now);
        current.owner.advance(Progress::of(now.work.done, now.work.total));
        !current.owner.is_shut_down && current.owner.epoch() == self.epoch
    }
}

/// The medium that a decision is about.
struct Subject {
    identity: MediumIdentity,
    layers: Layers,
    epoch: Epoch,
    /// What is said of this run alone. It wins over [`Media::set_particulars`].
    particulars: Particulars,
}

impl Subject {
    fn with(self, particulars: &Particulars) -> Self {
        Self { particulars: particulars.clone(), ..self }
    }

    /// `None` if it cannot be told.
    fn is_medium_of(&self, dossier: &Dossier) -> Option<bool> {
        dossier.is_at_work_on(&*self.layers.connector, &self.identity)
    }

    /// Refuses a medium that a run could not prove anything of, before that is closed.
    fn check(&self) -> Result<(), Error> {
        let raw = &self.layers.raw;
        let size = self.identity.description.size;
        let complaint = match raw.condition()?.other_user {
            Some(user) => format!("it is {user}, which may write the old data back; detach that first"),
            None if size != raw.size() => {
                format!("its size has changed from {} to {size} bytes since it was opened", raw.size())
            }
            None => return Ok(()),
        };
        Err(Halt::Medium(io::Error::other(complaint)).into())
    }
}

impl Media {
    /// What the job is doing, once it has begun. Never waits.
    pub fn sanitize_activity(&self) -> Option<Activity> {
        self.current.lock().activity
    }

    /// The method of `.SANITIZE`.
    pub fn sanitize_method(&self) -> Method {
        self.sanitize_method
    }

    /// For the reports of the runs that are asked for from now on. One that goes on by itself keeps what it has.
    pub fn set_particulars(&self, particulars: &Particulars) {
        self.current.lock().preface.particulars.update(particulars);
    }

    /// Tells the next report what the drive was like before its hidden areas were removed.
    pub fn note_unhidden(&self, before: Drive) {
        self.current.lock().preface.drive_before_unhide = Some(before);
    }

    fn is_rehearsal(&self) -> bool {
        self.is_overlay || self.options.has_fault_plan || self.has_faults.load(Relaxed)
    }

    /// Identifies the medium, if `may` allows the decision. The caller holds `deciding`.
    fn subject(&self, may: fn(&Ownership) -> Result<(), Refusal>) -> Result<Subject, Error> {
        let (layers, epoch) = {
            let current = self.current.lock();
            may(&current.owner)?;
            (current.layers.clone(), current.owner.epoch())
        };
        let mut identity = MediumIdentity::of(&*layers.connector.medium()?)?;
        identity.description.simulated_faults = self.is_rehearsal();
        Ok(Subject { identity, layers, epoch, particulars: Particulars::default() })
    }

    /// Starts a run, or goes on with one for the same `request` that was cut off. Returns once a
    /// restart would find it.
    pub fn sanitize(self: &Arc<Self>, request: Request) -> Result<Job, Error> {
        self.decide(|| self.run_on(self.subject(Ownership::may_sanitize)?, request))
    }

    /// The same for the medium of `epoch` only, with `particulars` that no later run inherits.
    pub fn sanitize_as(
        self: &Arc<Self>,
        request: Request,
        particulars: &Particulars,
        epoch: Epoch,
    ) -> Result<Job, Error> {
        self.decide(|| {
            self.run_on(Subject { epoch, ..self.subject(Ownership::may_sanitize)?.with(particulars) }, request)
        })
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
        if self.block_size().blocks_in(subject.layers.raw.size()) < 3 {
            return Err(rmm_volume::Error::TooSmall.into());
        }
        subject.check()?;
        let history = self.history();
        let is_ours = |old: &&Dossier| old.verdict() == Verdict::Pass || subject.is_medium_of(old) != Some(false);
        let previous = history.dossier.as_ref().filter(is_ours);
        let can_resume = |old: &&Dossier| {
            old.verdict() == Verdict::Incomplete
                && old.record.run.step != Step::Done
                && old.record.run.request == request
        };
        if let Some(old) = previous.filter(can_resume) {
            tracing::info!("sanitize run {} goes on at step \"{}\"", old.record.run.number, old.record.run.step);
            return self.go_on(old.clone(), subject);
        }
        // A run that has left neither traces nor its label here was on another medium, and so are its bad blocks.
        let table = match (previous, history.source) {
            (Some(previous), _) => previous.lasting_table(),
            (None, Source::Label) => {
                history.dossier.as_ref().map_or_else(|| history.table.clone(), Dossier::lasting_table)
            }
            (None, _) => Table::default(),
        };
        let geometry = if table.is_empty() { self.geometry() } else { history.geometry };
        let number = history.runs.saturating_add(1);
        let Subject { identity, epoch, layers, particulars } = subject;
        let previous = previous.filter(|it| it.medium().is_same(&identity) && it.record.geometry == geometry);
        let mut dossier = Dossier::begin(number, request, identity, geometry, self.block_size(), &table);
        for earlier in history.dossier.iter() {
            dossier.remember_faults(earlier);
        }
        for label in history.label.iter() {
            dossier.remember_label(label);
        }
        let saved = self.current.lock().saved.clone();
        if let Some(earlier) = saved {
            dossier.remember_size(&earlier);
            for label in history.label.iter() {
                dossier.remember_shared_cells(&earlier, label);
            }
        }
        dossier.note_head(&*layers.connector);
        for previous in previous {
            dossier.remember_acceptances(previous);
        }
        self.launch(dossier, epoch, &particulars)
    }

    /// The report says of the drive what it says now, where that can be asked.
    fn go_on(self: &Arc<Self>, mut dossier: Dossier, subject: Subject) -> Result<Job, Error> {
        let Subject { identity, epoch, particulars, .. } = subject;
        dossier.record.run.resume(identity.description.simulated_faults);
        dossier.record.run.medium.hidden_area = identity.description.hidden_area;
        match (&mut dossier.annex.drive, identity.drive) {
            (Some(then), Some(now)) => {
                (then.hpa, then.dco, then.unallocated, then.other_namespaces) =
                    (now.hpa, now.dco, now.unallocated, now.other_namespaces)
            }
            (then, now) => *then = now,
        }
        self.launch(dossier, epoch, &particulars)
    }

    /// Goes on with a run that was cut off, if there is one for this medium.
    pub fn resume_sanitize(self: &Arc<Self>) -> Result<Option<Job>, Error> {
        self.decide(|| self.resume())
    }

    fn resume(self: &Arc<Self>) -> Result<Option<Job>, Error> {
        let history = self.history();
        let dossier = match &history.dossier {
            Some(dossier) if dossier.verdict() == Verdict::Incomplete => dossier,
            None if history.unfinished.is_some() => {
                let why = "its run is not in this state folder, or its label is damaged; a new sanitize opens it";
                return Err(io::Error::other(why).into());
            }
            _ => return Ok(None),
        };
        let subject = self.subject(Ownership::may_sanitize)?;
        // Nobody has asked for this, so a doubt is enough to stop it.
        if subject.is_medium_of(dossier) != Some(true) {
            return Err(Error::OtherMedium);
        }
        self.run_on(subject.with(&dossier.annex.particulars), dossier.record.run.request).map(Some)
    }

    /// `.BBSECURE`: takes a block off the failed-erase table. After the last one, the run goes on.
    pub fn accept_block(self: &Arc<Self>, block: BlockId) -> Result<(), Error> {
        self.decide(|| self.accept(block))
    }

    fn accept(self: &Arc<Self>, block: BlockId) -> Result<(), Error> {
        let subject = self.subject(Ownership::may_review)?;
        let mut dossier = self.history().dossier.clone().ok_or(Refusal::NotSanitized)?;
        if subject.is_medium_of(&dossier) == Some(false) {
            return Err(Error::OtherMedium);
        }
        if let Some(obstacle) = dossier.annex.obstacles.first() {
            return Err(io::Error::other(format!("no acceptance can make this run pass. {obstacle}")).into());
        }
        subject.check()?;
        // A run of format 1 has not noted what its failed blocks held.
        if dossier.contents(block).is_none() && dossier.record.table.standing(block) == Some(Standing::Failed) {
            let span = dossier.record.geometry.span(block, self.raw_size);
            let (bytes, _) = salvage(&*subject.layers.raw, span);
            dossier.show(block, Contents::of(&bytes));
        }
        if !dossier.record.accept(block) {
            return Err(Error::NoSuchBlock);
        }
        tracing::warn!("block {block} is accepted as secure by hand, though it could not be erased");
        if dossier.verdict() != Verdict::Fail {
            let subject = subject.with(&dossier.annex.particulars);
            return self.go_on(dossier, subject).map(drop);
        }
        self.save_dossier(&dossier)?;
        self.current.lock().owner.set_result(resting_state(&dossier));
        self.write_report(&dossier)
    }

    /// An operator has been shown that `block` holds these `bytes`. If it has failed, an acceptance is of those.
    /// The caller holds `deciding`.
    pub(super) fn note_shown(&self, block: BlockId, bytes: &[u8]) -> Result<(), Error> {
        let history = self.history();
        let is_open = history.table.standing(block) == Some(Standing::Failed) && self.neighbours.folder.is_writable();
        let Some(mut dossier) = history.dossier.as_ref().filter(|_| is_open).cloned() else { return Ok(()) };
        if dossier.show(block, Contents::of(bytes)) { self.save_dossier(&dossier) } else { Ok(()) }
    }

    /// `epoch` is that of the medium which `dossier` describes.
    fn launch(self: &Arc<Self>, mut dossier: Dossier, epoch: Epoch, particulars: &Particulars) -> Result<Job, Error> {
        let work = dossier.work();
        let annex = &mut dossier.annex;
        let preface = self.current.lock().preface.clone();
        annex.particulars.update(&preface.particulars);
        annex.particulars.update(particulars);
        annex.drive_before_unhide = annex.drive_before_unhide.take().or(preface.drive_before_unhide);
        annex.clock_was_unset |= !rmm_rtc::is_host_time_known();
        annex.had_transcript |= self.journal().has_transcript();
        let ((), granted) = self.begin_job(|owner| owner.begin_sanitize(epoch, Progress::of(work.done, work.total)))?;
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
        self.neighbours.setups.seal();
        self.redact_journal();
        self.spawn("sanitize", Health::OPERATIONAL_FAILURE, granted, |media, granted| media.run(dossier, granted))
    }

    fn redact_journal(&self) {
        self.journal().redact();
        if self.is_overlay {
            self.journal()
                .warn("this sanitize is a rehearsal: it overwrites an overlay, and the files keep their data");
        }
    }

    fn run(&self, mut dossier: Dossier, Granted { layers, epoch }: Granted) -> Result<State, Error> {
        let Neighbours { folder, setups, .. } = &self.neighbours;
        let _claim = self.take_over();
        let health = || -> Option<DriveHealth> { layers.connector.medium().ok()?.health() };
        let result = setups.purge().and_then(|()| {
            folder.remove(USED_MARKER)?;
            folder.destroy(NOTE_FILE)?;
            self.forget_saved_directory()?;
            dossier.annex.health_before = dossier.annex.health_before.take().or_else(health);
            self.write_report(&dossier)?;
            match rmm_sanitize::carry_on(&*layers.raw, &mut dossier, &mut RunReporter { media: self, epoch }) {
                Err(_) if self.epoch() != epoch => Err(Halt::Medium(io::Error::other("it was removed")).into()),
                ended => Ok(ended?),
            }
        });
        // Transfers that the run has cut off, and hosts that have tried since, have named files again.
        self.redact_journal();
        dossier.annex.health_after = result.is_ok().then(health).flatten();
        let run = &mut dossier.record.run;
        run.is_active = false;
        run.medium.simulated_faults |= self.is_rehearsal();
        if let Err(error) = &result {
            run.interrupt(error.to_string());
        }
        let concluded = self.write_report(&dossier).and_then(|()| self.save_dossier(&dossier));
        result.and(concluded)?;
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
        Ok(resting_state(&dossier))
    }

    /// Those of the run that `record` is a part of.
    pub fn report_files(&self, record: &Record) -> ReportFiles {
        let history = self.history();
        let dossier = history.dossier.as_ref().filter(|it| it.record == *record);
        self.neighbours.folder.report_files(record.run.number, dossier.map_or(record.verdict(), Dossier::verdict))
    }

    fn write_report(&self, dossier: &Dossier) -> Result<(), Error> {
        let id = &self.neighbours.identity;
        let module =
            Module { vendor: id.vendor.to_string(), product: id.product.to_string(), serial: id.serial.to_string() };
        Ok(self.neighbours.folder.save_report(&FullReport::new(dossier, module))?)
    }
}
