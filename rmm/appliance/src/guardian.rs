//! Taking fabrics and the gadget down after a kill. The kernel keeps them otherwise, and their hosts would wait.

use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::Context;

/// A second process, which waits for this one to die. Dropping it ends that.
pub struct Guardian(Child);

impl Guardian {
    /// Starts `rmm kernel guard`. `None` if that would not have the right to take anything down.
    pub fn start() -> anyhow::Result<Option<Self>> {
        if !rmm_os::process::is_root() {
            return Ok(None);
        }
        // With another name and a group of its own, it escapes most kills that are meant for us.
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

/// The guardian's own work: it waits until standard input has ended and `parent` has died, and then tidies up.
pub fn guard(parent: u32) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    // systemd asks all that is left of a service to terminate.
    runtime.block_on(async { rmm_os::signals::outlast_termination() })?;
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    // The parent's locks may outlast that pipe for a moment.
    while parent_id() == parent {
        std::thread::sleep(Duration::from_millis(10));
    }
    tidy()
}

/// Takes down the fabrics and the gadget that no running module has. It tries both, even if the first fails.
pub fn tidy() -> anyhow::Result<()> {
    let fabrics = rmm_tcmu::remove_leftovers();
    let gadget = rmm_gadget::remove_leftovers();
    fabrics?;
    Ok(gadget?)
}
