//! Where a medium's state folder is, unless the user names one.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rmm_device::StateFolder;
use rmm_media::{DiskIdentity, Medium, Storage};
use rmm_sanitize::History;

use crate::usb::Wanted;

/// The state home of root and of the packaged service. `images/rmm.service` names it too.
pub const SYSTEM_STATE_HOME: &str = "/var/lib/rmm";

/// `IMAGE.state`, or for a block device a folder named after its serial number.
pub fn default_state_folder(path: &Path, medium: &Medium) -> anyhow::Result<Option<PathBuf>> {
    // A link, or a loop device, is the same image by another name.
    let image = match medium.disk() {
        None if path.is_symlink() => Some(path.canonicalize()?),
        None => Some(path.to_owned()),
        Some(disk) => disk.backing_file.clone().filter(|file| file.is_file()),
    };
    if let Some(image) = image {
        return Ok(Some(image.with_added_extension("state")));
    }
    let drive = medium.drive().unwrap_or_default();
    let shown = drive.shown_serial.as_deref().map(|serial| folder("disk", serial)).transpose()?;
    // A bridge may show one serial number for every drive, and an NVMe drive's namespaces share theirs.
    let namespace = drive.namespace.filter(|&id| id != 1).map(|id| format!("-n{id}"));
    let serial = drive
        .serial
        .as_ref()
        .filter(|_| drive.is_behind_usb || drive.shown_serial.is_none())
        .or(drive.shown_serial.as_ref());
    let is_better = namespace.is_some() || serial != drive.shown_serial.as_ref();
    let Some(serial) = serial.filter(|_| is_better) else {
        return shown.map_or_else(|| nameless_folder(medium), |shown| Ok(Some(shown)));
    };
    let own = folder("drive", &format!("{serial}{}", namespace.as_deref().unwrap_or_default()))?;
    // A folder under the shown name stays in use for as long as it has no other medium's run.
    let is_ours = |shown: &PathBuf| match StateFolder::read_dossier(shown) {
        Ok(None) => shown.exists() && namespace.is_none(),
        Ok(saved) => History::read(medium, saved).is_ok_and(|history| history.dossier.is_some()),
        Err(_) => true,
    };
    Ok(Some(shown.filter(|shown| !own.exists() && is_ours(shown)).unwrap_or(own)))
}

/// Cheap USB disks have no serial number. Those of one model and size share a folder, as do disks that all show one
/// serial number, and only the label and the traces on each tell whose run that has.
fn nameless_folder(medium: &Medium) -> anyhow::Result<Option<PathBuf>> {
    let name = |disk: &DiskIdentity| {
        let [vendor, model] = [&disk.vendor, &disk.model].map(|it| it.as_deref().unwrap_or_default().replace(' ', "_"));
        folder("model", &format!("{vendor}-{model}-{}", medium.size()))
    };
    medium.disk().filter(|disk| medium.is_on_usb() && !disk.is_partition).map(name).transpose()
}

/// Whether `path` is, or would be made, on a file system that cannot be written.
pub fn is_read_only_place(path: &Path) -> bool {
    let system = path.ancestors().find_map(|it| rustix::fs::statvfs(it).ok());
    system.is_some_and(|it| it.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY))
}

/// Where the key is that signs for several media.
pub fn default_station_folder() -> anyhow::Result<PathBuf> {
    Ok(state_home()?.join("station"))
}

/// For what a module that follows a USB disk keeps with no disk in.
pub fn bay_folder(name: &Wanted, state: Option<&Path>) -> anyhow::Result<PathBuf> {
    state.map_or_else(|| folder("bay", &name.to_string().replace(':', "-")), |state| Ok(state.join("bay")))
}

/// `text` as a part of a file's name.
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

/// Holds the state folders of disks.
pub fn state_home() -> anyhow::Result<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    if let Some(home) = variable("XDG_STATE_HOME") {
        return Ok(home.join("rmm"));
    }
    if rustix::process::geteuid().is_root() {
        return Ok(SYSTEM_STATE_HOME.into());
    }
    let home = variable("HOME").context("HOME is not set; name a state folder with --state")?;
    Ok(home.join(".local/state/rmm"))
}
