//! Telling what kind of file a user has named.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rmm_media::{Access, Medium};

/// Whether `path` ends in one of `extensions`, in either case.
pub fn has_extension<const N: usize>(path: &Path, extensions: [&str; N]) -> bool {
    path.extension().is_some_and(|found| extensions.iter().any(|known| found.eq_ignore_ascii_case(known)))
}

/// Whether the file begins with a packet. Users sometimes name a recording where an image is expected.
pub fn is_recording(path: &Path) -> bool {
    first_bytes(path).is_some_and(|header: [u8; rmm_packet::HEADER_LEN]| rmm_packet::Header::parse(&header).is_ok())
}

/// Whether a file in a folder is to be taken for a recording. One whose start is damaged is known only by its name: it
/// has a recording's ending, or it has none and is no text.
pub fn may_be_recording(path: &Path) -> bool {
    if !path.is_file() || path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")) {
        return false;
    }
    let has_ending = path.extension().is_some_and(|ending| !ending.as_encoded_bytes().iter().all(u8::is_ascii_digit));
    let is_text = || path.metadata().is_ok_and(|it| it.len() > 0) && crate::text_file::refuse_binary(path).is_ok();
    has_extension(path, ["ch10", "c10", "ch11", "c11"]) || is_recording(path) || (!has_ending && !is_text())
}

/// Whether the file starts as a transfer file does, whatever its name.
pub fn starts_with_directory(path: &Path) -> bool {
    (first_bytes(path) == Some(*b"FORTYtwo") && !is_directory_file(path)) || is_tape_file(path)
}

/// Whether the file is a transfer file from a tape. Its contents tell, since a tape's file has no name (10.11.5.2).
pub fn is_tape_file(path: &Path) -> bool {
    path.is_file() && Medium::open(path, Access::Inspect).is_ok_and(|file| rmm_volume::transfer::is_tape(&file))
}

/// Whether `path` is named as a transfer file (10.11.5.2).
pub fn is_transfer_file(path: &Path) -> bool {
    has_extension(path, ["tf10", "t10"])
}

/// Whether `path` is named as a directory file (10.11.6.1).
pub fn is_directory_file(path: &Path) -> bool {
    has_extension(path, ["df10", "d10"])
}

fn first_bytes<const N: usize>(path: &Path) -> Option<[u8; N]> {
    if !path.is_file() {
        return None;
    }
    let mut bytes = [0; N];
    File::open(path).ok()?.read_exact(&mut bytes).ok()?;
    Some(bytes)
}
