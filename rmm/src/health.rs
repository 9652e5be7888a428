//! `rmm health`, for a container's health check.

use anyhow::Context;
use rmm_appliance::status::{self, Status};

use crate::output;

/// A module that is busy, or has no media, is well: a restart would mend neither.
pub fn run(at: &str) -> anyhow::Result<()> {
    let Status { state, state_name, media, .. } =
        status::ask(at).with_context(|| format!("no module answers at {at}"))?;
    let media = media.why_not.unwrap_or("the media is ready".into());
    Ok(output::print(format!("State {state:02}, {state_name}; {media}").replace(char::is_control, " "))?)
}
