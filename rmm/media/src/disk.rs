//! A block device's identity, from sysfs. The `/dev` name is no identity, since it changes each time the device is
//! plugged in.

use std::fs;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DiskIdentity {
    pub vendor: Option<String>,
    pub model: Option<String>,
    pub firmware: Option<String>,
    /// A name that lasts across plugs and restarts. A partition's serial ends in the partition number, and a loop
    /// device's serial is the path of its file.
    pub serial: Option<String>,
    /// The file behind a loop device that maps it from its first byte.
    pub backing_file: Option<PathBuf>,
    /// Whether the device is a partition, a logical volume or an array. A command to the drive would affect more than
    /// this device.
    pub is_partition: bool,
}

impl DiskIdentity {
    pub(crate) fn from_sysfs(node: &Path) -> Self {
        let Ok(node) = node.canonicalize() else { return Self::default() };
        if let Some(number) = read_attribute(&node, "partition")
            && let Some(disk) = node.parent()
        {
            let disk = Self::from_sysfs(disk);
            let serial = disk.serial.as_ref().map(|serial| format!("{serial}-part{number}"));
            return Self { serial, backing_file: None, is_partition: true, ..disk };
        }
        let first_attribute = |names: &[&str]| names.iter().find_map(|name| read_attribute(&node, name));
        let file = read_attribute(&node, "loop/backing_file");
        let offset = read_attribute(&node, "loop/offset").filter(|offset| offset != "0");
        let serial = first_attribute(&["device/serial", "serial"])
            .or_else(|| unit_serial_page(&node))
            .or_else(|| first_attribute(&["wwid", "device/wwid", "dm/uuid", "md/uuid"]))
            .or_else(|| usb_serial(&node))
            .or_else(|| Some(format!("{}@{}", file.as_ref()?, offset.as_ref()?)))
            .or_else(|| file.clone());
        Self {
            vendor: first_attribute(&["device/vendor"]),
            model: first_attribute(&["device/model", "device/name"]),
            firmware: first_attribute(&["device/firmware_rev", "device/rev", "device/fwrev"]),
            serial,
            backing_file: if offset.is_none() { file.map(PathBuf::from) } else { None },
            is_partition: fs::read_dir(node.join("slaves")).is_ok_and(|mut beneath| beneath.next().is_some()),
        }
    }
}

/// The name in `/dev` of the block device at `node` of sysfs.
pub(crate) fn device_file(node: &Path) -> PathBuf {
    Path::new("/dev").join(node.file_name().unwrap_or_default().to_string_lossy().replace('!', "/"))
}

/// `bytes` as trimmed text without control characters, or `None` if nothing is left.
pub(crate) fn printable(bytes: &[u8]) -> Option<String> {
    let text: String = String::from_utf8_lossy(bytes).chars().filter(|c| !c.is_control()).collect();
    let text = text.trim();
    (!text.is_empty()).then(|| text.to_owned())
}

/// Reads the file `name` in the sysfs folder `node`. `None` if the file is missing or blank.
pub(crate) fn read_attribute(node: &Path, name: &str) -> Option<String> {
    printable(&fs::read(node.join(name)).ok()?)
}

pub(crate) fn sectors_written(node: &Path) -> Option<u128> {
    read_attribute(node, "stat")?.split_whitespace().nth(6)?.parse().ok()
}

fn unit_serial_page(node: &Path) -> Option<String> {
    printable(fs::read(node.join("device/vpd_pg80")).ok()?.get(4..)?)
}

/// The folder in sysfs of the USB device nearest to `node`. The hubs above it have serials of their own.
pub(crate) fn usb_device(node: &Path) -> Option<&Path> {
    node.ancestors().find(|folder| folder.join("idVendor").exists())
}

fn usb_serial(node: &Path) -> Option<String> {
    read_attribute(usb_device(node)?, "serial")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identity(node: &str, files: &[(&str, &[u8])]) -> DiskIdentity {
        let sys = tempfile::tempdir().unwrap();
        fs::create_dir_all(sys.path().join(node)).unwrap();
        for (name, contents) in files {
            let path = sys.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, contents).unwrap();
        }
        DiskIdentity::from_sysfs(&sys.path().join(node))
    }

    #[test]
    fn a_partition_is_named_after_its_disk() {
        let found = identity(
            "sda/sda2",
            &[
                ("sda/sda2/partition", b"2\n"),
                ("sda/device/vpd_pg80", b"\0\x80\0\x08  S3Z9NB"),
                ("sda/device/model", b"SSD 860  \n"),
            ],
        );
        assert_eq!(found.serial.as_deref(), Some("S3Z9NB-part2"));
        assert_eq!(found.model.as_deref(), Some("SSD 860"));
    }

    #[test]
    fn a_usb_stick_without_a_serial_does_not_take_its_hubs() {
        let hub: [(&str, &[u8]); 3] =
            [("usb1/idVendor", b"1d6b"), ("usb1/serial", b"hub"), ("usb1/1-1/idVendor", b"0781")];
        assert_eq!(identity("usb1/1-1/sdb", &hub).serial, None);
        let stick = [&hub[..], &[("usb1/1-1/serial", b"4C53\n")]].concat();
        assert_eq!(identity("usb1/1-1/sdb", &stick).serial.as_deref(), Some("4C53"));
    }

    #[test]
    fn a_logical_volume_is_no_whole_drive() {
        let node = tempfile::tempdir().unwrap();
        fs::create_dir(node.path().join("slaves")).unwrap();
        assert!(!DiskIdentity::from_sysfs(node.path()).is_partition);
        fs::create_dir(node.path().join("slaves/sda")).unwrap();
        assert!(DiskIdentity::from_sysfs(node.path()).is_partition);
    }
}
