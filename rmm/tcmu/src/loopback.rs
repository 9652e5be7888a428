//! tcm_loop, whose host is this machine.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rmm_configfs as configfs;

pub(crate) const DRIVER: &str = "loopback";
/// How long to wait for the device files. The disk driver probes the unit only after the scan has ended.
const DEVICE_FILE_TIMEOUT: Duration = Duration::from_secs(30);

/// A unit's folder in sysfs.
fn unit_folder(port: &Path, lun: u8) -> Option<PathBuf> {
    let address = configfs::get(port.join("tpgt_1/address"))?;
    Some(format!("/sys/class/scsi_device/{address}:{lun}/device").into())
}

/// The device file that the driver of `class` has made for a unit.
fn device_file(port: &Path, lun: u8, class: &str) -> Option<PathBuf> {
    let (name, _) = configfs::list(unit_folder(port, lun)?.join(class)).pop()?;
    let path = Path::new("/dev").join(name);
    path.exists().then_some(path)
}

/// Waits for the device files of the disk and of the processor device, and returns them in that order.
pub(crate) fn device_files(port: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let start = Instant::now();
    while start.elapsed() < DEVICE_FILE_TIMEOUT {
        if let Some(files) = device_file(port, 0, "block").zip(device_file(port, 1, "scsi_generic")) {
            return Ok(files);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Err(io::Error::other("the kernel has not made the units' device files; `dmesg` may say why"))
}

/// Sets the port's units offline. Otherwise this machine would try each command again for minutes, and removing its
/// disk would wait for that.
pub(crate) fn fail_commands(port: &Path) {
    // A unit that the scan has not found has no commands.
    for lun in 0..2 {
        if let Some(unit) = unit_folder(port, lun) {
            configfs::set(unit.join("state"), "offline").ok();
        }
    }
}
