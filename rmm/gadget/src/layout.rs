//! The gadget in configfs.
//!
//! Making its folders takes root. A service without root has them made beforehand, and given to its user.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rmm_configfs::{self as configfs, Lock, explained};
use rmm_device::Identity;
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use rustix::process::geteuid;
use sha2::{Digest, Sha256};

/// The FunctionFS mount point, which holds the disk's endpoints.
pub(crate) const FUNCTIONFS_MOUNT: &str = "/run/rmm-gadget";
const NETWORK_FUNCTION: &str = "functions/ncm.rmm";
const DISK_FUNCTION: &str = "functions/ffs.rmm";
const CONFIGURATION: &str = "configs/c.1";
const ENGLISH_STRINGS: &str = "strings/0x409";

const ATTRIBUTES: [(&str, &str); 11] = [
    // We have no vendor ID. These are the kernel's, for a gadget with several functions.
    ("idVendor", "0x1d6b"),
    ("idProduct", "0x0104"),
    // This class says that the device's interfaces are grouped by association descriptors.
    ("bDeviceClass", "0xef"),
    ("bDeviceSubClass", "0x02"),
    ("bDeviceProtocol", "0x01"),
    ("max_speed", "high-speed"),
    ("configs/c.1/MaxPower", "500"),
    // Windows 10 loads its NCM driver only if these OS descriptors name that driver.
    ("os_desc/use", "1"),
    ("os_desc/b_vendor_code", "0xcd"),
    ("os_desc/qw_sign", "MSFT100"),
    ("functions/ncm.rmm/os_desc/interface.ncm/compatible_id", "WINNCM"),
];

fn gadgets() -> PathBuf {
    Path::new(configfs::ROOT).join("usb_gadget")
}

fn folder() -> PathBuf {
    gadgets().join("rmm")
}

/// Returns the name of a free USB device port. If the machine has a port, its driver has loaded by itself.
pub fn controller() -> io::Result<String> {
    let all = configfs::list("/sys/class/udc");
    let used_by = |path: &Path| configfs::get(path.join("function")).filter(|name| !name.is_empty() && name != "rmm");
    let problem = match (all.iter().find(|(_, path)| used_by(path).is_none()), all.first()) {
        (Some((name, _)), _) => return Ok(name.clone()),
        (None, Some((name, path))) => {
            format!("the USB device port {name} is in use by {}", used_by(path).unwrap_or_default())
        }
        (None, None) => "this machine has no USB device port; on Raspberry Pi OS, put \
            dtoverlay=dwc2,dr_mode=peripheral in config.txt, and restart"
            .into(),
    };
    Err(io::Error::other(problem))
}

fn is_prepared_for_us() -> bool {
    !geteuid().is_root() && folder().metadata().is_ok_and(|it| it.uid() == geteuid().as_raw())
}

fn lock() -> io::Result<Lock> {
    Lock::take(&folder())?.ok_or_else(|| io::Error::other("the USB device port is in use by another rmm"))
}

pub(crate) fn claim() -> io::Result<Lock> {
    if is_prepared_for_us() { lock() } else { prepare(0) }
}

/// Makes the folders and gives them to `user`, whose process then starts the gadget without root.
pub fn prepare_for(user: u32) -> io::Result<()> {
    let _lock = prepare(user)?;
    // The user gets no way to add functions, some of which open files.
    for path in configfs::tree(&folder()) {
        if !path.ends_with("functions") {
            explained(std::os::unix::fs::chown(&path, Some(user), None), "give away", &path)?;
        }
    }
    Ok(())
}

fn prepare(user: u32) -> io::Result<Lock> {
    configfs::load("libcomposite")?;
    configfs::load("usb_f_ncm")?;
    configfs::load("usb_f_fs")?;
    let _setup_lock = Lock::wait_for(&configfs::subsystem("usb_gadget")?)?;
    if folder().exists() {
        let _lock = lock()?;
        take_down()?;
    }
    configfs::make(folder())?;
    let lock = lock()?;
    if let Err(error) = make_functions(user) {
        take_down().ok();
        return Err(error);
    }
    Ok(lock)
}

/// Makes the gadget's inner folders, and mounts FunctionFS for `user`.
fn make_functions(user: u32) -> io::Result<()> {
    for inner in [NETWORK_FUNCTION, DISK_FUNCTION, CONFIGURATION, ENGLISH_STRINGS] {
        configfs::make(folder().join(inner))?;
    }
    let options = std::ffi::CString::new(format!("uid={user},rmode=0500,fmode=0600"))?;
    let mounted = mount("rmm", configfs::make(FUNCTIONFS_MOUNT.into())?, "functionfs", MountFlags::empty(), &*options);
    explained(mounted.map_err(io::Error::from), "mount FunctionFS at", FUNCTIONFS_MOUNT.as_ref())
}

/// Binds the gadget to the port, and returns the name of its network interface.
pub(crate) fn bind(controller: &str, identity: &Identity, has_disk: bool) -> io::Result<String> {
    let folder = folder();
    let digest = Sha256::digest(identity.serial.as_str());
    for (name, value) in ATTRIBUTES {
        configfs::set(folder.join(name), value)?;
    }
    configfs::set(folder.join(ENGLISH_STRINGS).join("manufacturer"), &identity.vendor)?;
    configfs::set(folder.join(ENGLISH_STRINGS).join("product"), &identity.product)?;
    configfs::set(folder.join(ENGLISH_STRINGS).join("serialnumber"), &identity.serial)?;
    // The MAC addresses are locally administered. They come from the serial number, so a laptop remembers the link.
    let mac_suffix: String = digest[1..6].iter().map(|byte| format!(":{byte:02x}")).collect();
    configfs::set(folder.join(NETWORK_FUNCTION).join("dev_addr"), format_args!("02{mac_suffix}"))?;
    configfs::set(folder.join(NETWORK_FUNCTION).join("host_addr"), format_args!("06{mac_suffix}"))?;
    configfs::link(&folder.join(NETWORK_FUNCTION), &folder.join(CONFIGURATION).join("network"))?;
    if has_disk {
        configfs::link(&folder.join(DISK_FUNCTION), &folder.join(CONFIGURATION).join("disk"))?;
    }
    configfs::link(&folder.join(CONFIGURATION), &folder.join("os_desc/c.1"))?;
    configfs::set(folder.join("UDC"), controller)?;
    configfs::get(folder.join(NETWORK_FUNCTION).join("ifname"))
        .ok_or_else(|| io::Error::other("the gadget has no interface"))
}

pub(crate) fn unbind() -> io::Result<()> {
    let port = folder().join("UDC");
    if configfs::get(&port).is_some_and(|controller| !controller.is_empty()) {
        configfs::set(&port, "")?;
    }
    Ok(())
}

/// Takes the gadget down, unless it was prepared for us. A prepared gadget is removed by the program that prepared it.
pub(crate) fn release() -> io::Result<()> {
    if is_prepared_for_us() { Ok(()) } else { take_down() }
}

fn take_down() -> io::Result<()> {
    unbind()?;
    // If FunctionFS stays mounted, the removal below fails too, and reports that.
    unmount(FUNCTIONFS_MOUNT, UnmountFlags::DETACH).ok();
    std::fs::remove_dir(FUNCTIONFS_MOUNT).ok();
    configfs::remove(&folder())
}

/// Takes down a gadget that no process has locked.
pub fn remove_leftovers() -> io::Result<()> {
    if !folder().exists() {
        return Ok(());
    }
    let _setup_lock = Lock::wait_for(&gadgets())?;
    let Some(_lock) = Lock::take(&folder())? else { return Ok(()) };
    take_down()
}
