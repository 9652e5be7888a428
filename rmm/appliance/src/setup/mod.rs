//! Making a stock Debian or Raspberry Pi OS an appliance, and undoing that.
//!
//! The plan is saved before its first step, and each step of its undoing may be made twice. So a set-up that is cut
//! off can be undone, and one that fails is undone at once: the user may have no other way into the machine.

mod edit;
mod plan;

use std::io::Write;
use std::path::Path;

use anyhow::{Context, ensure};
use rmm_jobs::text_file;

use crate::{SERVICE, system};
pub use plan::{Plan, check_packaged};

/// Where the plan is saved. It is not in the state folder: root does what this says, and the service can write there.
const RECORD: &str = "/etc/rmm/setup.json";

/// How a set-up has ended.
pub enum Outcome {
    /// The module runs, and starts with the machine.
    Running,
    /// A step has failed. The caller shows why, and then calls [`undo`], which may take long.
    Failed {
        error: anyhow::Error,
        /// Why the service has last ended by itself, if its log says.
        service_error: Option<String>,
    },
}

/// How the undoing of a set-up has ended.
pub struct Undoing {
    /// An error for each step that has failed. The set-up is wholly undone if there is none.
    pub failures: Vec<anyhow::Error>,
}

/// The plan that this machine was set up by, if it was.
pub fn saved_plan() -> anyhow::Result<Option<Plan>> {
    ensure!(rmm_os::process::is_root(), "only root can change the machine; run `sudo rmm setup`");
    if !Path::new(RECORD).exists() {
        return Ok(None);
    }
    Ok(Some(serde_json::from_str(&text_file::read(Path::new(RECORD))?).context(RECORD)?))
}

/// Carries out `plan`. An error means that nothing was changed.
pub fn set_up(plan: &Plan) -> anyhow::Result<Outcome> {
    outlast_the_terminal()?;
    let write = |file: &mut std::fs::File| writeln!(file, "{}", serde_json::to_string_pretty(plan)?);
    rmm_media::replace_file(Path::new(RECORD), 0o600, write).context("cannot save the plan, so nothing was changed")?;
    match take_steps(plan) {
        Ok(()) => Ok(Outcome::Running),
        Err(error) => Ok(Outcome::Failed { error, service_error: system::last_error() }),
    }
}

/// Takes `plan` back. An error means that nothing was changed.
pub fn undo(plan: &Plan) -> anyhow::Result<Undoing> {
    outlast_the_terminal()?;
    Ok(reverse_steps(plan))
}

/// The terminal may go away with the port. The handler stays for as long as the process does.
fn outlast_the_terminal() -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    runtime.block_on(async { rmm_os::signals::outlast_hang_up() })
}

fn take_steps(plan: &Plan) -> anyhow::Result<()> {
    for command in &plan.prepare {
        system::run(command)?;
    }
    for edit in &plan.edits {
        edit.make()?;
    }
    for command in &plan.start {
        system::run(command)?;
    }
    ensure!(system::is_active(SERVICE), "the service has not started");
    Ok(())
}

/// It goes on past a step that fails, so that the port comes back if it can.
fn reverse_steps(plan: &Plan) -> Undoing {
    let mut failures = Vec::new();
    for command in &plan.stop {
        if let Err(error) = system::run(command) {
            failures.push(error);
        }
    }
    for edit in plan.edits.iter().rev() {
        if let Err(error) = edit.reverse() {
            failures.push(error);
        }
    }
    for command in &plan.restore {
        if let Err(error) = system::run(command) {
            failures.push(error);
        }
    }
    if failures.is_empty()
        && let Err(error) = std::fs::remove_file(RECORD).context(RECORD)
    {
        failures.push(error);
    }
    Undoing { failures }
}
