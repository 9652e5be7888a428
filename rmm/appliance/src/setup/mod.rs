//! Turns a stock Debian or Raspberry Pi OS into an appliance, and undoes that set-up.
//!
//! The plan is saved before its first step, and each undo step is safe to repeat. So an interrupted set-up can be
//! undone, and a failed set-up is undone at once: the user may have no other way into the machine.

mod edit;
mod plan;

use std::io::Write;
use std::path::Path;

use anyhow::{Context, ensure};
use rmm_jobs::text_file;

use crate::{SERVICE, system};
pub use plan::{Plan, check_packaged};

/// The path of the saved plan. It is outside the state folder, since root runs the plan's commands and the service can
/// write to that folder.
const SAVED_PLAN: &str = "/etc/rmm/setup.json";

/// The result of a set-up.
pub enum Outcome {
    /// The module runs, and starts with the machine.
    Running,
    /// A step has failed. The caller shows why, and then calls [`undo`], which may take long.
    Failed {
        error: anyhow::Error,
        /// The last error that the service exited with, if its log has one.
        service_error: Option<String>,
    },
}

/// The result of undoing a set-up.
pub struct UndoOutcome {
    /// An error for each step that has failed. The set-up is wholly undone if there is none.
    pub failures: Vec<anyhow::Error>,
}

/// Reads the saved plan. Returns `None` if this machine has not been set up.
pub fn saved_plan() -> anyhow::Result<Option<Plan>> {
    ensure!(rmm_os::process::is_root(), "only root can change the machine; run `sudo rmm setup`");
    if !Path::new(SAVED_PLAN).exists() {
        return Ok(None);
    }
    Ok(Some(serde_json::from_str(&text_file::read(Path::new(SAVED_PLAN))?).context(SAVED_PLAN)?))
}

/// Saves and applies `plan`. Fails only if nothing was changed; a later failure is returned in the outcome.
pub fn set_up(plan: &Plan) -> anyhow::Result<Outcome> {
    ignore_hang_up()?;
    let write = |file: &mut std::fs::File| writeln!(file, "{}", serde_json::to_string_pretty(plan)?);
    rmm_media::replace_file(Path::new(SAVED_PLAN), 0o600, write)
        .context("cannot save the plan, so nothing was changed")?;
    match apply_steps(plan) {
        Ok(()) => Ok(Outcome::Running),
        Err(error) => Ok(Outcome::Failed { error, service_error: system::last_error() }),
    }
}

/// Reverts `plan`. Fails only if nothing was changed; later failures are in `failures`.
pub fn undo(plan: &Plan) -> anyhow::Result<UndoOutcome> {
    ignore_hang_up()?;
    Ok(revert_steps(plan))
}

/// Ignores SIGHUP for the rest of the process, since taking over the port may disconnect the terminal.
fn ignore_hang_up() -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    runtime.block_on(async { rmm_os::signals::survive_hang_up() })
}

fn apply_steps(plan: &Plan) -> anyhow::Result<()> {
    for command in &plan.prepare {
        system::run(command)?;
    }
    for edit in &plan.edits {
        edit.apply()?;
    }
    for command in &plan.start {
        system::run(command)?;
    }
    ensure!(system::is_active(SERVICE), "the service has not started");
    Ok(())
}

/// Runs the plan's undo steps. It continues after a failed step, so that the port is restored if possible.
fn revert_steps(plan: &Plan) -> UndoOutcome {
    let mut failures = Vec::new();
    for command in &plan.stop {
        if let Err(error) = system::run(command) {
            failures.push(error);
        }
    }
    for edit in plan.edits.iter().rev() {
        if let Err(error) = edit.revert() {
            failures.push(error);
        }
    }
    for command in &plan.restore {
        if let Err(error) = system::run(command) {
            failures.push(error);
        }
    }
    if failures.is_empty()
        && let Err(error) = std::fs::remove_file(SAVED_PLAN).context(SAVED_PLAN)
    {
        failures.push(error);
    }
    UndoOutcome { failures }
}
