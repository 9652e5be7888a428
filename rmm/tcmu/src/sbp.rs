//! sbp_target, the kernel's SBP-2 target.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, Instant};

use rmm_configfs as configfs;

pub(crate) const DRIVER: &str = "sbp";
/// A host logs out once it has seen that the units are gone, or else its login runs out.
const LOGOUT_TIMEOUT: Duration = Duration::from_secs(15);

/// Takes a port's units away, and waits for its hosts to leave. The driver cannot end a login, and if the port were
/// removed under one, the kernel would go on using memory that it has freed.
pub(crate) fn close(port: &Path) -> io::Result<()> {
    for (_, lun) in configfs::list(port.join("tpgt_1/lun")) {
        configfs::remove(&lun)?;
    }
    let start = Instant::now();
    while start.elapsed() < LOGOUT_TIMEOUT {
        match configfs::set(port.join("tpgt_1/enable"), 0) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => std::thread::sleep(Duration::from_millis(100)),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            ended => return ended,
        }
    }
    Err(io::Error::other("an IEEE 1394 host is still logged in; unplug it, and start rmm again"))
}
