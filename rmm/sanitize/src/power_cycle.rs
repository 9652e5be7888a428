//! A run's pause for a power cycle, which empties the medium's cache, and the evidence of that cycle.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::RunState;

/// How a power cycle is known. The variants are ordered from the best evidence to the weakest.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", tag = "known_by")]
pub enum PowerCycle {
    /// The drive's own count of power cycles has risen.
    DriveCount {
        before: u64,
        after: u64,
    },
    /// The medium went away and came back.
    Reconnection,
    OperatorsWord,
}

impl fmt::Display for PowerCycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DriveCount { before, after } => {
                write!(f, "the drive's own count of power cycles rose from {before} to {after}")
            }
            Self::Reconnection => f.write_str("the medium went away and came back"),
            Self::OperatorsWord => f.write_str("only the operator's word shows it"),
        }
    }
}

/// How far a run has come with the power cycle that was asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum CycleStage {
    #[default]
    NotAsked,
    /// The address test is still to be written.
    Asked,
    Waiting,
    /// The address test is still to be read back.
    Cycled(PowerCycle),
    ReadBack,
}

#[doc(hidden)]
impl RunState {
    /// Has the run pause after an address test, until [`Self::note_power_cycle`] is called. It cannot pass before that.
    pub fn ask_for_power_cycle(&mut self) {
        if self.cycle_stage == CycleStage::NotAsked {
            self.cycle_stage = CycleStage::Asked;
        }
    }

    /// Whether the run has paused for a power cycle. Until then, resuming it ends at once with `Halt::Stopped`.
    pub fn waits_for_power_cycle(&self) -> bool {
        self.cycle_stage == CycleStage::Waiting
    }

    /// Lets a run that waits go on. It then begins by reading the address test back.
    pub fn note_power_cycle(&mut self, cycle: PowerCycle) {
        if self.waits_for_power_cycle() {
            self.cycle_stage = CycleStage::Cycled(cycle);
        }
    }
}
