//! Sanitizing one medium or several, each as the job of a module that runs no services.
//!
//! Every medium is opened and checked before the first of them is written. A caller takes these steps:
//!
//! 1. [`open_all`] opens the media, and refuses any that must not be erased. A dry run ends with [`forecast()`].
//! 2. [`Batch::prepare`] checks where the reports go, and creates a module for each medium.
//! 3. The caller shows [`Batch::subjects`] to the user, who confirms them.
//! 4. [`Batch::confirm`] checks that they are still the same media, and removes hidden areas if that is asked for.
//! 5. [`ConfirmedBatch::run`] sanitizes them in parallel, and returns the [`Outcome`].

mod batch;
mod earlier_pass;
mod forecast;
mod outcome;
mod pause;
mod runs;
mod subject;

use std::path::PathBuf;

use rmm_jobs::Progress;
use rmm_sanitize::{Activity, Particulars, Request, Run};

pub use batch::{Batch, ConfirmedBatch};
pub use forecast::{Forecast, forecast};
pub use outcome::{BatchOutcome, MediumOutcome, Outcome, RunReport, SignedSummary, Summary, SummaryEntry};
pub(crate) use subject::batch_name;
pub use subject::{Subject, open_all};

/// The settings of a sanitize command.
pub struct Options {
    pub media: Vec<PathBuf>,
    pub request: Request,
    /// Whether a drive's hidden areas are removed first, so that they are overwritten too.
    pub unhide: bool,
    /// Whether each run pauses after the address test's writes, until the user has cycled the medium's power.
    pub power_cycle: bool,
    /// Whether a medium of a batch is sanitized even if it has passed before, and is unchanged since.
    pub again: bool,
    /// The medium's state folder. Several media get a folder each within it.
    pub state: Option<PathBuf>,
    /// Where a copy of the report goes: the JSON file for one medium, or a folder for several.
    pub report: Option<PathBuf>,
    /// The folder of the station whose key signs the reports.
    pub station: Option<PathBuf>,
    /// The details that the operator supplies for all the reports.
    pub particulars: Particulars,
    /// One asset tag for each medium, in the order of `media`, or empty.
    pub asset_tags: Vec<String>,
}

impl Options {
    fn has_several_media(&self) -> bool {
        self.media.len() > 1
    }
}

/// Receives progress events from the runs. The runs are parallel, so each event names its medium.
pub trait RunProgress: Progress {
    /// Called when the hidden areas of `subject` have been removed and it has its new size.
    fn unhidden(&self, subject: &Subject);

    /// Called when `subject` resumes an earlier `run` that was interrupted.
    fn resumed(&self, subject: &Subject, run: &Run);

    /// Called when `subject` has passed before, and is being read to see whether it needs another run.
    fn checking_earlier_pass(&self, subject: &Subject);

    /// Reports the progress of the run on the medium at `index` of [`Options::media`]. Called several times a second.
    fn update_activity(&self, index: usize, activity: Activity, has_ended: bool);
}
