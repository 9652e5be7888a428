//! Opening the media that a user names, and finding its state folder.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use rmm_media::{Access, BlockSize, Medium};

/// Opens a medium that holds a volume, or is blank, and finds its block size.
pub fn open(path: &Path, access: Access) -> anyhow::Result<(Medium, BlockSize)> {
    if is_transfer_file(path) {
        bail!(
            "{0} is a transfer file, not a volume; `rmm image create IMAGE --size SIZE {0}` unpacks it",
            path.display()
        );
    }
    let medium = Medium::open(path, access)?;
    let found = rmm_volume::find_block_size(&medium, medium.sector_size())
        .with_context(|| format!("cannot read {}", path.display()))?;
    let block_size = found.unwrap_or(medium.sector_size());
    Ok((medium, block_size))
}

pub fn has_extension(path: &Path, extensions: [&str; 2]) -> bool {
    path.extension().is_some_and(|found| extensions.iter().any(|known| found.eq_ignore_ascii_case(known)))
}

/// By its extension (10.11.5.2).
pub fn is_transfer_file(path: &Path) -> bool {
    has_extension(path, ["tf10", "t10"])
}

/// `IMAGE.state`, or for a block device a folder named after its serial number.
pub fn default_state_folder(path: &Path, medium: &Medium) -> anyhow::Result<PathBuf> {
    // A link, or a loop device, is the same image by another name.
    let image = match medium.disk() {
        None if path.is_symlink() => Some(path.canonicalize()?),
        None => Some(path.to_owned()),
        Some(disk) => disk.backing_file.clone().filter(|file| file.is_file()),
    };
    if let Some(image) = image {
        return Ok(image.with_added_extension("state"));
    }
    let Some(serial) = medium.disk().and_then(|disk| disk.serial.as_deref()) else {
        bail!("{} reports no serial number to keep its state under; name a folder with --state", path.display());
    };
    let escape = |byte: u8| match byte {
        b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    Ok(state_home()?.join(format!("disk-{}", serial.bytes().map(escape).collect::<String>())))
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
