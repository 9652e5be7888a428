//! Serves the user's folders and recordings as a volume in an overlay. No file is copied or written.

mod gather;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rmm_device::Label;
use rmm_jobs::file_kind::{has_extension, is_recording, is_transfer_file, starts_with_directory};
use rmm_media::{Access, BlockSize, Medium, Overlay};
use rmm_volume::{Editor, Name, VolumeName};
use sha2::{Digest, Sha256};

use crate::{AttachedMedia, MediaRequest, OpenedMedium};
use gather::{GatheredFiles, ServedFile, gather};

/// The room for uploads and new recordings. An erase frees the files' own blocks too.
const FREE_SPACE: u64 = 1 << 30;
const BLOCK_SIZE: BlockSize = BlockSize::MIN;
/// The alignment of large files on the volume. Reads are a tenth faster if the volume's pages line up with the file's.
/// This is the page size of a Raspberry Pi 5, and a multiple of most other page sizes.
const ALIGNMENT: u64 = 16 << 10;
const MIN_SIZE_TO_ALIGN: u64 = 1 << 20;
/// The most warnings of one kind that are kept, so that a large folder does not fill the log.
const MAX_WARNINGS: usize = 20;

/// Whether `path`, given as the only media, is served through an overlay. A file that is neither a recording nor a
/// transfer file is served as an image.
pub(super) fn holds_recordings(path: &Path, state: Option<&Path>) -> bool {
    if path.is_dir() || is_transfer_file(path) {
        return true;
    }
    // The name counts too: a recording whose first packet is damaged must not become a blank disk.
    let looks_recorded = path.is_file() && (is_recording(path) || has_extension(path, ["ch10", "c10"]));
    (looks_recorded || starts_with_directory(path)) && !is_image(path, state)
}

/// Whether a file has a directory, or an unfinished sanitize, or mapped-out blocks.
fn is_image(path: &Path, state: Option<&Path>) -> bool {
    let Ok(medium) = Medium::open(path, Access::Inspect) else { return false };
    (rmm_volume::find_block_size(&medium, BLOCK_SIZE).is_some() && !rmm_volume::transfer::is_tape(&medium))
        || OpenedMedium::new(path, medium, state)
            .is_ok_and(|opened| opened.history.unfinished.is_some() || !opened.history.table.is_empty())
}

pub(super) fn open(request: &MediaRequest) -> anyhow::Result<AttachedMedia> {
    let name = request.name();
    let GatheredFiles { volume_name, files, mut warnings, .. } = gather(request)?;
    let overlay =
        build_overlay(volume_name, files, &name, &mut warnings).with_context(|| format!("cannot serve {name}"))?;
    let mut attached = AttachedMedia::of_backing(Arc::new(overlay), name, request)?;
    attached.warnings = warnings;
    if request.state.is_none() {
        attached.serial = serial(&request.paths);
    }
    Ok(attached)
}

/// Builds an overlay with a volume that holds `files`. `media_name` is the overlay's name in messages.
fn build_overlay(
    volume_name: VolumeName,
    files: Vec<ServedFile>,
    media_name: &str,
    warnings: &mut Vec<String>,
) -> anyhow::Result<Overlay> {
    let alignment_padding = ALIGNMENT * files.iter().filter(|file| file.size >= MIN_SIZE_TO_ALIGN).count() as u64;
    let size = rmm_volume::room_for(BLOCK_SIZE, files.iter().map(|file| file.size))
        .saturating_add(alignment_padding + FREE_SPACE);
    ensure!(i64::try_from(size).is_ok(), "the files are too large for one volume");
    let folder = scratch_folder();
    let mut overlay = Overlay::new(size, &folder, media_name).with_context(|| {
        format!(
            "{} takes no sparse file of {size} bytes for the overlay; TMPDIR names another folder",
            folder.display()
        )
    })?;
    let names = Name::safe_for(&files.iter().map(|file| &file.name[..]).collect::<Vec<_>>());
    let renamed = files.iter().zip(&names).filter(|(file, name)| file.name != name.as_str().as_bytes());
    warnings.extend(limit_warnings(
        renamed.map(|(file, name)| format!("{:?} is served as \"{name}\"", String::from_utf8_lossy(&file.name))),
    ));

    rmm_volume::format(&overlay, BLOCK_SIZE, volume_name)?;
    let mut editor = Editor::open(&overlay, BLOCK_SIZE)?;
    let mut extents = Vec::new();
    for (file, name) in files.iter().zip(&names) {
        if file.size >= MIN_SIZE_TO_ALIGN {
            editor.align(ALIGNMENT);
        }
        extents.push(editor.add(name, file.size, file.times)?);
    }
    editor.commit()?;
    for (file, bytes) in files.into_iter().zip(extents) {
        overlay.lay(bytes, file.source, file.offset);
    }
    Ok(overlay)
}

/// The folder for the data that hosts write. It avoids `/tmp`, which is in memory on many machines.
fn scratch_folder() -> PathBuf {
    let var_tmp = Path::new("/var/tmp");
    let is_usable = std::env::var_os("TMPDIR").is_none() && rmm_os::file::check_writable(var_tmp).is_ok();
    if is_usable { var_tmp.into() } else { std::env::temp_dir() }
}

/// Derives a serial number from the machine ID and the paths, so that hosts recognize the module after a restart.
fn serial(paths: &[PathBuf]) -> Option<Label<32>> {
    let mut digest = Sha256::new().chain_update(std::fs::read("/etc/machine-id").unwrap_or_default());
    for path in paths {
        digest.update(path.canonicalize().ok()?.as_os_str().as_encoded_bytes());
        digest.update(b"\0");
    }
    hex::encode_upper(&digest.finalize()[..6]).parse().ok()
}

/// Keeps the first `MAX_WARNINGS` warnings, and replaces the rest with a count.
fn limit_warnings(warnings: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut warnings = warnings.into_iter();
    let mut kept: Vec<_> = warnings.by_ref().take(MAX_WARNINGS).collect();
    let more = warnings.count();
    if more > 0 {
        kept.push(format!("and so are {more} more"));
    }
    kept
}
