//! USB device mode. The machine shows a laptop an Ethernet link, through the kernel's NCM function, and optionally the
//! volume as a read-only disk.
//!
//! The kernel's mass storage function would read the medium without the module's checks, even during a sanitize. So the
//! disk is a function of our own, through FunctionFS, and one more transport for the SCSI core.

#![cfg(unix)]

mod bulk;
mod function;
mod layout;

use std::io;
use std::thread::JoinHandle;

use rmm_configfs::Lock;
use rmm_device::Identity;
use rmm_scsi::Sessions;
use tokio_util::sync::CancellationToken;

use function::Endpoints;
pub use layout::{controller, prepare_for, remove_leftovers};

/// Owns the gadget, from the moment that a laptop can see it. Dropping this value removes the gadget.
pub struct Gadget {
    /// The name of this machine's network interface on the link.
    interface: String,
    /// The disk's endpoints, held here until [`Self::serve_disk`] takes them.
    endpoints: Option<Endpoints>,
    threads: Vec<JoinHandle<()>>,
    stop: CancellationToken,
    /// The lock on the gadget's folder, or `None` once the gadget is taken down.
    lock: Option<Lock>,
}

impl Gadget {
    pub fn start(identity: &Identity, has_disk: bool) -> io::Result<Self> {
        let controller = layout::controller()?;
        let mut gadget = Self {
            interface: String::new(),
            endpoints: None,
            threads: Vec::new(),
            stop: CancellationToken::new(),
            lock: Some(layout::claim()?),
        };
        if has_disk {
            let (control, endpoints) = function::open(layout::FUNCTIONFS_MOUNT.as_ref())?;
            let stop = gadget.stop.clone();
            gadget.endpoints = Some(endpoints);
            gadget.spawn(move || control.serve(&stop))?;
        }
        gadget.interface = layout::bind(&controller, identity, has_disk)?;
        Ok(gadget)
    }

    fn spawn(&mut self, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let thread = std::thread::Builder::new().name("gadget".into()).spawn(work)?;
        self.threads.push(thread);
        Ok(())
    }

    pub fn interface(&self) -> &str {
        &self.interface
    }

    /// Starts serving the disk. The laptop's first command waits until then. Must be called within the runtime.
    pub fn serve_disk(&mut self, sessions: Sessions) -> io::Result<()> {
        let Some(endpoints) = self.endpoints.take() else { return Ok(()) };
        let disk = bulk::Disk::new(endpoints, sessions, tokio::runtime::Handle::current(), self.stop.clone());
        self.spawn(|| disk.serve())
    }

    /// Takes the gadget down, as a drop does, and returns any error.
    pub fn stop(&mut self) -> io::Result<()> {
        let Some(_lock) = self.lock.take() else { return Ok(()) };
        self.stop.cancel();
        // This ends the transfer that a thread waits for.
        layout::unbind()?;
        for thread in self.threads.drain(..) {
            drop(thread.join());
        }
        self.endpoints = None;
        layout::release()
    }
}

impl Drop for Gadget {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            tracing::error!("{error}");
        }
    }
}
