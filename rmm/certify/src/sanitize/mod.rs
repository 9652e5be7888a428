//! Sanitizing one medium or several, each as the job of a module that runs no services.
//!
//! Every medium is opened and checked before the first of them is written. A caller takes these steps:
//!
//! 1. [`open_all`] opens the media, and refuses those that must be left alone. A dry run ends with [`forecast()`].
//! 2. [`Batch::prepare`] checks where the reports go, and makes a module of each medium.
//! 3. The caller shows [`Batch::subjects`] to the user, who confirms them.
//! 4. [`Batch::confirm`] checks that they are still the same media, and removes hidden areas if that is asked for.
//! 5. [`ConfirmedBatch::run`] sanitizes them side by side, and returns the [`Outcome`].

mod batch;
mod copies;
mod forecast;
mod outcome;
mod runs;
mod subject;

use std::path::PathBuf;

use rmm_jobs::Progress;
use rmm_sanitize::{Activity, Particulars, Request, Run};

pub use batch::{Batch, ConfirmedBatch};
pub use forecast::{Forecast, forecast};
pub use outcome::{BatchOutcome, MediumOutcome, Outcome, Reported, SignedSummary, Summary, SummaryEntry};
pub use subject::{Subject, open_all};

/// What the user asks for.
pub struct Options {
    pub media: Vec<PathBuf>,
    pub request: Request,
    /// Whether a drive's hidden areas are removed first, so that they are overwritten too.
    pub unhide: bool,
    /// The medium's state folder. Several media get a folder each within it.
    pub state: Option<PathBuf>,
    /// Where a copy of the report goes: the JSON file for one medium, or a folder for several.
    pub report: Option<PathBuf>,
    /// The folder of the station whose key signs the reports.
    pub station: Option<PathBuf>,
    /// What the operator says of all the runs.
    pub particulars: Particulars,
    /// One tag for each medium, in their order, or none at all.
    pub asset_tags: Vec<String>,
}

impl Options {
    fn has_several_media(&self) -> bool {
        self.media.len() > 1
    }
}

/// Hears how the runs are getting on. They go side by side, so each event names its medium.
pub trait RunProgress: Progress {
    /// The hidden areas of `subject` have been removed, and it has its new size.
    fn unhidden(&self, subject: &Subject);

    /// `subject` goes on with this earlier `run`, which was cut off.
    fn resumed(&self, subject: &Subject, run: &Run);

    /// The run on the medium at `index` of [`Options::media`] has come this far. This is called several times a second.
    fn reached(&self, index: usize, activity: Activity, has_ended: bool);
}
