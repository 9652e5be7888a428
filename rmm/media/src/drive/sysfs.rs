//! What the kernel knows of a disk, and no command to the drive would tell.

use std::fs;
use std::path::Path;

use crate::disk::read_attribute;

/// The beginnings of the kernel's names for disks that are no drives.
const VIRTUAL_DEVICES: [&str; 8] = ["loop", "nbd", "rbd", "drbd", "ublk", "vd", "xvd", "zd"];
/// The beginnings of folder names on the way to a disk that is emulated, or behind iSCSI or Fibre Channel.
const VIRTUAL_BUSES: [&str; 8] =
    ["virtio", "vbd-", "VMBUS", "pseudo_", "tcm_loop", "nvme-fabrics", "session", "rport-"];
/// Words in the makers and models that emulators and clouds report, in lower case.
const VIRTUAL_MAKES: [&str; 12] = [
    "qemu",
    "vmware",
    "vbox",
    "virtual",
    "msft",
    "bhyve",
    "parallels",
    "amazon e",
    "persistentdisk",
    "nvme_card",
    "scsi_debug",
    "lio-org",
];

/// Whether the disk at `node` is known to be virtual. `model` is the one that its drive reports.
pub(super) fn is_virtual(node: &Path, model: Option<&str>) -> bool {
    let begins_with_any = |name: &str, prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    let mut folders = node.iter().filter_map(|name| name.to_str()).rev();
    let is_virtual_device = folders.next().is_some_and(|name| begins_with_any(name, &VIRTUAL_DEVICES));
    let is_on_virtual_bus =
        folders.take_while(|name| *name != "devices").any(|name| begins_with_any(name, &VIRTUAL_BUSES));
    let is_on_fabric = read_attribute(node, "device/transport").is_some_and(|transport| transport != "pcie");
    let names = [read_attribute(node, "device/vendor"), read_attribute(node, "device/model"), model.map(str::to_owned)];
    let names = names.into_iter().flatten().collect::<Vec<_>>().join(" ").to_lowercase();
    is_virtual_device || is_on_virtual_bus || is_on_fabric || VIRTUAL_MAKES.iter().any(|make| names.contains(make))
}

/// Whether the disk at `node` is a loop device that leaves out the start of its file, or may leave out the end.
pub(super) fn is_partial_loop(node: &Path) -> bool {
    ["loop/offset", "loop/sizelimit"].iter().any(|name| read_attribute(node, name).is_some_and(|value| value != "0"))
}

/// Whether reads may fail after the drive's own erase: by WABEREQ or WACEREQ in the Block Device Characteristics page,
/// or because the erase leaves the protection information wrong.
pub(super) fn needs_writes_after_erase(node: &Path) -> bool {
    let page = fs::read(node.join("device/vpd_pgb1")).unwrap_or_default();
    let requires_writes = page.get(7).is_some_and(|flags| flags & 0xA0 != 0);
    let mut disks = fs::read_dir(node.join("device/scsi_disk")).into_iter().flatten().flatten();
    requires_writes || disks.any(|disk| read_attribute(&disk.path(), "protection_type").is_some_and(|it| it != "0"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_virtual_disk_is_known_by_its_name_its_bus_or_its_model() {
        let is_virtual_at = |path: &str, model| is_virtual(&Path::new("/none/devices").join(path), model);
        assert!(!is_virtual_at("pci0000:00/ata1/host0/block/sda", Some("Samsung SSD 860")));
        assert!(!is_virtual_at("virtual/nvme-subsystem/nvme-subsys0/nvme0n1", Some("WD Blue SN570")));
        assert!(is_virtual_at("pci0000:00/ata1/host0/block/sda", Some("QEMU HARDDISK")));
        assert!(is_virtual_at("pci0000:00/nvme/nvme0/nvme0n1", Some("Amazon Elastic Block Store")));
        for path in ["pci0000:00/virtio2/host2/block/sdb", "platform/host3/session1/block/sdc", "virtual/block/nbd0"] {
            assert!(is_virtual_at(path, None), "{path}");
        }
    }

    #[test]
    fn only_a_value_of_two_or_three_asks_for_writes_after_an_erase() {
        let node = tempfile::tempdir().unwrap();
        fs::create_dir(node.path().join("device")).unwrap();
        for (flags, expected) in [(0x00, false), (0x53, false), (0x80, true), (0x30, true)] {
            fs::write(node.path().join("device/vpd_pgb1"), [0, 0xB1, 0, 60, 0, 1, 0, flags]).unwrap();
            assert_eq!(needs_writes_after_erase(node.path()), expected, "{flags:#04x}");
        }
    }
}
