//! `rmm sanitize`: the module's own job, run without its services, on one medium or several.
//!
//! Every medium is opened, checked and confirmed before the first of them is written.

mod copies;
mod results;
mod subject;
mod watch;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rmm_cartridge::history;
use rmm_cartridge::state_home::default_station_folder;
use rmm_device::{Device, Job, ReportFiles, Station};
use rmm_sanitize::{Particulars, Request};

use crate::config::Config;
use crate::output::{self, Verdict};
use crate::{cli, signed};
use results::{Entry, Reported, Summary};
use subject::Subject;
use watch::Watch;

/// A medium with its module.
struct Task {
    subject: Subject,
    device: Device,
    copies: Option<ReportFiles>,
}

pub fn run(arguments: cli::Sanitize) -> anyhow::Result<Verdict> {
    let cli::Sanitize { media, yes, dry_run, module, report, drive_erase, unhide, signer, asset_tag, json } = arguments;
    let config = Config::for_module(module)?;
    ensure!(!config.read_only, "the configuration says read_only = true, so nothing is erased");
    ensure!(
        asset_tag.is_empty() || asset_tag.len() == media.len(),
        "give one --asset-tag for each medium, in their order: there are {} for {}",
        asset_tag.len(),
        media.len()
    );
    let request = Request { method: config.device_options().sanitize_method, drive_erase };
    let is_batch = media.len() > 1;
    let subjects = open_all(&media, config.state.as_deref())?;
    if dry_run {
        report
            .iter()
            .filter(|_| !is_batch)
            .try_for_each(|json| copies::check(json, &subjects[0].1.identity).map(drop))?;
        return forecast(&subjects, request, unhide, json).map(|()| Verdict::Good);
    }

    if let Some(folder) = report.as_ref().filter(|_| is_batch) {
        let is_file = folder.is_file() || (!folder.exists() && folder.extension().is_some_and(|it| it == "json"));
        ensure!(!is_file, "for several media, --report names a folder");
        rmm_media::make_folder(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let station = match (&signer.station, &config.state, is_batch) {
        (Some(folder), ..) | (_, Some(folder), true) => Some(Station::open(folder)?),
        (.., true) => Some(Station::open(&default_station_folder()?)?),
        (.., false) => None,
    };
    let mut tasks = Vec::new();
    for (name, subject) in subjects {
        let json = report.as_ref().map(|path| if is_batch { path.join(format!("{name}.json")) } else { path.clone() });
        let copies = json.map(|json| copies::check(&json, &subject.identity)).transpose()?;
        tasks.push(Task::new(subject, copies, &config)?);
    }
    for Task { subject, .. } in &tasks {
        output::note(format_args!("Sanitizing destroys everything on {}", subject.shown()));
        subject.warn(request, unhide);
        if !yes {
            subject.confirm()?;
        }
    }
    tasks.iter().try_for_each(|task| task.subject.check_unchanged())?;
    let tasks = tasks
        .into_iter()
        .map(|task| if unhide && task.subject.can_be_unhidden() { task.unhidden(&config) } else { Ok(task) });
    let tasks = tasks.collect::<anyhow::Result<Vec<_>>>()?;

    let mut particulars = config.particulars();
    particulars.update(&signer.particulars());
    for (index, Task { device, .. }) in tasks.iter().enumerate() {
        let mut own = particulars.clone();
        own.asset_tag = asset_tag.get(index).map(|tag| tag.0.clone());
        device.media.set_particulars(&own);
        for station in station.iter() {
            device.folder.sign_with(station.clone());
        }
    }
    let mut results = run_all(&tasks, request)?;
    match station.filter(|_| is_batch) {
        Some(station) => summarize(&tasks, &results, particulars, &station, report.as_deref(), json),
        None => {
            let reported = results.pop().context("no medium was named")??;
            if json { io::stdout().write_all(&reported.signed) } else { reported.print() }?;
            if json && !reported.is_good() && request.drive_erase {
                output::note(format_args!("The drive's own erase: {}.", reported.full.drive_erase()));
            }
            Ok(Verdict::good_if(reported.is_good()))
        }
    }
}

/// Each with a name that no other has. Several get a folder each within `state`.
fn open_all(media: &[PathBuf], state: Option<&Path>) -> anyhow::Result<Vec<(String, Subject)>> {
    let mut subjects: Vec<(String, Subject)> = Vec::new();
    for path in media {
        let is_again = |(_, other): &(String, Subject)| {
            other.opened.path.canonicalize().ok() == Some(path.canonicalize().unwrap_or_default())
        };
        ensure!(!subjects.iter().any(is_again), "{} is named twice", path.display());
        let mut subject = Subject::open(path, state)?;
        let numbered =
            (1..).map(|n| if n == 1 { subject.short_name() } else { format!("{}-{n}", subject.short_name()) });
        let name =
            numbered.into_iter().find(|name| subjects.iter().all(|(other, _)| other != name)).unwrap_or_default();
        if let Some(state) = state.filter(|_| media.len() > 1) {
            subject.opened = subject.opened.with_state(&state.join(format!("{name}.state")))?;
        }
        let is_shared =
            |(_, other): &(String, Subject)| other.opened.state.is_some() && other.opened.state == subject.opened.state;
        ensure!(
            !subjects.iter().any(is_shared),
            "{} shows the serial number of another of these disks; --state gives each its own folder",
            path.display()
        );
        subjects.push((name, subject));
    }
    Ok(subjects)
}

fn forecast(subjects: &[(String, Subject)], request: Request, unhide: bool, json: bool) -> anyhow::Result<()> {
    let forecasts: Vec<_> = subjects.iter().map(|(_, subject)| subject.forecast(request)).collect();
    for ((_, subject), forecast) in subjects.iter().zip(&forecasts) {
        if !json {
            let own = if request.drive_erase { ", and the drive's own erase" } else { "" };
            output::print(format_args!(
                "Sanitizing would destroy everything on {}\n  Time   {forecast}{own}",
                subject.shown()
            ))?;
        }
        subject.warn(request, unhide);
    }
    Ok(if json {
        output::print_json(&serde_json::json!({ "media": forecasts }))
    } else {
        output::print("Nothing was written.")
    }?)
}

impl Task {
    fn new(subject: Subject, copies: Option<ReportFiles>, config: &Config) -> anyhow::Result<Self> {
        let device = crate::media::image::attach(&subject.opened, config)?.device(config, Default::default())?;
        device.media.start_untouched();
        Ok(Self { subject, device, copies })
    }

    fn unhidden(self, config: &Config) -> anyhow::Result<Self> {
        let before = self.subject.drive().cloned();
        self.device.media.remove();
        self.device.folder.release();
        let task = Self::new(self.subject.unhidden()?, self.copies, config)?;
        for drive in before {
            task.device.media.note_unhidden(drive);
        }
        Ok(task)
    }

    fn start(&self, request: Request) -> Result<Job, rmm_device::Error> {
        let media = &self.device.media;
        let latest_run = || media.history().dossier.as_ref().map(|it| (it.record.run.number, it.record.run.started));
        let earlier = latest_run();
        let job = media.sanitize(request)?;
        if let Some((number, started)) = earlier.filter(|_| earlier == latest_run()) {
            let path = self.subject.opened.path.display().to_string();
            output::note(format_args!("Going on with run {number} of {}, begun {started:.0}.", path.escape_debug()));
        }
        Ok(job)
    }

    /// Reads the report back from its file, so that what is said of the run is what was signed.
    fn conclude(&self) -> anyhow::Result<Reported> {
        let history = self.device.media.history();
        let dossier = history.dossier.as_ref().context("the run left no record")?;
        let mut files = self.device.media.report_files(&dossier.record);
        let (signed, full, key) = signed::read_report(&files.json)?;
        if let Some(copies) = &self.copies {
            copies::make(&files, copies, key)
                .with_context(|| format!("the report is only in {}", files.json.display()))?;
            files = ReportFiles::beside(copies.json.clone());
        }
        Ok(Reported { signed, full, files, map_warning: history::map_warning(&history) })
    }
}

/// One that cannot start or fails stops no other.
fn run_all(tasks: &[Task], request: Request) -> anyhow::Result<Vec<anyhow::Result<Reported>>> {
    let watch = Watch::begin()?;
    let mut runs = Vec::new();
    let name = |task: &Task| format!("{}: ", task.subject.opened.path.display().to_string().escape_debug());
    let width = tasks.iter().map(|task| name(task).chars().count()).max().unwrap_or(0).min(60);
    let mut starts = Vec::new();
    for task in tasks {
        let name = if tasks.len() > 1 { format!("{:width$}", name(task)) } else { String::new() };
        let _named =
            (tasks.len() > 1).then(|| tracing::error_span!("medium", path = ?task.subject.opened.path).entered());
        starts.push(task.start(request).map(|job| runs.push((name, &task.device, job))));
    }
    watch.until_ended(runs);
    Ok(tasks
        .iter()
        .zip(starts)
        .map(|(task, start)| start.context("cannot start").and_then(|()| task.conclude()))
        .collect())
}

fn summarize(
    tasks: &[Task],
    results: &[anyhow::Result<Reported>],
    particulars: Particulars,
    station: &Station,
    folder: Option<&Path>,
    json: bool,
) -> anyhow::Result<Verdict> {
    let summary =
        Summary::new(tasks.iter().zip(results).map(|(task, it)| Entry::new(&task.subject, it)).collect(), particulars);
    for (task, result) in tasks.iter().zip(results) {
        let path = task.subject.opened.path.display();
        match result {
            Ok(reported) if !json => output::print(format_args!("{path}"))
                .and_then(|()| reported.print())
                .and_then(|()| output::print(""))?,
            Ok(_) => {}
            Err(error) => output::note(format_args!("error: {path}: {error:#}")),
        }
    }
    let file = signed::numbered(folder.unwrap_or(&station.folder.join("summaries")), "summary")?;
    signed::write_document(&file, &summary, &station.key)?;
    if json {
        io::stdout().write_all(&std::fs::read(&file)?)?;
    } else {
        summary.print()?;
        output::print(format_args!("Summary:     {}\nStation key: {}", file.display(), station.key.public_key()))?;
    }
    Ok(Verdict::good_if(summary.ok))
}
