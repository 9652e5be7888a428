//! The evidence that a medium has been without power, which empties its cache.

use std::fmt;

use serde::{Deserialize, Serialize};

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
