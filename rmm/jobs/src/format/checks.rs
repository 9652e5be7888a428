//! The checks that must pass before a format writes anything.

use std::io;
use std::path::{Path, PathBuf};

use rmm_media::{Backing, BlockSize, MediumKind, Storage};
use rmm_packet::{HEADER_LEN, Header};
use rmm_volume::{find_block_size, room_for, transfer};

use crate::file_kind::has_extension;

/// Why a medium is not formatted. No flag overrides any of these.
#[derive(Debug, thiserror::Error)]
pub enum FormatRefusal {
    #[error("{0} is a recording; the image's name comes before the files")]
    Recording(PathBuf),
    #[error("{0} is a transfer file; the image's name comes before the files")]
    TransferFile(PathBuf),
    #[error("{path} is {usage}, and is left alone")]
    InUse { path: PathBuf, usage: String },
    #[error("{}", rmm_volume::Error::TooSmall)]
    TooSmall,
    #[error("the files do not fit: they need {needed} bytes with their directory, and the volume is full at {size}")]
    DoNotFit { needed: u64, size: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Fails if `medium` must not be formatted: it is a recording, something else uses it, or `/etc/fstab` lists it.
pub fn check_target(medium: &dyn Backing) -> Result<(), FormatRefusal> {
    let description = medium.describe()?;
    if description.is_overlay() || description.is_undescribed() {
        return Ok(());
    }
    let path = PathBuf::from(description.path);
    if description.kind == MediumKind::Image {
        check_not_a_recording(&path, medium)?;
    }
    match medium.system_claim()?.or(medium.condition()?.other_user) {
        Some(usage) => Err(FormatRefusal::InUse { path, usage }),
        None => Ok(()),
    }
}

/// Fails if `file`, which is at `path`, is a recording or a transfer file. Users sometimes leave out the image's name,
/// so that their first file would be taken for the image.
pub fn check_not_a_recording(path: &Path, file: &dyn Storage) -> Result<(), FormatRefusal> {
    if transfer::is_tape(file) {
        return Err(FormatRefusal::TransferFile(path.to_owned()));
    }
    let mut start = [0; HEADER_LEN];
    if file.read_at(&mut start, 0).is_err() {
        return Ok(());
    }
    if start.starts_with(b"FORTYtwo") {
        return Err(FormatRefusal::TransferFile(path.to_owned()));
    }
    // The name counts too, since a recording's first packet may be damaged.
    let looks_recorded = Header::parse(&start).is_ok() || has_extension(path, ["ch10", "c10"]);
    if looks_recorded && find_block_size(file, BlockSize::MIN).is_none() {
        return Err(FormatRefusal::Recording(path.to_owned()));
    }
    Ok(())
}

/// Fails unless files of these `sizes` fit on a new volume of `size` bytes.
pub fn check_fit(size: u64, block_size: BlockSize, sizes: &[u64]) -> Result<(), FormatRefusal> {
    let size = block_size.blocks_in(size) * block_size.bytes();
    if size < room_for(block_size, std::iter::empty()) {
        return Err(FormatRefusal::TooSmall);
    }
    let needed = room_for(block_size, sizes.iter().copied());
    if needed > size {
        return Err(FormatRefusal::DoNotFit { needed, size });
    }
    Ok(())
}
