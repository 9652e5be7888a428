//! sbp_target, the kernel's SBP-2 target.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, Instant};

use rmm_configfs as configfs;

pub(crate) const DRIVER: &str = "sbp";
/// How long to wait for hosts to leave. A host logs out once it sees that the units are gone, or else its login
/// expires.
const LOGOUT_TIMEOUT: Duration = Duration::from_secs(15);

/// Removes a port's units, and waits for its hosts to leave. The driver cannot end a login, and if the port were
/// removed during a login, the kernel would go on using memory that it has freed.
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
