//! Taking fabrics and the gadget down after a kill. The kernel keeps them otherwise, and their hosts would wait.

use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::KernelCommand;
use crate::config::Config;

/// A second process, which waits for this one to die. Dropping it ends that.
pub struct Guardian(Child);

impl Guardian {
    /// `None` if it would have nothing to do, or not the right to.
    pub fn for_modules<'a>(mut configs: impl Iterator<Item = &'a Config>) -> anyhow::Result<Option<Self>> {
        if !configs.any(|it| !it.fabric.is_empty() || it.gadget.is_some()) || !rustix::process::geteuid().is_root() {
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
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

pub fn run(command: KernelCommand) -> anyhow::Result<()> {
    match command {
        KernelCommand::Guard { parent } => {
            // systemd sends this to all that is left of a service.
            let _ignored = tokio::runtime::Builder::new_current_thread()
                .enable_io()
                .build()?
                .block_on(async { signal(SignalKind::terminate()) })?;
            std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
            // Its locks may outlast that pipe for a moment.
            while parent_id() == parent {
                std::thread::sleep(Duration::from_millis(10));
            }
            tidy()
        }
        KernelCommand::Tidy => tidy(),
        KernelCommand::Prepare => crate::appliance::prepare_gadget(),
    }
}

fn tidy() -> anyhow::Result<()> {
    Ok(rmm_tcmu::remove_leftovers().and(rmm_gadget::remove_leftovers())?)
}
