//! Removes fabrics and the gadget after the module is killed. Otherwise the kernel keeps them, and their hosts hang.

use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::Context;
use rmm_os::user::User;

use crate::USER;

/// A child process that cleans up after this process dies. Dropping the guardian kills the child.
pub struct Guardian(Child);

impl Guardian {
    /// Starts `rmm kernel guard`. Returns `None` unless this process is root, since cleaning up needs root.
    pub fn start() -> anyhow::Result<Option<Self>> {
        if !rmm_os::process::is_root() {
            return Ok(None);
        }
        // A different name and process group let the child survive most kills that are aimed at this process.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("rmm-guardian").process_group(0).args(["kernel", "guard", &std::process::id().to_string()]);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn();
        Ok(Some(Self(child.context("cannot start the process that tidies up after a kill")?)))
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        if self.0.kill().is_ok() {
            let _ = self.0.wait();
        }
    }
}

/// Runs the guardian: waits until standard input has ended and `parent` has died, and then cleans up.
pub fn guard(parent: u32) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    // systemd sends SIGTERM to every remaining process of a service.
    runtime.block_on(async { rmm_os::signals::survive_termination() })?;
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    // The parent's locks may outlast that pipe for a moment.
    while parent_id() == parent {
        std::thread::sleep(Duration::from_millis(10));
    }
    remove_leftovers()
}

/// Removes the fabrics and the gadget that no running module owns. Both are tried, even if the first fails.
pub fn remove_leftovers() -> anyhow::Result<()> {
    let fabrics = rmm_tcmu::remove_leftovers();
    let gadget = rmm_gadget::remove_leftovers();
    fabrics?;
    Ok(gadget?)
}

/// Creates the USB gadget for the service's user. This requires root.
pub fn prepare_gadget() -> anyhow::Result<()> {
    let id = User::id_of(USER).with_context(|| format!("this machine has no user {USER}"))?;
    Ok(rmm_gadget::prepare_for(id)?)
}
