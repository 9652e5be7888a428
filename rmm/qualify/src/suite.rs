//! Running scenarios one after another, and qualifying a station that is a command.

use std::any::Any;
use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use rmm_journal::Journal;
use rmm_os::process::TEMPORARY_FOLDER_VARIABLE;
use serde::Serialize;

use crate::copies::{CopyState, FolderListing, find_copies, is_standard_name};
use crate::excerpt::excerpt;
use crate::judge::{CopyEvidence, Ending, Facts, other_wire_reason};
use crate::medium::RequiredFile;
use crate::observations::CartridgeUse;
use crate::scenario::OutputFolder;
use crate::scenarios::ORDINARY;
use crate::station::StationRun;
use crate::{Evidence, LoadedScenario, Report, Scenario, ScenarioResult, StationCommand, Verdict, Wire};

/// Beyond the timeout, a station gets time to work on its copies: at this rate, and [`TIME_PER_FILE`] for each.
const MIN_BYTES_PER_SECOND: u64 = 10_000_000;
const TIME_PER_FILE: Duration = Duration::from_millis(50);
/// How many times the usual timeout a station gets to run through its own timeouts and retries.
const TIMEOUTS_AWAITED: u32 = 10;
/// A station that has been sent the cartridge's data this many times over, and [`ENDLESS_READ_MARGIN`] more, is ended.
/// It could otherwise fill the disk.
const ENDLESS_READ_FACTOR: u64 = 4;
const ENDLESS_READ_MARGIN: u64 = 256 << 20;
/// The largest medium whose sanitize is waited for.
const MAX_SANITIZED_SIZE: u64 = 128 << 20;
/// The free space that a station gets beyond the size of the files.
const SPARE_SPACE: u64 = 64 << 20;

/// Where a station finds the module.
#[derive(Clone, Serialize)]
pub struct Endpoints {
    pub host: IpAddr,
    pub telnet: u16,
    pub ftp: u16,
    pub iscsi: u16,
    pub slp: u16,
    pub iqn: String,
}

pub struct RunningModule {
    pub endpoints: Endpoints,
    pub journal: Arc<Journal>,
    /// The module itself, which stops when this is dropped.
    pub handle: Box<dyn Any>,
}

/// A run of scenarios against one station.
pub struct Suite<'a> {
    pub scenarios: Vec<&'static Scenario>,
    /// The station's wire, if the user has named it.
    pub wire: Option<Wire>,
    /// Starts a module that serves a scenario.
    pub start_module: &'a dyn Fn(&Arc<LoadedScenario>) -> anyhow::Result<RunningModule>,
    /// Gets each result as soon as it is known.
    pub on_result: &'a dyn Fn(&ScenarioResult),
    /// Becomes true when the user asks to stop.
    pub stop_request: &'a AtomicBool,
}

/// What the suite does after a scenario.
pub(crate) enum Next {
    GoOn(Box<ScenarioResult>),
    /// Skips this scenario and the rest, for this reason.
    Stop(&'static str),
}

impl Suite<'_> {
    /// Runs `station` once for each scenario.
    pub fn run(&self, station: &StationCommand) -> anyhow::Result<Report> {
        self.check_scratch_space()?;
        let mut has_hung_on_ordinary = false;
        self.run_each(station.words(), |scenario| {
            if has_hung_on_ordinary {
                return Ok(Next::Stop("Not run, since the station hangs on an ordinary cartridge."));
            }
            if scenario.awaits_timeouts && self.scenarios.len() > 1 {
                let reason = format!("It takes minutes, so it runs only alone: --only {}", scenario.name);
                return Ok(Next::GoOn(Box::new(ScenarioResult::skipped(scenario, reason))));
            }
            let (result, ending) = self.run_scenario(scenario, station)?;
            has_hung_on_ordinary = scenario.name == ORDINARY && matches!(ending, Ending::Hang(_));
            Ok(Next::GoOn(Box::new(result)))
        })
    }

    /// Calls `run` for each scenario that applies, and makes the report. An error ends the run, and is in the report if
    /// any scenario has been judged by then.
    pub(crate) fn run_each(
        &self,
        command: Vec<String>,
        mut run: impl FnMut(&'static Scenario) -> anyhow::Result<Next>,
    ) -> anyhow::Result<Report> {
        let mut report = Report::new(command, self.wire);
        let mut reason_for_stop = None;
        for &scenario in &self.scenarios {
            let outcome = match (self.wire, reason_for_stop) {
                (Some(wire), _) if !scenario.applies_to(wire) => {
                    Ok(Next::GoOn(Box::new(ScenarioResult::skipped(scenario, other_wire_reason(wire)))))
                }
                (_, Some(reason)) => Ok(Next::Stop(reason)),
                (_, None) => self.check_outcome(run(scenario), &report),
            };
            let next = match outcome {
                Ok(next) => next,
                Err(error) if report.scenarios.iter().all(|it| it.verdict == Verdict::Skipped) => return Err(error),
                Err(error) => {
                    report.error = Some(format!("{error:#}"));
                    Next::Stop("Not run, since an error has ended the run.")
                }
            };
            let result = match next {
                Next::GoOn(result) => *result,
                Next::Stop(reason) => {
                    reason_for_stop = Some(reason);
                    ScenarioResult::skipped(scenario, reason)
                }
            };
            if reason_for_stop.is_none() {
                (self.on_result)(&result);
            }
            report.add(result);
        }
        report.is_complete = reason_for_stop.is_none();
        Ok(report)
    }

    /// Drops the outcome of a scenario that the user has interrupted. Fails if the first wire that the station uses is
    /// not the one that the user named, since the scenarios of its real wire would be left out.
    fn check_outcome(&self, outcome: anyhow::Result<Next>, so_far: &Report) -> anyhow::Result<Next> {
        if self.stop_request.load(SeqCst) {
            return Ok(Next::Stop(INTERRUPTED));
        }
        if let Ok(Next::GoOn(result)) = &outcome
            && let Some(named) = self.wire
            && let [used] = &result.wires_used[..]
            && so_far.scenarios.iter().all(|earlier| earlier.wires_used.is_empty())
        {
            ensure!(named == *used, "the station uses {used}, and --wire names {named}");
        }
        outcome
    }

    /// Fails unless the largest cartridge's files fit in the temporary folder. A full disk would look like a bug.
    fn check_scratch_space(&self) -> anyhow::Result<()> {
        let folder = std::env::temp_dir();
        let free = rmm_os::file::free_space(&folder).with_context(|| format!("cannot use {}", folder.display()))?;
        for scenario in &self.scenarios {
            let needed = LoadedScenario::data_size_of(scenario) + SPARE_SPACE;
            ensure!(
                needed <= free,
                "the scenario {} needs {} in {}, which has {} free; name another folder in {TEMPORARY_FOLDER_VARIABLE}, or leave the scenario out with --skip",
                scenario.name,
                ByteSize(needed),
                folder.display(),
                ByteSize(free)
            );
        }
        Ok(())
    }

    fn run_scenario(
        &self,
        scenario: &'static Scenario,
        station: &StationCommand,
    ) -> anyhow::Result<(ScenarioResult, Ending)> {
        let scratch = tempfile::Builder::new().prefix("rmm-qualify-").tempdir()?;
        // A station that follows a name such as "../x" out of its folder still stays inside the scratch folder.
        let out = std::path::absolute(scratch.path().join("station/out"))?;
        fs::create_dir_all(&out)?;
        if let OutputFolder::Unwritable = scenario.output_folder {
            fs::remove_dir(&out)?;
            fs::write(&out, "")?;
        }
        if let Some(earlier) = LoadedScenario::earlier_run(scenario)? {
            self.run_station(station, &earlier, &(self.start_module)(&earlier)?, &out)?;
        }
        let loaded = LoadedScenario::new(scenario)?;
        loaded.watch_output_folder(&out);
        let module = (self.start_module)(&loaded)?;
        let started = Instant::now();
        let run = self.run_station(station, &loaded, &module, &out)?;
        let seconds = started.elapsed().as_secs_f64();
        let saved = FolderListing::of(&out)?.changed_since(&FolderListing::default());
        let mut result = conclude(scenario, &loaded, &module.journal, &run.ending, Some(&saved))?;
        result.evidence.push(Evidence::ExitStatus);
        result.seconds = seconds;
        if result.verdict.is_bad() {
            result.station_output = run.output;
        }
        Ok((result, run.ending))
    }

    fn run_station(
        &self,
        station: &StationCommand,
        loaded: &LoadedScenario,
        module: &RunningModule,
        out: &Path,
    ) -> anyhow::Result<StationRun> {
        let cartridge = &loaded.medium.cartridges[0];
        let data_size = cartridge.data_size();
        let time_for_data = Duration::from_secs(data_size / MIN_BYTES_PER_SECOND);
        let timeout = station.timeout * if loaded.scenario.awaits_timeouts { TIMEOUTS_AWAITED } else { 1 };
        let time_limit = timeout.saturating_add(time_for_data + TIME_PER_FILE * cartridge.required.len() as u32);
        let is_too_large_to_sanitize = loaded.backing().size() > MAX_SANITIZED_SIZE;
        let mut bytes_read = 0;
        let mut last_advance = Instant::now();
        station.run(&module.endpoints, out, || {
            if self.stop_request.load(SeqCst) {
                bail!("interrupted");
            }
            if loaded.bytes_read() > bytes_read {
                bytes_read = loaded.bytes_read();
                last_advance = Instant::now();
            }
            let sent: u64 = module.journal.traffic().values().map(|traffic| traffic.bytes_sent).sum();
            Ok(if last_advance.elapsed() > time_limit {
                Some(Ending::Hang(format!(
                    "It hung: for {} s it read nothing new, and did not end.",
                    time_limit.as_secs()
                )))
            } else if sent > ENDLESS_READ_FACTOR * data_size + ENDLESS_READ_MARGIN {
                let text = format!("It read without end: {} for files of {}.", ByteSize(sent), ByteSize(data_size));
                Some(Ending::Hang(text))
            } else if is_too_large_to_sanitize && loaded.is_sanitizing() {
                Some(Ending::StoppedInSanitize)
            } else {
                None
            })
        })
    }
}

pub(crate) const INTERRUPTED: &str = "Not run, since the run was stopped.";

/// Gathers the facts of a scenario whose station has ended, and judges them. `saved` are the station's files, if known.
pub(crate) fn conclude(
    scenario: &'static Scenario,
    loaded: &LoadedScenario,
    journal: &Journal,
    ending: &Ending,
    saved: Option<&[PathBuf]>,
) -> anyhow::Result<ScenarioResult> {
    let observations = loaded.observations(journal)?;
    let cartridges = &loaded.medium.cartridges;
    let mut copies = Vec::new();
    let mut whole_copies = Vec::new();
    for (cartridge, used) in cartridges.iter().zip(&observations.cartridges) {
        let mut states = Vec::new();
        if let Some(saved) = saved {
            for copy in find_copies(&cartridge.required, saved)? {
                states.push(copy.state);
                if copy.state == CopyState::Whole
                    && let Some(path) = copy.path
                {
                    whole_copies.push(path);
                }
            }
        } else {
            states.extend(cartridge.required.iter().map(|file| state_by_reads(file, used)));
        }
        copies.push(states);
    }
    let copy_evidence = if saved.is_some() { CopyEvidence::OutputFolder } else { CopyEvidence::ModuleReads };
    let facts = Facts { scenario, cartridges, copies: &copies, copy_evidence, observations: &observations, ending };
    let (verdict, reason) = facts.judge();
    let mut result = ScenarioResult { verdict, ..ScenarioResult::skipped(scenario, reason) };
    result.wires_used = observations.wires.iter().copied().collect();
    result.has_erased = observations.cartridges.iter().any(|cartridge| cartridge.is_erased);
    result.evidence.push(Evidence::Module);
    if saved.is_some() {
        result.evidence.push(Evidence::OutputFolder);
    }
    result.notes = conformance_notes(journal, &whole_copies);
    let mut unsynced = observations.files_at_erase.iter().flatten().filter(|file| file.is_unsynced);
    if unsynced.any(|file| whole_copies.contains(&file.path)) {
        result.notes.push("A power cut could lose data: it erased while a copy was still only in memory".into());
    }
    if verdict.is_bad() {
        result.transcript = excerpt(journal);
    }
    Ok(result)
}

fn state_by_reads(file: &RequiredFile, used: &CartridgeUse) -> CopyState {
    match used.bytes_read_of(file) {
        0 => CopyState::Missing,
        bytes if bytes < file.size() => CopyState::Short(bytes),
        _ => CopyState::Whole,
    }
}

/// Lists where the station strays from the standard without harm to the data.
fn conformance_notes(journal: &Journal, whole_copies: &[PathBuf]) -> Vec<String> {
    let mut notes = Vec::new();
    if whole_copies.iter().any(|path| !is_standard_name(&path.file_name().unwrap_or_default().to_string_lossy())) {
        notes.push("10.11.4: A copy's name does not have the form of file0001_02092004_21302731_21451505.ch10".into());
    }
    for deviation in journal.deviations() {
        let rule = deviation.rule;
        let note = format!("{}: It deviates from the rule {} ({})", rule.clause, rule.name, rule.requirement);
        if !notes.contains(&note) {
            notes.push(note);
        }
    }
    notes
}
