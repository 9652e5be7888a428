//! The one way in which a job tells its caller how it is getting on.

use std::ops::Range;
use std::path::Path;

use rmm_flight::Reading;
use rmm_media::Storage;

use crate::copy_out::Copied;

/// Hears from a job while it works. Nothing that decides the job's outcome comes only this way: that is in its result.
pub trait Progress {
    /// A stage of the work begins, which has this many `bytes` if that is known.
    fn begin(&self, _bytes: Option<u64>) {}

    /// The job turns to the file or the step of this `name`.
    fn working_on(&self, _name: &str) {}

    /// This many more `bytes` of the stage are done.
    fn advance(&self, _bytes: u64) {}

    /// A step that the user is waiting for has been reached, such as that a port is open.
    fn note(&self, _news: &str) {}

    /// Something that the user should know at once. The job goes on.
    fn warn(&self, _warning: &str) {}

    /// The file at `path` is whole, and has its name.
    fn placed(&self, _path: &Path) {}

    /// Like [`Self::placed`], for the copy of a volume's file.
    fn copied(&self, file: &Copied) {
        self.placed(&file.path);
    }
}

/// For a caller that wants only the result.
pub struct Silent;

impl Progress for Silent {}

/// A reading of `medium` that tells `progress` how far it has come through `bytes`.
pub fn reading<'a>(medium: &'a dyn Storage, bytes: Range<u64>, progress: &'a dyn Progress) -> Reading<'a> {
    progress.begin(Some(bytes.end - bytes.start));
    let mut reached = bytes.start;
    let note = move |offset: u64| {
        progress.advance(offset.saturating_sub(reached));
        reached = reached.max(offset);
        Ok(())
    };
    Reading::with_progress(medium, note).ahead()
}
