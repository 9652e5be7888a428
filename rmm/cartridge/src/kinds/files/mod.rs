//! Serves the user's folders and recordings as a volume in an overlay. No file is copied or written.

mod gather;

use std::path::Path;

use rmm_jobs::file_kind::{has_extension, is_recording, is_transfer_file, starts_with_directory};
use rmm_media::{Access, Medium};
use rmm_volume::Name;

use super::overlay::{self, BLOCK_SIZE, Entry, limit_warnings};
use crate::{AttachedMedia, MediaRequest, OpenedMedium};
use gather::{GatheredFiles, gather};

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
pub(super) fn is_image(path: &Path, state: Option<&Path>) -> bool {
    let Ok(medium) = Medium::open(path, Access::Inspect) else { return false };
    (rmm_volume::find_block_size(&medium, BLOCK_SIZE).is_some() && !rmm_volume::transfer::is_tape(&medium))
        || OpenedMedium::new(path, medium, state)
            .is_ok_and(|opened| opened.history.unfinished.is_some() || !opened.history.table.is_empty())
}

pub(super) fn open(request: &MediaRequest) -> anyhow::Result<AttachedMedia> {
    let GatheredFiles { volume_name, files, mut warnings, .. } = gather(request)?;
    let names = Name::safe_for(&files.iter().map(|file| &file.name[..]).collect::<Vec<_>>());
    let renamed = files.iter().zip(&names).filter(|(file, name)| file.name != name.as_str().as_bytes());
    warnings.extend(limit_warnings(
        renamed.map(|(file, name)| format!("{:?} is served as \"{name}\"", String::from_utf8_lossy(&file.name))),
    ));
    let entries: Vec<_> =
        files.iter().zip(&names).map(|(file, name)| Entry { name, size: file.size, times: file.times }).collect();
    let (mut overlay, extents) = overlay::with_volume(volume_name, &entries, request)?;
    for (file, bytes) in files.into_iter().zip(extents) {
        overlay.lay(bytes, file.source, file.offset);
    }
    overlay::attach(overlay, warnings, request)
}
