//! A volume in an overlay, for the kinds of media whose files' bytes come from elsewhere.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rmm_device::Label;
use rmm_media::{BlockSize, Overlay};
use rmm_os::process::{TEMPORARY_FOLDER_VARIABLE, folder_for_large_temporaries, machine_id};
use rmm_volume::{Editor, Name, Times, VolumeName};
use sha2::{Digest, Sha256};

use crate::{AttachedMedia, MediaRequest};

/// The room for uploads and new recordings. An erase frees the files' own blocks too.
const FREE_SPACE: u64 = 1 << 30;
pub(super) const BLOCK_SIZE: BlockSize = BlockSize::MIN;
/// The alignment of large files on the volume. Reads are a tenth faster if the volume's pages line up with the file's.
/// This is the page size of a Raspberry Pi 5, and a multiple of most other page sizes.
const ALIGNMENT: u64 = 16 << 10;
const MIN_SIZE_TO_ALIGN: u64 = 1 << 20;
/// The most warnings of one kind that are kept, so that a large folder does not fill the log.
const MAX_WARNINGS: usize = 20;

/// A file's entry in the directory.
pub(super) struct Entry<'a> {
    pub name: &'a Name,
    pub size: u64,
    pub times: Times,
}

/// Builds an overlay with a volume that lists `entries`. Also returns their places, where the caller lays their bytes.
pub(super) fn with_volume(
    name: VolumeName,
    entries: &[Entry<'_>],
    request: &MediaRequest,
) -> anyhow::Result<(Overlay, Vec<Range<u64>>)> {
    let media_name = request.name();
    build(name, entries, &media_name).with_context(|| format!("cannot serve {media_name}"))
}

fn build(name: VolumeName, entries: &[Entry<'_>], media_name: &str) -> anyhow::Result<(Overlay, Vec<Range<u64>>)> {
    let alignment_padding = ALIGNMENT * entries.iter().filter(|entry| entry.size >= MIN_SIZE_TO_ALIGN).count() as u64;
    let size = rmm_volume::room_for(BLOCK_SIZE, entries.iter().map(|entry| entry.size))
        .saturating_add(alignment_padding + FREE_SPACE);
    ensure!(i64::try_from(size).is_ok(), "the files are too large for one volume");
    let folder = folder_for_large_temporaries();
    let overlay = Overlay::new(size, &folder, media_name).with_context(|| {
        format!(
            "{} takes no sparse file of {size} bytes for the overlay; {TEMPORARY_FOLDER_VARIABLE} names another folder",
            folder.display()
        )
    })?;
    rmm_volume::format(&overlay, BLOCK_SIZE, name)?;
    let mut editor = Editor::open(&overlay, BLOCK_SIZE)?;
    let mut extents = Vec::new();
    for entry in entries {
        if entry.size >= MIN_SIZE_TO_ALIGN {
            editor.align(ALIGNMENT);
        }
        extents.push(editor.add(entry.name, entry.size, entry.times)?);
    }
    editor.commit()?;
    Ok((overlay, extents))
}

pub(super) fn attach(overlay: Overlay, warnings: Vec<String>, request: &MediaRequest) -> anyhow::Result<AttachedMedia> {
    let mut attached = AttachedMedia::of_backing(Arc::new(overlay), request.name(), request)?;
    attached.warnings = warnings;
    if request.state.is_none() {
        attached.serial = serial(&request.paths);
    }
    Ok(attached)
}

/// Derives a serial number from the machine ID and the paths, so that hosts recognize the module after a restart.
fn serial(paths: &[PathBuf]) -> Option<Label<32>> {
    let mut digest = Sha256::new().chain_update(machine_id());
    for path in paths {
        digest.update(path.canonicalize().ok()?.as_os_str().as_encoded_bytes());
        digest.update(b"\0");
    }
    hex::encode_upper(&digest.finalize()[..6]).parse().ok()
}

/// Keeps the first `MAX_WARNINGS` warnings, and replaces the rest with a count.
pub(super) fn limit_warnings(warnings: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut warnings = warnings.into_iter();
    let mut kept: Vec<_> = warnings.by_ref().take(MAX_WARNINGS).collect();
    let more = warnings.count();
    if more > 0 {
        kept.push(format!("and so are {more} more"));
    }
    kept
}
