//! An SBP-2 target for the SCSI core (10.9.3.1), on either of two IEEE 1394 buses: a virtual one on
//! a Unix socket, or a real controller through Linux's `/dev/fw*`.
//!
//! A host writes the address of an operation request block (ORB) to one of our registers. We then
//! read the ORB from the host's memory, move its data, and write a status block back. Each login
//! is one task that does so for one ORB at a time.

#![cfg(unix)]

mod agent;
mod command;
mod compat;
mod config_rom;
mod fetch;
mod link;
mod linux;
mod logins;
mod management;
mod memory;
mod request_block;
mod socket;
mod status_block;
mod target;

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use rmm_net::Shaper;

pub use compat::*;
use target::Target;

/// Whether `path` names a controller's device. A missing `/dev/fw*` counts too, so that no socket is made there.
pub fn is_controller(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_char_device())
        || path.to_string_lossy().starts_with("/dev/fw")
}

/// A running SBP-2 target. It serves until it is dropped.
pub struct Service(Arc<Target>);

impl Service {
    /// Starts the target. `path` is a controller's device, or the path of the socket to create. Must be called within
    /// the runtime.
    pub fn start(path: &Path, scsi: Arc<rmm_scsi::Target>, shaper: Arc<Shaper>) -> io::Result<Self> {
        let start = if is_controller(path) { linux::start } else { socket::start };
        start(path, scsi, shaper).map(Self)
    }

    /// Sets the SCSI target that later logins get, after a reset of the module.
    pub fn set_scsi(&self, scsi: Arc<rmm_scsi::Target>) {
        *self.0.scsi.lock() = scsi;
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.0.stop.cancel();
        self.0.bus.close();
    }
}
