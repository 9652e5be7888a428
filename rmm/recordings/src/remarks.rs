//! What a user must know of a recording or a stream that has been read.

use rmm_jobs::Progress;

#[derive(Default)]
pub(crate) struct Remarks {
    pub warnings: Vec<String>,
    /// Each means that some of the stream is missing.
    pub losses: Vec<String>,
}

impl Remarks {
    /// Tells `progress` the warnings, and returns the losses.
    pub fn into_losses(self, progress: &dyn Progress) -> Vec<String> {
        for warning in &self.warnings {
            progress.warn(warning);
        }
        self.losses
    }
}
