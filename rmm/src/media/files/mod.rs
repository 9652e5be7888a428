//! The user's folders and recordings as media: a volume is laid over them, and none is copied or written.

mod gather;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rmm_cartridge::Opened;
use rmm_device::Label;
use rmm_jobs::file_kind::{has_extension, is_recording, is_transfer_file, starts_with_directory};
use rmm_media::{Access, BlockSize, Medium, Overlay};
use rmm_volume::{Editor, Name};
use sha2::{Digest, Sha256};

use super::Attached;
use crate::config::Config;
pub use gather::Listed;
use gather::{Gathered, gather};

/// For uploads and new recordings. An erase frees the files' own blocks too.
const FREE_SPACE: u64 = 1 << 30;
const BLOCK_SIZE: BlockSize = BlockSize::MIN;
/// A read of whole pages of the volume is a tenth faster if those are whole pages of the file too.
/// This is the size of a Raspberry Pi 5's, and a multiple of most others'.
const ALIGNMENT: u64 = 16 << 10;
const MIN_ALIGNED: u64 = 1 << 20;
/// Of one kind, so that a large folder does not fill the log.
const MAX_LOGGED: usize = 20;

/// Whether a volume is to be laid over `paths`. One file that is neither a recording nor a transfer
/// file is an image.
pub fn are_files(paths: &[PathBuf], state: Option<&Path>) -> bool {
    let [path] = paths else { return !paths.is_empty() };
    // By its name too: a recording whose first packet is damaged must not become a blank disk.
    let looks_recorded = path.is_file() && (is_recording(path) || has_extension(path, ["ch10", "c10"]));
    let holds_recordings = looks_recorded || starts_with_directory(path);
    path.is_dir() || is_transfer_file(path) || (holds_recordings && !is_image(path, state))
}

/// Whether a file has a directory, or an unfinished sanitize, or mapped-out blocks.
fn is_image(path: &Path, state: Option<&Path>) -> bool {
    let Ok(medium) = Medium::open(path, Access::Inspect) else { return false };
    (rmm_volume::find_block_size(&medium, BLOCK_SIZE).is_some() && !rmm_volume::transfer::is_tape(&medium))
        || Opened::new(path, medium, state)
            .is_ok_and(|opened| opened.history.unfinished.is_some() || !opened.history.table.is_empty())
}

pub fn open(config: &Config) -> anyhow::Result<Option<Attached>> {
    if !are_files(&config.media, config.state.as_deref()) {
        return Ok(None);
    }
    let name = config.media_name();
    let overlay = lay_volume(gather(config)?, &name).with_context(|| format!("cannot serve {name}"))?;
    let serial = config.state.is_none().then(|| serial(&config.media)).flatten();
    Ok(Some(Attached { serial, ..Attached::new(Arc::new(overlay), name, config)? }))
}

fn lay_volume(Gathered { volume_name, files, .. }: Gathered, name: &str) -> anyhow::Result<Overlay> {
    let gaps = ALIGNMENT * files.iter().filter(|file| file.size >= MIN_ALIGNED).count() as u64;
    let size = rmm_volume::room_for(BLOCK_SIZE, files.iter().map(|file| file.size)).saturating_add(gaps + FREE_SPACE);
    ensure!(i64::try_from(size).is_ok(), "the files are too large for one volume");
    let folder = scratch_folder();
    let mut overlay = Overlay::new(size, &folder, name).with_context(|| {
        format!(
            "{} takes no sparse file of {size} bytes for the overlay; TMPDIR names another folder",
            folder.display()
        )
    })?;
    let names = Name::safe_for(&files.iter().map(|file| &file.name[..]).collect::<Vec<_>>());
    let renamed = files.iter().zip(&names).filter(|(file, name)| file.name != name.as_str().as_bytes());
    warn_of(renamed.map(|(file, name)| format!("{:?} is served as \"{name}\"", String::from_utf8_lossy(&file.name))));

    rmm_volume::format(&overlay, BLOCK_SIZE, volume_name)?;
    let mut editor = Editor::open(&overlay, BLOCK_SIZE)?;
    let places = files.iter().zip(&names).map(|(file, name)| {
        if file.size >= MIN_ALIGNED {
            editor.align(ALIGNMENT);
        }
        editor.add(name, file.size, file.times)
    });
    let places = places.collect::<Result<Vec<_>, _>>()?;
    editor.commit()?;
    for (file, bytes) in files.into_iter().zip(places) {
        overlay.lay(bytes, file.source, file.offset);
    }
    Ok(overlay)
}

/// `/tmp` is memory on many machines, and a host may write a great deal.
fn scratch_folder() -> PathBuf {
    let on_disk = Path::new("/var/tmp");
    let is_usable =
        std::env::var_os("TMPDIR").is_none() && rustix::fs::access(on_disk, rustix::fs::Access::WRITE_OK).is_ok();
    if is_usable { on_disk.into() } else { std::env::temp_dir() }
}

/// It follows from the machine and the paths, so that hosts still know the module after a restart.
fn serial(paths: &[PathBuf]) -> Option<Label<32>> {
    let mut digest = Sha256::new().chain_update(std::fs::read("/etc/machine-id").unwrap_or_default());
    for path in paths {
        digest.update([path.canonicalize().ok()?.as_os_str().as_bytes(), b"\0"].concat());
    }
    hex::encode_upper(&digest.finalize()[..6]).parse().ok()
}

fn warn_of(mut warnings: impl Iterator<Item = String>) {
    for warning in warnings.by_ref().take(MAX_LOGGED) {
        tracing::warn!("{warning}");
    }
    if let more @ 1.. = warnings.count() {
        tracing::warn!("and so are {more} more");
    }
}
