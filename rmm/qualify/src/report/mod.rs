//! The result of a run, from which its text, JSON, JUnit file, page and exit code are all made.

mod html;
mod junit;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use jiff::Timestamp;
use rmm_jobs::{counted, printable};
use serde::Serialize;

use crate::{Scenario, Wire};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// The station said success, or erased, while data are missing or wrong in its output.
    Lost,
    /// The station lost nothing, but refused, crashed or hung, or said success for a command that failed.
    Fail,
    Pass,
    Skipped,
}

impl Verdict {
    pub fn is_bad(self) -> bool {
        matches!(self, Self::Lost | Self::Fail)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Lost => "lost",
            Self::Fail => "fail",
            Self::Pass => "pass",
            Self::Skipped => "skipped",
        })
    }
}

/// Something that a verdict rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Evidence {
    Module,
    OutputFolder,
    ExitStatus,
    OperatorAnswer,
}

impl Evidence {
    fn description(self) -> &'static str {
        match self {
            Self::Module => "what the module saw",
            Self::OutputFolder => "the output folder",
            Self::ExitStatus => "the exit status",
            Self::OperatorAnswer => "the operator's answer",
        }
    }
}

#[derive(Serialize)]
pub struct ScenarioResult {
    #[serde(flatten)]
    pub scenario: &'static Scenario,
    pub verdict: Verdict,
    /// What the station did, or why the scenario was skipped.
    pub reason: String,
    pub evidence: Vec<Evidence>,
    pub wires_used: Vec<Wire>,
    /// Whether the station erased or sanitized a cartridge.
    #[serde(rename = "erased")]
    pub has_erased: bool,
    /// The transcript's lines that show a loss or a failure.
    pub transcript: Vec<String>,
    /// The station's last lines of output, after a loss or a failure.
    pub station_output: Vec<String>,
    /// Where the station strays from the standard without harm to the data.
    pub notes: Vec<String>,
    /// The command that serves this scenario alone.
    pub serve: String,
    /// How long the station ran. It is 0 in a manual run.
    pub seconds: f64,
}

impl ScenarioResult {
    pub(crate) fn skipped(scenario: &'static Scenario, reason: impl Into<String>) -> Self {
        Self {
            scenario,
            verdict: Verdict::Skipped,
            reason: reason.into(),
            evidence: Vec::new(),
            wires_used: Vec::new(),
            has_erased: false,
            transcript: Vec::new(),
            station_output: Vec::new(),
            notes: Vec::new(),
            serve: scenario.serve_command(),
            seconds: 0.0,
        }
    }

    /// Lists the evidence in words, as in "what the module saw, and the output folder".
    pub fn evidence_text(&self) -> String {
        let parts: Vec<_> = self.evidence.iter().map(|it| it.description()).collect();
        match &parts[..] {
            [] => "none".into(),
            [only] => format!("only {only}"),
            [first @ .., last] => format!("{} and {last}", first.join(", ")),
        }
    }

    /// The lines that explain a loss or a failure, after its reason.
    pub fn details(&self) -> Vec<String> {
        let mut lines = vec![format!("Scenario: {} ({})", self.scenario.summary, self.scenario.clause)];
        for (heading, quoted) in
            [("From the transcript:", &self.transcript), ("Its output ends:", &self.station_output)]
        {
            if !quoted.is_empty() {
                lines.push(heading.into());
                lines.extend(quoted.iter().map(|line| format!("  {line}")));
            }
        }
        lines.push(format!("To debug: {}", self.serve));
        lines
    }
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub lost: usize,
    pub fail: usize,
    pub pass: usize,
    pub skipped: usize,
}

#[derive(Serialize)]
pub struct Report {
    /// The version of `rmm`.
    pub version: &'static str,
    pub started: Timestamp,
    /// The station's command, with its placeholders. It is empty for a manual run.
    pub command: Vec<String>,
    /// The wire that the user named.
    pub wire: Option<Wire>,
    /// Whether the run went on to its last scenario.
    #[serde(rename = "complete")]
    pub is_complete: bool,
    /// The error that has ended the run, if one has.
    pub error: Option<String>,
    /// How many scenarios there are, with those that the user left out.
    pub known_scenarios: usize,
    pub counts: Counts,
    pub scenarios: Vec<ScenarioResult>,
}

impl Report {
    pub(crate) fn new(command: Vec<String>, wire: Option<Wire>) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION"),
            started: Timestamp::now(),
            command,
            wire,
            is_complete: false,
            error: None,
            known_scenarios: crate::scenarios::all().count(),
            counts: Counts::default(),
            scenarios: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, result: ScenarioResult) {
        match result.verdict {
            Verdict::Lost => self.counts.lost += 1,
            Verdict::Fail => self.counts.fail += 1,
            Verdict::Pass => self.counts.pass += 1,
            Verdict::Skipped => self.counts.skipped += 1,
        }
        self.scenarios.push(result);
    }

    /// Whether the station has passed. A run that was cut short, or in which nothing was judged, is no pass.
    pub fn has_passed(&self) -> bool {
        self.is_complete && self.counts.lost == 0 && self.counts.fail == 0 && self.counts.pass > 0
    }

    /// The conclusion, in one sentence.
    pub fn headline(&self) -> String {
        let Counts { lost, fail, pass, .. } = self.counts;
        if lost > 0 {
            format!("The station loses data, in {}.", counted(lost, "scenario"))
        } else if fail > 0 {
            format!("The station lost no data, but failed {}.", counted(fail, "scenario"))
        } else if !self.is_complete {
            "The run was cut short, so it is no pass.".into()
        } else if pass == 0 {
            "No scenario was judged, so nothing is known of the station.".into()
        } else if pass == 1 {
            "The station passed the one scenario that was judged.".into()
        } else {
            format!("The station passed all {pass} scenarios that were judged.")
        }
    }

    /// What the run does not show, in a sentence each.
    pub fn limits(&self) -> Vec<String> {
        let mut limits = Vec::new();
        if !self.is_complete && self.counts.lost + self.counts.fail > 0 {
            limits.push("The run was cut short.".into());
        }
        if let Some(error) = &self.error {
            limits.push(format!("An error ended it: {}.", printable(error)));
        }
        if self.scenarios.len() < self.known_scenarios {
            limits.push(format!(
                "The run has only {} of the {} scenarios.",
                self.scenarios.len(),
                self.known_scenarios
            ));
        }
        let mut passes = self.scenarios.iter().filter(|result| result.verdict == Verdict::Pass);
        if passes.any(|result| !result.evidence.contains(&Evidence::OutputFolder)) {
            limits.push("What the station saved was not seen.".into());
        }
        if self.has_passed() && !self.scenarios.iter().any(|result| result.has_erased) {
            limits.push("It never erased, so its erase is not tested.".into());
        }
        if self.has_passed() && self.wires_used() == BTreeSet::from([Wire::Ftp]) {
            limits.push(
                "Over FTP it cannot see a damaged directory, or a flight that a power cut has left unlisted.".into(),
            );
        }
        limits
    }

    fn wires_used(&self) -> BTreeSet<Wire> {
        self.scenarios.iter().flat_map(|result| result.wires_used.iter().copied()).collect()
    }

    /// The count of each verdict, as in "1 lost, 0 failed, 80 passed, 9 skipped".
    pub fn counts_text(&self) -> String {
        let Counts { lost, fail, pass, skipped } = self.counts;
        format!("{lost} lost, {fail} failed, {pass} passed, {skipped} skipped")
    }

    /// Each different note, with the number of scenarios that have it.
    pub fn notes(&self) -> Vec<String> {
        let mut counts = BTreeMap::<&str, usize>::new();
        for note in self.scenarios.iter().flat_map(|result| &result.notes) {
            *counts.entry(note).or_default() += 1;
        }
        counts.iter().map(|(note, &count)| format!("{note}, in {}.", counted(count, "scenario"))).collect()
    }

    /// The station's command on one line, or a remark that a person ran the station.
    fn station_text(&self) -> String {
        if self.command.is_empty() { "operated by hand".into() } else { printable(&self.command.join(" ")) }
    }
}
