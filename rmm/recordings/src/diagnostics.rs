//! The warnings and losses found while reading a recording or a stream.

use rmm_jobs::Progress;

#[derive(Default)]
pub(crate) struct Diagnostics {
    pub warnings: Vec<String>,
    /// Messages about parts of the stream that are missing.
    pub losses: Vec<String>,
}

impl Diagnostics {
    /// Reports the warnings to `progress`, and returns the losses.
    pub fn into_losses(self, progress: &dyn Progress) -> Vec<String> {
        for warning in &self.warnings {
            progress.warn(warning);
        }
        self.losses
    }
}
