//! The answer to "did we get the flight?", in a word and in a sentence.

use rmm_flight::{Check, Inspection};
use serde::Serialize;

use crate::output::{Verdict, counted};

/// From the best to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    /// There is no fault and no warning.
    Sound,
    /// There are warnings, and no fault.
    Doubtful,
    /// There is a fault, or something could not be read.
    Damaged,
}

impl Condition {
    pub fn of(inspection: &Inspection) -> Self {
        if inspection.fault_count() > 0 {
            Self::Damaged
        } else if inspection.warning_count() > 0 {
            Self::Doubtful
        } else {
            Self::Sound
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Sound => "Sound",
            Self::Doubtful => "Doubtful",
            Self::Damaged => "Damaged",
        }
    }

    pub fn verdict(self, is_strict: bool) -> Verdict {
        Verdict::good_if(self == Self::Sound || (self == Self::Doubtful && !is_strict))
    }
}

/// Counts the findings and names their kinds, as in "1 fault (cut-end) and 2 warnings (dropout, index)".
pub fn findings_in_brief(inspection: &Inspection) -> String {
    let mut parts = Vec::new();
    for (count, noun, is_fault) in
        [(inspection.fault_count(), "fault", true), (inspection.warning_count(), "warning", false)]
    {
        let checks = inspection.counts.keys().filter(|check| matches!(check, Check::Fault(_)) == is_fault);
        let kinds: Vec<_> = checks.map(|check| check.name()).collect();
        if count > 0 {
            parts.push(format!("{} ({})", counted(count as usize, noun), kinds.join(", ")));
        }
    }
    let found = if parts.is_empty() { "no fault and no warning".into() } else { parts.join(" and ") };
    if inspection.waived.is_empty() { found } else { format!("{found}, apart from what is waived") }
}

/// The last line of a report. It ends with the faults, which are what decides the exit code.
pub fn totals(warnings: u64, faults: u64) -> String {
    format!("{}, {}.", counted(warnings as usize, "warning"), counted(faults as usize, "fault"))
}
