//! What a verdict does not cover, and the banner that says so.

use rmm_media::HiddenArea;
use serde::{Deserialize, Serialize};

use super::Report;
use super::pages::VerdictKind;
use crate::{DriveEraseResult, Verdict};

/// A reason why a pass means less than a reader would expect.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Exception {
    Rehearsal,
    AcceptedBlocks,
    HiddenArea,
    NotPurged,
}

impl Exception {
    pub(super) fn all_of(report: &Report) -> Vec<Self> {
        let is_not_purged = matches!(report.drive_erase, DriveEraseResult::Unavailable | DriveEraseResult::Failed(_));
        let candidates = [
            (Self::Rehearsal, report.medium.is_overlay()),
            (Self::AcceptedBlocks, !report.manually_secured.is_empty()),
            (Self::HiddenArea, report.medium.hidden_area == HiddenArea::Present),
            (Self::NotPurged, is_not_purged),
        ];
        candidates.into_iter().filter(|(_, applies)| *applies).map(|(exception, _)| exception).collect()
    }
}

pub(super) struct Headline {
    pub verdict_kind: VerdictKind,
    /// The verdict with its exceptions.
    pub verdict: String,
    consequence: Option<&'static str>,
}

impl Headline {
    pub fn of(report: &Report) -> Self {
        let (verdict_kind, verdict, consequence) = match report.verdict {
            Verdict::Pass if report.medium.is_overlay() => {
                (VerdictKind::Qualified, "REHEARSAL", "nothing was destroyed")
            }
            Verdict::Pass => return Self::of_pass(report),
            Verdict::Fail => (VerdictKind::Fail, "FAIL", "do not release this medium"),
            Verdict::Incomplete => (VerdictKind::Incomplete, "INCOMPLETE", "do not release this medium"),
        };
        Self { verdict_kind, verdict: verdict.into(), consequence: Some(consequence) }
    }

    fn of_pass(report: &Report) -> Self {
        let mut exceptions = String::new();
        if !report.manually_secured.is_empty() {
            exceptions += ", with blocks accepted by hand";
        }
        if report.medium.hidden_area == HiddenArea::Present {
            exceptions += ", with a hidden area untouched";
        }
        if matches!(report.drive_erase, DriveEraseResult::Unavailable | DriveEraseResult::Failed(_)) {
            exceptions += ", but NOT PURGED";
        }
        let verdict_kind = if exceptions.is_empty() { VerdictKind::Pass } else { VerdictKind::Qualified };
        Self { verdict_kind, verdict: format!("PASS{exceptions}"), consequence: None }
    }

    pub fn text(&self) -> String {
        match self.consequence {
            Some(consequence) => format!("{}: {consequence}", self.verdict),
            None => self.verdict.clone(),
        }
    }
}
