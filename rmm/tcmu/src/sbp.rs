//! sbp_target, the kernel's SBP-2 target.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rmm_configfs as configfs;

use crate::backstore;

pub(crate) const DRIVER: &str = "sbp";
/// A host logs out once it has seen that the units are gone, or else its login runs out.
const PATIENCE: Duration = Duration::from_secs(15);
const PAUSE: Duration = Duration::from_millis(50);

/// Takes a port's units away, and waits for its hosts to leave. The driver cannot end a login, and if the port were
/// removed under one, the kernel would go on using memory that it has freed.
pub(crate) fn close(port: &Path, units: &[PathBuf]) -> io::Result<()> {
    let group = port.join("tpgt_1");
    // Removing a LUN waits for its commands, which keep coming until it has gone.
    std::thread::scope(|scope| {
        let remove = || configfs::list(group.join("lun")).iter().try_for_each(|(_, lun)| configfs::remove(lun));
        let removal = std::thread::Builder::new().spawn_scoped(scope, remove)?;
        while !removal.is_finished() {
            units.iter().for_each(|unit| backstore::fail_pending_commands(unit));
            std::thread::sleep(PAUSE);
        }
        removal.join().unwrap_or_else(|_| Err(io::Error::other("the removal of the LUNs has failed")))
    })?;
    let start = Instant::now();
    loop {
        match configfs::set(group.join("enable"), 0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy && start.elapsed() < PATIENCE => {
                std::thread::sleep(PAUSE)
            }
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                return Err(io::Error::other("an IEEE 1394 host is still logged in; unplug it, and start rmm again"));
            }
            ended => return ended,
        }
    }
}
