//! Verifies the media that one command names, side by side.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use rmm_cartridge::OpenedMedium;
use rmm_device::Station;
use rmm_jobs::Progress;
use rmm_media::Access;
use rmm_sanitize::PowerCycle;

use super::record::Record;
use super::{Concerns, Options, Outcome, Subject, medium, other_record, report, report_folder};
use crate::filing::{check_verification_path, file_verification, open_station};
use crate::keys::trusted_keys;
use crate::power_cycle::{self, AskForCycle, Departing, Returned};
use crate::sanitize::batch_name;
use crate::signed;

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Media that are open, and have not been read yet.
pub struct Batch<'a> {
    options: &'a Options,
    media: Vec<(OpenedMedium, Option<PowerCycle>)>,
}

/// The result for one medium, or for the record alone if no medium was named.
pub struct MediumOutcome {
    pub path: Option<PathBuf>,
    pub result: anyhow::Result<Outcome>,
}

impl<'a> Batch<'a> {
    /// Checks where the records go, and opens every medium.
    pub fn open(options: &'a Options, progress: &dyn Progress) -> anyhow::Result<Self> {
        warn_of_likely_mistakes(options, progress);
        check_paths(options)?;
        let mut media: Vec<(OpenedMedium, _)> = Vec::new();
        let mut names = Vec::new();
        for path in &options.media {
            let is_same = |other: &Path| other.canonicalize().is_ok_and(|it| Some(it) == path.canonicalize().ok());
            ensure!(!media.iter().any(|(other, _)| is_same(&other.path)), "{} is named twice", path.display());
            if rmm_os::block::is_disk_at(path) {
                // Only Linux can ask the drive for sectors that it hides.
                rmm_os::require_linux("verifying a raw disk")?;
            }
            let mut opened = OpenedMedium::open(path, Access::Inspect, options.state.as_deref())?;
            if options.media.len() > 1
                && let Some(state) = &options.state
            {
                let name = batch_name(&opened.identity()?, |name| names.iter().any(|other| other == name));
                opened = opened.with_state(&state.join(format!("{name}.state")))?;
                names.push(name);
            }
            media.push((opened, None));
        }
        Ok(Self { options, media })
    }

    /// Closes the media, has the user cycle their power, and opens them again. Fails unless all are back.
    pub fn cycle_power(self, ask: AskForCycle<'_>) -> anyhow::Result<Self> {
        let mut departing = Vec::new();
        let mut paths = Vec::new();
        for (opened, _) in self.media {
            departing.push(Departing::new(&opened, power_cycle::power_cycle_count(&opened))?);
            paths.push(opened.path);
        }
        let mut media = Vec::new();
        for (returned, path) in power_cycle::cycle(&departing, ask)?.into_iter().zip(paths) {
            let Returned { path, state, cycle } = returned.with_context(|| path.display().to_string())?;
            media.push((OpenedMedium::open(&path, Access::Inspect, state.as_deref())?, Some(cycle)));
        }
        Ok(Self { options: self.options, media })
    }

    /// Checks the reports, reads the media, and signs a record of each result. A fault of one medium stops no other.
    pub fn run(self, progress: &dyn Progress) -> anyhow::Result<Vec<MediumOutcome>> {
        let options = self.options;
        let started = Timestamp::now();
        if self.media.is_empty() {
            let result = check(options, options.report.as_deref(), None, &AtomicU64::default());
            let result = result.map(|outcome| sign(outcome, started, None, options, progress));
            return Ok(vec![MediumOutcome { path: None, result }]);
        }
        let mut subjects = Vec::new();
        for (opened, power_cycle) in &self.media {
            subjects.push(Subject::of(opened, *power_cycle)?);
        }
        let reports = find_reports(options, &subjects)?;
        let results = check_side_by_side(options, &subjects, reports, progress);
        let mut outcomes = Vec::new();
        for ((subject, result), (opened, _)) in subjects.iter().zip(results).zip(&self.media) {
            let result = result.map(|outcome| sign(outcome, started, Some(subject), options, progress));
            outcomes.push(MediumOutcome { path: Some(opened.path.clone()), result });
        }
        Ok(outcomes)
    }
}

impl Options {
    fn report_folder(&self) -> Option<&Path> {
        self.report.as_deref().filter(|path| path.is_dir())
    }

    /// Where the user wants the records. With a folder of reports, they go beside those.
    fn record_path(&self) -> Option<&Path> {
        self.record.as_deref().or(self.report_folder())
    }
}

/// Warns of options that are probably not what the user meant.
fn warn_of_likely_mistakes(options: &Options, progress: &dyn Progress) {
    for path in &options.media {
        if path.extension().is_some_and(|it| it == "json") {
            progress.warn(&format!("{} is read as a medium; a report goes after --report", path.display()));
        }
    }
    if let Some(state) = &options.state
        && !state.is_dir()
    {
        let state = state.display();
        progress.warn(&format!("there is no state folder {state}, so no key or bad block is taken from it"));
    }
}

fn check_paths(options: &Options) -> anyhow::Result<()> {
    if let Some(folder) = options.report_folder() {
        let folder = folder.display();
        ensure!(!options.media.is_empty(), "{folder} is a folder; name the media too, or check it with `rmm audit`");
    }
    if options.media.len() > 1 {
        let is_folder = options.report.is_none() || options.report_folder().is_some();
        ensure!(is_folder, "for several media, --report names the folder that has their reports");
        if let Some(folder) = &options.record {
            signed::make_folder_for_several(folder, "--record")?;
        }
    }
    options.record_path().map_or(Ok(()), check_verification_path)
}

/// The path of each subject's report, if reports are to be checked.
fn find_reports(options: &Options, subjects: &[Subject]) -> anyhow::Result<Vec<anyhow::Result<Option<PathBuf>>>> {
    let Some(folder) = options.report_folder() else {
        return Ok(subjects.iter().map(|_| Ok(options.report.clone())).collect());
    };
    let identities: Vec<_> = subjects.iter().map(|it| &it.identity).collect();
    Ok(report_folder::find_latest(folder, &identities)?.into_iter().map(|found| found.map(Some)).collect())
}

fn check_side_by_side(
    options: &Options,
    subjects: &[Subject],
    reports: Vec<anyhow::Result<Option<PathBuf>>>,
    progress: &dyn Progress,
) -> Vec<anyhow::Result<Outcome>> {
    progress.begin(Some(subjects.iter().map(|it| it.raw.size()).sum()));
    let unreported_bytes = &AtomicU64::default();
    thread::scope(|scope| {
        let mut workers = Vec::new();
        for (subject, report) in subjects.iter().zip(reports) {
            workers.push(scope.spawn(move || check(options, report?.as_deref(), Some(subject), unreported_bytes)));
        }
        while !workers.iter().all(|it| it.is_finished()) {
            thread::sleep(POLL_INTERVAL);
            progress.advance(unreported_bytes.swap(0, Ordering::Relaxed));
        }
        workers.into_iter().map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}

/// Checks the record at `record_path` and reads `subject`, whichever is given. Adds the bytes passed to `bytes_done`.
fn check(
    options: &Options,
    record_path: Option<&Path>,
    subject: Option<&Subject>,
    bytes_done: &AtomicU64,
) -> anyhow::Result<Outcome> {
    let state = state_folder(options, subject);
    let mut concerns = Concerns::default();
    let mut report = None;
    let mut other_record = None;
    if let Some(path) = record_path {
        let trusted = trusted_keys(options.public_key.as_deref(), state)?;
        let file = signed::read(path)?;
        other_record = other_record::check(path, &file, &trusted, &mut concerns);
        if let Some(other) = &other_record {
            let kind = other.kind.escape_debug();
            ensure!(subject.is_none(), "{} is a {kind} record, and not the report of a medium's run", path.display());
        } else {
            report = report::check(path, &file, &trusted, state, subject, &mut concerns)?;
        }
    }
    let mut findings = None;
    if let Some(subject) = subject {
        let mut last_offset = 0;
        let count_bytes = |offset| {
            bytes_done.fetch_add(offset - last_offset, Ordering::Relaxed);
            last_offset = offset;
            true
        };
        let full = report.as_ref().map(|it| &it.full);
        findings = Some(medium::read(subject, full, options, &mut concerns, count_bytes)?);
    }
    let power_cycle = subject.and_then(|it| it.power_cycle);
    Ok(Outcome { other_record, power_cycle, ..Outcome::new(concerns, report, findings, options.sample.is_some()) })
}

fn state_folder<'a>(options: &'a Options, subject: Option<&'a Subject>) -> Option<&'a Path> {
    match subject {
        Some(subject) => subject.state.as_deref(),
        None => options.state.as_deref(),
    }
}

/// Signs and stores the record of `outcome`, if a medium was read or the user has asked for one.
fn sign(
    mut outcome: Outcome,
    started: Timestamp,
    subject: Option<&Subject>,
    options: &Options,
    progress: &dyn Progress,
) -> Outcome {
    let is_asked_for = options.record_path().is_some() || options.station.is_some();
    if !is_asked_for && subject.is_none() {
        return outcome;
    }
    let record = Record::new(&outcome, started, subject, options);
    let station = signing_station(options, state_folder(options, subject));
    match station.and_then(|station| file_verification(&station, &record, options.record_path())) {
        Ok(filed) => outcome.record = Some(filed.path),
        Err(error) if is_asked_for => outcome.record_error = Some(error),
        Err(error) => progress.warn(&format!("no signed record is left: {error:#}")),
    }
    outcome
}

/// Chooses the signer: the station that the user named, or else the module if its folder is writable, or else the
/// user's default station. Several media share one station, which is the one that `rmm sanitize` uses for them.
fn signing_station(options: &Options, state: Option<&Path>) -> anyhow::Result<Station> {
    if options.media.len() > 1 {
        return open_station(options.station.as_deref().or(options.state.as_deref()));
    }
    if options.station.is_none()
        && let Some(module) = state.and_then(Station::of_module)
        && rmm_os::file::check_writable(&module.folder).is_ok()
    {
        return Ok(module);
    }
    open_station(options.station.as_deref())
}
