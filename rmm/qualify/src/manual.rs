//! Qualifying a station that a person operates, such as a program with windows on another machine.

use std::path::Path;

use anyhow::ensure;

use crate::copies::FolderListing;
use crate::judge::Ending;
use crate::scenario::OutputFolder;
use crate::suite::{INTERRUPTED, Next, conclude};
use crate::{Endpoints, Evidence, LoadedScenario, Report, Scenario, ScenarioResult, Suite};

/// What the person says when the station has finished with a cartridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The station said that the download has succeeded.
    Success,
    /// The station reported an error, or warned that data may be missing.
    Failure,
    /// The station crashed or hung.
    Breakdown,
    /// The station has finished, and the person does not say how.
    Done,
    /// Serves the same scenario again, from its start.
    Repeat,
    Skip,
    Quit,
}

/// The person at the station.
pub trait Operator {
    /// Says that the cartridge of `scenario` is in, and waits until the station has finished with it.
    fn wait_for_station(&self, scenario: &Scenario, endpoints: &Endpoints) -> Answer;
}

impl Suite<'_> {
    /// Serves one scenario after another, and waits for `operator` at each. `out` is the station's output folder, if we
    /// can read it. Only files that appear or change during a scenario count for it, and nothing in `out` is changed.
    pub fn run_manually(&self, operator: &dyn Operator, out: Option<&Path>) -> anyhow::Result<Report> {
        if let Some(out) = out {
            ensure!(
                out.is_dir(),
                "{} is not a folder; --out names the folder that the station saves into",
                out.display()
            );
        }
        self.run_each(Vec::new(), |scenario| {
            if !matches!(scenario.output_folder, OutputFolder::Empty) {
                let reason = "It prepares the station's output folder, which a manual run leaves alone.";
                return Ok(Next::GoOn(Box::new(ScenarioResult::skipped(scenario, reason))));
            }
            loop {
                if let Some(next) = self.serve_once(scenario, operator, out)? {
                    return Ok(next);
                }
            }
        })
    }

    /// Serves `scenario` until the operator answers. Returns `None` if the operator wants it again.
    fn serve_once(
        &self,
        scenario: &'static Scenario,
        operator: &dyn Operator,
        out: Option<&Path>,
    ) -> anyhow::Result<Option<Next>> {
        let before = match out {
            Some(out) => FolderListing::of(out)?,
            None => FolderListing::default(),
        };
        let loaded = LoadedScenario::new(scenario)?;
        let module = (self.start_module)(&loaded)?;
        let ending = match operator.wait_for_station(scenario, &module.endpoints) {
            Answer::Success => Ending::Success,
            Answer::Failure => Ending::Failure("by the operator's answer".into()),
            Answer::Breakdown => Ending::Crash("It crashed or hung, by the operator's answer.".into()),
            Answer::Done => Ending::Unknown,
            Answer::Repeat => return Ok(None),
            Answer::Skip => {
                return Ok(Some(Next::GoOn(Box::new(ScenarioResult::skipped(scenario, "The operator skipped it.")))));
            }
            Answer::Quit => return Ok(Some(Next::Stop(INTERRUPTED))),
        };
        // A person who answers without having run the station has most likely made a slip.
        let ending = if module.journal.traffic().is_empty() { Ending::Unknown } else { ending };
        let saved = match out {
            Some(out) => Some(FolderListing::of(out)?.changed_since(&before)),
            None => None,
        };
        let mut result = conclude(scenario, &loaded, &module.journal, &ending, saved.as_deref())?;
        if ending != Ending::Unknown {
            result.evidence.push(Evidence::OperatorAnswer);
        }
        Ok(Some(Next::GoOn(Box::new(result))))
    }
}
