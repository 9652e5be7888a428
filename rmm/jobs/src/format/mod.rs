//! Making a new volume on the whole of a medium, and emptying the volume that it has.
//!
//! A caller makes the checks ([`check_target`], [`check_fit`]) before [`format()`] writes anything.

mod checks;
mod signatures;

use std::io;
use std::ops::Range;

use rmm_media::{BlockSize, Storage, chunks};
use rmm_volume::{Erasure, Error, Name, Volume, VolumeName, find_block_size};

use crate::Progress;
use crate::read_back::{confirm_directory, lost_write_error};
pub use checks::{FormatRefusal, check_fit, check_not_a_recording, check_target};

/// The bytes discarded at a time: a multiple of every page and erase size in use, and small enough to show progress.
const DISCARD_STEP: u64 = 1 << 30;

/// Makes an empty volume, whatever `storage` held. A station would mount the remains of a file system and write over
/// the recordings, so every known signature is cleared too. The changes are read back from the medium.
pub fn format(
    storage: &dyn Storage,
    block_size: BlockSize,
    name: VolumeName,
    progress: &dyn Progress,
) -> Result<(), Error> {
    // A partition's cached writes must reach the medium before our zeros, and not after them.
    drop_partition_caches(storage)?;
    let ranges = signatures::ranges_to_clear(storage);
    // The old files leave the directory before their data go, so that a power cut leaves no file listed and damaged. A
    // directory that cannot be read or emptied is overwritten below.
    if let Some(old_size) = find_block_size(storage, block_size) {
        let _ = Erasure::run(storage, old_size, None);
    }
    clear(storage, &ranges)?;
    rmm_volume::format(storage, block_size, name)?;
    // With the table gone, this has the kernel forget the partitions, if we are root.
    drop_partition_caches(storage)?;
    let free = 2 * block_size.bytes()..storage.size();
    discard(storage, &[free], progress)?;
    Ok(confirm_directory(storage, block_size, |catalog| catalog.name == name && catalog.files().is_empty())?)
}

/// A user may have been given the disk and not its partitions, and can format it all the same. The kernel has pages of a
/// partition only while a program holds that open, and such a program could write there after the format too.
fn drop_partition_caches(storage: &dyn Storage) -> io::Result<()> {
    match storage.drop_kernel_caches() {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        result => result,
    }
}

/// Empties the directory but for the file `keep`, and keeps the volume's name. A medium with no volume is formatted.
pub fn erase(
    storage: &dyn Storage,
    block_size: BlockSize,
    keep: Option<&Name>,
    progress: &dyn Progress,
) -> Result<(), Error> {
    if Volume::read(storage, block_size)?.is_none() {
        return format(storage, block_size, VolumeName::default(), progress);
    }
    let erasure = empty_directory(storage, block_size, keep)?;
    Ok(discard(storage, &erasure.free, progress)?)
}

/// The part of [`erase`] that changes the directory.
pub fn empty_directory(storage: &dyn Storage, block_size: BlockSize, keep: Option<&Name>) -> Result<Erasure, Error> {
    let erasure = Erasure::run(storage, block_size, keep)?;
    confirm_directory(storage, block_size, |catalog| catalog.files().iter().all(|file| Some(&file.name) == keep))?;
    Ok(erasure)
}

/// Fills `ranges` with zeros, and reads them back. Pieces that are zero already are not written, so a sparse image
/// stays sparse.
fn clear(storage: &dyn Storage, ranges: &[Range<u64>]) -> io::Result<()> {
    const STEP: u64 = 64 << 10;
    let zeros = vec![0; STEP as usize];
    let mut found = zeros.clone();
    let mut has_zeros = |piece: &Range<u64>| {
        let length = (piece.end - piece.start) as usize;
        storage.read_direct(&mut found[..length], piece.start)?;
        io::Result::Ok(found[..length] == zeros[..length])
    };
    let pieces: Vec<_> = ranges.iter().flat_map(|range| chunks(range.clone(), STEP)).collect();
    for piece in &pieces {
        // A write often mends a sector that cannot be read.
        if !has_zeros(piece).unwrap_or(false) {
            storage.write_at(&zeros[..(piece.end - piece.start) as usize], piece.start)?;
        }
    }
    storage.sync()?;
    for piece in &pieces {
        if !has_zeros(piece)? {
            return Err(lost_write_error());
        }
    }
    Ok(())
}

fn discard(storage: &dyn Storage, free: &[Range<u64>], progress: &dyn Progress) -> io::Result<()> {
    progress.begin(Some(free.iter().map(|run| run.end - run.start).sum()));
    for run in free {
        for piece in chunks(run.clone(), DISCARD_STEP) {
            storage.discard(piece.clone())?;
            progress.advance(piece.end - piece.start);
        }
    }
    storage.sync()
}
