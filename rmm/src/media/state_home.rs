//! Where a medium's state folder is, unless the user names one.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rmm_media::Medium;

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
    let Some(serial) = medium.disk().and_then(|disk| disk.serial.as_deref()) else { return Ok(None) };
    let escape = |byte: u8| match byte {
        b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    Ok(Some(state_home()?.join(format!("disk-{}", serial.bytes().map(escape).collect::<String>()))))
}

fn state_home() -> anyhow::Result<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    if let Some(home) = variable("XDG_STATE_HOME") {
        return Ok(home.join("rmm"));
    }
    if rustix::process::geteuid().is_root() {
        return Ok("/var/lib/rmm".into());
    }
    let home = variable("HOME").context("HOME is not set; name a state folder with --state")?;
    Ok(home.join(".local/state/rmm"))
}
