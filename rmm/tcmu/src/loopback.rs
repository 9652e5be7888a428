//! tcm_loop, whose host is this machine.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rmm_configfs as configfs;

pub(crate) const DRIVER: &str = "loopback";
/// The disk driver asks its questions after the scan has ended.
const PATIENCE: Duration = Duration::from_secs(30);

/// A unit's folder in sysfs.
fn unit(port: &Path, lun: u8) -> Option<PathBuf> {
    let address = configfs::get(port.join("tpgt_1/address"))?;
    Some(format!("/sys/class/scsi_device/{address}:{lun}/device").into())
}

/// The device file that the driver of `class` has made for a unit.
fn device_file(port: &Path, lun: u8, class: &str) -> Option<PathBuf> {
    let (name, _) = configfs::list(unit(port, lun)?.join(class)).pop()?;
    Some(Path::new("/dev").join(name)).filter(|path| path.exists())
}

/// Those of the disk and the processor device, once they are there.
pub(crate) fn device_files(port: &Path) -> io::Result<[PathBuf; 2]> {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        if let Some(files) = device_file(port, 0, "block").zip(device_file(port, 1, "scsi_generic")) {
            return Ok(files.into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Err(io::Error::other("the kernel has not made the units' device files; `dmesg` may say why"))
}

/// Otherwise this machine would try each command again for minutes, and removing its disk would wait for that.
pub(crate) fn fail_commands(port: &Path) {
    // A unit that the scan has not found has no commands.
    (0..2).filter_map(|lun| unit(port, lun)).for_each(|unit| _ = configfs::set(unit.join("state"), "offline"));
}
