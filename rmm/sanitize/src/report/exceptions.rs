//! What a verdict does not cover, and the banner that says so.

use rmm_media::{Description, Drive, HiddenArea, MediumKind};
use serde::{Deserialize, Serialize};

use super::Report;
use super::pages::VerdictKind;
use crate::{DriveEraseResult, EraseStatus, RunState, Verdict};

/// A reason why a pass means less than a reader would expect.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Exception {
    AcceptedBlocks,
    HiddenArea,
    NotPurged,
    Partition,
    /// A part of a disk or of a file that is no partition, or one of a drive's namespaces.
    Slice,
    Rehearsal,
}

impl Exception {
    pub(super) fn all_of(report: &Report, drive: Option<&Drive>) -> Vec<Self> {
        Self::find(&report.medium, drive, &report.drive_erase, !report.manually_secured.is_empty())
    }

    fn find(
        medium: &Description,
        drive: Option<&Drive>,
        erase: &DriveEraseResult,
        has_accepted_blocks: bool,
    ) -> Vec<Self> {
        let is_not_purged = matches!(erase, DriveEraseResult::Unavailable | DriveEraseResult::Failed(_));
        let is_part = medium.kind == MediumKind::Partition;
        let is_slice = (is_part && medium.file_id.is_some())
            || drive.is_some_and(|it| it.is_slice || it.other_namespaces.is_some_and(|count| count > 0));
        let candidates = [
            (Self::AcceptedBlocks, has_accepted_blocks),
            (Self::HiddenArea, medium.hidden_area == HiddenArea::Present),
            (Self::NotPurged, is_not_purged),
            (Self::Partition, is_part && !is_slice),
            (Self::Slice, is_slice),
            (Self::Rehearsal, medium.simulated_faults || medium.is_overlay()),
        ];
        candidates.into_iter().filter(|(_, applies)| *applies).map(|(exception, _)| exception).collect()
    }

    /// The words that follow "PASS" and a comma in the banner.
    fn phrase(self) -> &'static str {
        match self {
            Self::AcceptedBlocks => "with blocks accepted by hand",
            Self::HiddenArea => "with a hidden area untouched",
            Self::NotPurged => "but NOT PURGED",
            Self::Partition => "of ONE PARTITION only",
            Self::Slice => "of A SLICE of a disk only",
            Self::Rehearsal => "as a REHEARSAL with simulated faults",
        }
    }
}

impl RunState {
    /// The first line of the run's certificate as it would be now.
    #[doc(hidden)]
    pub fn banner(&self) -> String {
        Headline::new(self.verdict(), &self.record.run.medium, &self.exceptions()).text()
    }

    /// The exceptions with which a pass holds.
    #[doc(hidden)]
    pub fn exceptions(&self) -> Vec<Exception> {
        let run = &self.record.run;
        let has_accepted_blocks = self.record.table.with_standing(EraseStatus::Accepted).next().is_some();
        Exception::find(&run.medium, self.annex.drive.as_ref(), &run.drive_erase, has_accepted_blocks)
    }
}

pub(super) struct Headline {
    pub verdict_kind: VerdictKind,
    /// The verdict with its exceptions.
    pub verdict: String,
    consequence: Option<&'static str>,
}

impl Headline {
    pub fn of(report: &Report, drive: Option<&Drive>) -> Self {
        Self::new(report.verdict, &report.medium, &Exception::all_of(report, drive))
    }

    fn new(verdict: Verdict, medium: &Description, exceptions: &[Exception]) -> Self {
        let (verdict_kind, verdict, consequence) = match verdict {
            Verdict::Pass if medium.is_overlay() => (VerdictKind::Qualified, "REHEARSAL", "nothing was destroyed"),
            Verdict::Pass => return Self::of_pass(exceptions),
            Verdict::Fail => (VerdictKind::Fail, "FAIL", "do not release this medium"),
            Verdict::Incomplete => (VerdictKind::Incomplete, "INCOMPLETE", "do not release this medium"),
        };
        Self { verdict_kind, verdict: verdict.into(), consequence: Some(consequence) }
    }

    fn of_pass(exceptions: &[Exception]) -> Self {
        let mut verdict = String::from("PASS");
        for exception in exceptions {
            verdict += ", ";
            verdict += exception.phrase();
        }
        let verdict_kind = if exceptions.is_empty() { VerdictKind::Pass } else { VerdictKind::Qualified };
        Self { verdict_kind, verdict, consequence: None }
    }

    pub fn text(&self) -> String {
        match self.consequence {
            Some(consequence) => format!("{}: {consequence}", self.verdict),
            None => self.verdict.clone(),
        }
    }
}
