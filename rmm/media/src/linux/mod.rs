//! What Linux tells of a medium, and lets us do with a disk. `windows.rs` has the same names.

pub mod drive_helper;
pub(crate) mod ioctl;
mod partitions;
mod usage;

use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};

use rmm_os::block::{self, DeviceNumber, is_block_device};
use rusb::UsbContext;

use crate::disk::read_attribute;
use crate::{Access, UsbName};
pub(crate) use usage::{active_use, fstab_entry, other_user, system_use};

/// The folder in sysfs of the block device `file`, or `None` if it is none.
pub(crate) fn sysfs_node(file: &Metadata) -> Option<PathBuf> {
    is_block_device(file).then(|| sysfs_folder(DeviceNumber::of(file)))
}

fn sysfs_folder(device: DeviceNumber) -> PathBuf {
    format!("/sys/dev/block/{device}").into()
}

/// Makes `options` keep the system and other programs off the `medium`, if that is a block device.
pub(crate) fn claim_on_open(options: &mut OpenOptions, medium: &Metadata) {
    if is_block_device(medium) {
        block::claim_on_open(options);
    }
}

/// The size of a block device's sectors. Fails if the device does not allow `access`.
pub(crate) fn sector_size(disk: &File, access: Access) -> io::Result<u32> {
    if access == Access::ReadWrite && block::is_write_protected(disk) {
        return Err(io::ErrorKind::ReadOnlyFilesystem.into());
    }
    block::sector_size(disk)
}

/// Makes the kernel forget what it has read of the `disk`, whose folder in sysfs is `node`.
pub(crate) fn drop_caches(disk: &File, node: &Path) -> io::Result<()> {
    let dropped = partitions::drop_caches(node);
    // Rereading fails while a partition is open. That is ignored, since stale partition entries hold no data.
    block::reread_partitions(disk).ok();
    dropped
}

/// Returns a function that gives the USB name of the disk at a folder of sysfs.
pub(crate) fn usb_names() -> io::Result<impl Fn(&Path) -> Option<UsbName>> {
    // Creating the context fails on a machine with no USB, which then has no USB devices.
    let devices: Vec<_> = rusb::Context::new().and_then(|usb| Ok(usb.devices()?.iter().collect())).unwrap_or_default();
    Ok(move |node: &Path| {
        let port = crate::disk::usb_device(node)?;
        let bus: u8 = read_attribute(port, "busnum")?.parse().ok()?;
        let address: u8 = read_attribute(port, "devnum")?.parse().ok()?;
        let device = devices.iter().find(|device| device.bus_number() == bus && device.address() == address)?;
        let descriptor = device.device_descriptor().ok()?;
        // The kernel's copy of the serial number needs no right to open the device.
        Some(UsbName {
            vendor: descriptor.vendor_id(),
            product: descriptor.product_id(),
            serial: read_attribute(port, "serial"),
        })
    })
}
