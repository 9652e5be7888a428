//! Progress reporting from a job to its caller.

use std::ops::Range;
use std::path::Path;

use rmm_flight::Reading;
use rmm_media::Storage;

use crate::copy_out::Copied;

/// Receives a job's progress reports. Anything that decides the job's outcome is also in the job's result.
pub trait Progress {
    /// Reports the start of a stage, with its total `bytes` if known.
    fn begin(&self, _bytes: Option<u64>) {}

    /// Reports that the job has started on the file or the step `name`.
    fn working_on(&self, _name: &str) {}

    /// Reports that `bytes` more bytes of the stage are done.
    fn advance(&self, _bytes: u64) {}

    /// Reports that the job has ended, where others go on beside it.
    fn end(&self) {}

    /// Reports an event that the user is waiting for, such as a port being open.
    fn note(&self, _news: &str) {}

    /// Reports a warning that the user should see at once. The job continues.
    fn warn(&self, _warning: &str) {}

    /// Reports that the file at `path` is complete, and has its final name.
    fn placed(&self, _path: &Path) {}

    /// Like [`Self::placed`], for the copy of a volume's file.
    fn copied(&self, file: &Copied) {
        self.placed(file.path());
    }
}

/// A `Progress` that ignores every report, for a caller that wants only the result.
pub struct Silent;

impl Progress for Silent {}

/// Creates a reader of `medium` that reports to `progress` how far it has read through `bytes`.
pub fn reading<'a>(medium: &'a dyn Storage, bytes: Range<u64>, progress: &'a dyn Progress) -> Reading<'a> {
    progress.begin(Some(bytes.end - bytes.start));
    let mut furthest_offset = bytes.start;
    let report_offset = move |offset: u64| {
        progress.advance(offset.saturating_sub(furthest_offset));
        furthest_offset = furthest_offset.max(offset);
        Ok(())
    };
    Reading::with_progress(medium, report_offset).ahead()
}
