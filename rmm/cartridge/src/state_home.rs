//! The default locations of state folders.

use std::path::{Path, PathBuf};
use std::{env, io};

use anyhow::anyhow;
use rmm_device::StateFolder;
use rmm_media::{DiskIdentity, Medium, Storage};
use rmm_sanitize::History;

use crate::usb::UsbSelector;
use crate::{Kind, MediaRequest};

/// The state home of root and of the packaged service. `images/rmm.service` names it too.
pub const SYSTEM_STATE_HOME: &str = "/var/lib/rmm";

impl MediaRequest {
    /// The folder that will hold the media's state. For a disk this is `home`, which holds the state folders of all
    /// disks. `None` if the state is temporary.
    pub fn state_location(&self, home: &Path) -> Option<PathBuf> {
        if self.state.is_some() {
            return self.state.clone();
        }
        match (self.kind(), self.paths.first()) {
            (Kind::Image, Some(path)) if path.is_file() => image_state_folder(path).ok(),
            (Kind::Image, _) => Some(home.to_owned()),
            _ => None,
        }
    }
}

/// The medium's default state folder: `IMAGE.state`, or for a block device a folder named after its serial number.
pub fn default_state_folder(path: &Path, medium: &Medium) -> anyhow::Result<Option<PathBuf>> {
    let Some(disk) = medium.disk() else { return Ok(Some(image_state_folder(path)?)) };
    // A loop device shares the state folder of its image.
    if let Some(image) = &disk.backing_file
        && image.is_file()
    {
        return Ok(Some(image_state_folder(image)?));
    }
    match drive_folder(medium)? {
        Some(folder) => Ok(Some(folder)),
        None => model_folder(medium, disk),
    }
}

fn image_state_folder(path: &Path) -> io::Result<PathBuf> {
    // A symbolic link shares the state folder of its target.
    let image = if path.is_symlink() { path.canonicalize()? } else { path.to_owned() };
    Ok(image.with_added_extension("state"))
}

/// The folder that is named after a disk's serial number. `None` if it has none.
fn drive_folder(medium: &Medium) -> anyhow::Result<Option<PathBuf>> {
    let drive = medium.drive().unwrap_or_default();
    // A bridge may show one serial number for every drive, and an NVMe drive's namespaces share theirs.
    let namespace = match drive.namespace {
        None | Some(1) => String::new(),
        Some(id) => format!("-n{id}"),
    };
    let folder_for_serial = |serial: &str| folder("drive", &format!("{serial}{namespace}"));
    let Some(shown_serial) = &drive.shown_serial else {
        return drive.serial.as_deref().map(folder_for_serial).transpose();
    };
    let serial = match &drive.serial {
        Some(drive_serial) if drive.is_behind_usb => drive_serial,
        _ => shown_serial,
    };
    let shown_serial_folder = folder("disk", shown_serial)?;
    if serial == shown_serial && namespace.is_empty() {
        return Ok(Some(shown_serial_folder));
    }
    let drive_serial_folder = folder_for_serial(serial)?;
    if drive_serial_folder.exists() {
        return Ok(Some(drive_serial_folder));
    }
    // A folder named after the shown serial number stays in use unless it holds another medium's sanitize run.
    let keeps_shown_folder = match StateFolder::read_dossier(&shown_serial_folder) {
        Ok(None) => shown_serial_folder.exists() && namespace.is_empty(),
        Ok(saved) => History::read(medium, saved).is_ok_and(|history| history.dossier.is_some()),
        Err(_) => true,
    };
    Ok(Some(if keeps_shown_folder { shown_serial_folder } else { drive_serial_folder }))
}

/// The state folder for a USB disk with no serial number, as cheap disks have none. Disks of one model and size share a
/// folder, as do disks that all show one serial number. Only the label and the traces on a disk then tell whether the
/// folder's sanitize run belongs to it.
fn model_folder(medium: &Medium, disk: &DiskIdentity) -> anyhow::Result<Option<PathBuf>> {
    if !medium.is_on_usb() || disk.is_partition {
        return Ok(None);
    }
    let vendor = disk.vendor.as_deref().unwrap_or_default();
    let model = disk.model.as_deref().unwrap_or_default();
    let name = format!("{vendor}-{model}-{}", medium.size()).replace(' ', "_");
    Ok(Some(folder("model", &name)?))
}

/// The folder with the key that signs for several media.
pub fn default_station_folder() -> anyhow::Result<PathBuf> {
    Ok(state_home()?.join("station"))
}

/// The folder for the settings that a module with a USB bay keeps while no disk is plugged in.
pub(crate) fn bay_folder(selector: &UsbSelector, state: Option<&Path>) -> anyhow::Result<PathBuf> {
    match state {
        Some(state) => Ok(state.join("bay")),
        None => folder("bay", &selector.to_string().replace(':', "-")),
    }
}

/// `text`, escaped so that it can be a part of a file's name.
pub fn escaped(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}

fn folder(kind: &str, serial: &str) -> anyhow::Result<PathBuf> {
    Ok(state_home()?.join(format!("{kind}-{}", escaped(serial))))
}

/// The folder that holds the state folders of disks.
pub fn state_home() -> anyhow::Result<PathBuf> {
    if let Some(home) = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute()) {
        return Ok(home.join("rmm"));
    }
    if rmm_os::process::is_root() {
        return Ok(SYSTEM_STATE_HOME.into());
    }
    let folder =
        rmm_os::process::user_state_folder().map_err(|why| anyhow!("{why}; name a state folder with --state"))?;
    Ok(folder.join("rmm"))
}
