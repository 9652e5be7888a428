//! `rmm health`, for a container's health check.

use anyhow::Context;
use rmm_appliance::status::{self, Status};

use crate::output;

/// Prints the state of the module at `at`, and fails if it does not answer. A module that is busy or has no media
/// counts as healthy, since a restart would not help.
pub fn run(at: &str) -> anyhow::Result<()> {
    let Status { state, state_name, media, .. } =
        status::fetch(at).with_context(|| format!("no module answers at {at}"))?;
    let media = media.why_not.unwrap_or("the media is ready".into());
    Ok(output::print(format!("State {state:02}, {state_name}; {media}").replace(char::is_control, " "))?)
}
