//! Sanitizes the media that one command names, from creating a module for each medium to writing the reports.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use rmm_cartridge::OpenedMedium;
use rmm_device::{Device, Station};
use rmm_jobs::Progress;
use rmm_sanitize::{FullReport, PowerCycle, RunState};

use super::runs::Ending;
use super::subject::numbered_name;
use super::{
    BatchOutcome, MediumOutcome, Options, Outcome, RunProgress, RunReport, Subject, earlier_pass, pause, runs,
};
use crate::filing::{self, Destination};
use crate::power_cycle::AskForCycle;
use crate::signed;

/// Makes the module that will sanitize a medium.
pub(super) type MakeDevice<'a> = &'a dyn Fn(&OpenedMedium) -> anyhow::Result<Device>;

/// Media that are ready to be sanitized, and that nothing has written to yet.
pub struct Batch<'a> {
    options: &'a Options,
    make_device: MakeDevice<'a>,
    /// The station that signs the reports. If `None`, there is only one medium, and its module signs.
    station: Option<Station>,
    tasks: Vec<MediumTask>,
}

/// Media that the user has confirmed.
pub struct ConfirmedBatch<'a>(Batch<'a>);

/// A medium and the module that sanitizes it.
pub(super) struct MediumTask {
    /// The medium's place among those that the user has named.
    pub index: usize,
    pub subject: Subject,
    pub device: Device,
    /// Where the medium's reports are copied to.
    pub copies: Option<Arc<Destination>>,
    /// The power cycle that the medium has just had.
    pub power_cycle: Option<PowerCycle>,
    /// The report of a pass that makes a new run needless, if the medium is unchanged.
    pub earlier_pass: Option<FullReport>,
}

impl<'a> Batch<'a> {
    pub fn prepare(
        subjects: Vec<Subject>,
        options: &'a Options,
        make_device: MakeDevice<'a>,
        progress: &dyn Progress,
    ) -> anyhow::Result<Self> {
        if options.has_several_media()
            && let Some(folder) = &options.report
        {
            signed::make_folder_for_several(folder, "--report")?;
        }
        let station = open_station(options)?;
        let mut tasks = Vec::new();
        for subject in subjects {
            let mut copies = None;
            if let Some(path) = &options.report {
                let json = if options.has_several_media() {
                    report_path(path, &subject, &tasks)
                } else {
                    filing::report_path(path, &subject.name)?
                };
                copies = Some(Arc::new(subject.check_destination(&json, progress)?));
            }
            tasks.push(MediumTask::new(tasks.len(), subject, copies, make_device)?);
        }
        Ok(Self { options, make_device, station, tasks })
    }

    pub fn subjects(&self) -> impl Iterator<Item = &Subject> {
        self.tasks.iter().map(|task| &task.subject)
    }

    /// Records the user's confirmation, and fails if any medium has changed since it was shown. Then removes hidden
    /// areas permanently, if the options ask for that.
    pub fn confirm(self, progress: &dyn RunProgress) -> anyhow::Result<ConfirmedBatch<'a>> {
        for subject in self.subjects() {
            subject.check_unchanged()?;
        }
        let mut tasks = Vec::new();
        for mut task in self.tasks {
            if self.options.unhide && task.subject.can_be_unhidden() {
                task = task.unhide(self.make_device, progress)?;
            }
            tasks.push(task);
        }
        Ok(ConfirmedBatch(Self { tasks, ..self }))
    }
}

impl ConfirmedBatch<'_> {
    /// Sanitizes all the media in parallel. A run that fails or cannot start does not stop the others. Once `stop` is
    /// set, each run ends at a point from which it can be resumed. When all the runs that are left wait for a power
    /// cycle, `ask_for_cycle` is called for them together.
    pub fn run(
        self,
        stop: &AtomicBool,
        progress: &dyn RunProgress,
        ask_for_cycle: AskForCycle<'_>,
    ) -> anyhow::Result<Outcome> {
        let Batch { options, station, mut tasks, make_device } = self.0;
        let mut outcomes = BTreeMap::new();
        for task in &mut tasks {
            task.set_up(options, station.as_ref());
            if let Some(station) = &station {
                task.earlier_pass = earlier_pass::find(task, options, options.asset_tags.get(task.index), station);
            }
        }
        while !tasks.is_empty() {
            let endings = runs::run_all(&tasks, options.request, stop, progress);
            let mut paused = Vec::new();
            for (task, ending) in tasks.into_iter().zip(endings) {
                let is_paused = ending.is_ok() && task.waits_for_power_cycle() && !stop.load(Ordering::Relaxed);
                let result = ending.and_then(|ending| task.collect_report(ending));
                outcomes.insert(task.index, MediumOutcome::new(&task.subject, result));
                if is_paused {
                    paused.push(task);
                }
            }
            tasks = Vec::new();
            for (index, resumed) in pause::cycle_power(paused, make_device, ask_for_cycle)? {
                match (resumed, outcomes.get_mut(&index)) {
                    (Ok(task), _) => {
                        task.set_up(options, station.as_ref());
                        tasks.push(task);
                    }
                    (Err(error), Some(outcome)) => {
                        outcome.result = Err(error.context("its run still waits for a power cycle"));
                    }
                    (Err(error), None) => return Err(error),
                }
            }
        }
        let mut media: Vec<_> = outcomes.into_values().collect();
        if options.has_several_media()
            && let Some(station) = &station
        {
            return Ok(Outcome::Several(Box::new(BatchOutcome::sign(media, options, station))));
        }
        let medium = media.pop().context("no medium was named")?;
        Ok(Outcome::One(Box::new(medium.result?)))
    }
}

/// Returns a path in `folder` for the report of `subject` that no `earlier` task uses, even if the file system ignores
/// letter case.
fn report_path(folder: &Path, subject: &Subject, earlier: &[MediumTask]) -> PathBuf {
    let path = |name: &str| folder.join(format!("{name}.json"));
    let is_taken = |name: &str| {
        let mut taken = earlier.iter().filter_map(|task| task.copies.as_ref());
        taken.any(|files| signed::are_same_file(&files.json, &path(name)))
    };
    path(&numbered_name(&subject.name, is_taken))
}

/// Opens the signing station, if one is needed. Several media always get a station, so that one key signs all their
/// reports and the summary.
fn open_station(options: &Options) -> anyhow::Result<Option<Station>> {
    if let Some(folder) = &options.station {
        return Ok(Some(Station::open(folder)?));
    }
    if !options.has_several_media() {
        return Ok(None);
    }
    filing::open_station(options.state.as_deref()).map(Some)
}

impl MediumTask {
    pub fn new(
        index: usize,
        subject: Subject,
        copies: Option<Arc<Destination>>,
        make_device: MakeDevice<'_>,
    ) -> anyhow::Result<Self> {
        let device = make_device(&subject.opened)?;
        device.media.start_untouched();
        if let Some(copies) = &copies {
            device.folder.copy_reports_to(copies.clone());
        }
        Ok(Self { index, subject, device, copies, power_cycle: None, earlier_pass: None })
    }

    /// Removes the medium's hidden areas, and creates a new module for the medium at its new size.
    fn unhide(self, make_device: MakeDevice<'_>, progress: &dyn RunProgress) -> anyhow::Result<Self> {
        let drive_before = self.subject.drive().cloned();
        self.device.media.remove();
        self.device.folder.release();
        let subject = self.subject.unhide()?;
        progress.unhidden(&subject);
        let task = Self::new(self.index, subject, self.copies, make_device)?;
        if let Some(drive) = drive_before {
            task.device.media.note_unhidden(drive);
        }
        Ok(task)
    }

    /// Tells the module who signs, and what the user has asked for.
    fn set_up(&self, options: &Options, station: Option<&Station>) {
        let mut particulars = options.particulars.clone();
        particulars.asset_tag = options.asset_tags.get(self.index).cloned();
        self.device.media.set_particulars(&particulars);
        if let Some(station) = station {
            self.device.folder.sign_with(station.clone());
        }
        if options.power_cycle || self.power_cycle.is_some() {
            self.device.media.ask_for_power_cycle(self.power_cycle);
        }
    }

    fn waits_for_power_cycle(&self) -> bool {
        self.device.media.history().dossier.as_ref().is_some_and(RunState::waits_for_power_cycle)
    }

    pub fn stored_report(&self) -> anyhow::Result<RunReport> {
        RunReport::read(&self.device.media)
    }

    /// Returns the medium's report, and fails unless the requested copy of it has been made.
    fn collect_report(&self, ending: Ending) -> anyhow::Result<RunReport> {
        let mut report = self.stored_report()?;
        report.was_skipped = ending == Ending::Skipped;
        match &self.copies {
            Some(copies) => report.copied_to(copies),
            None => Ok(report),
        }
    }
}
