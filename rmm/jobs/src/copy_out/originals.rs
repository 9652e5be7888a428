//! The source of a copy: the original files, on a local medium or on a module.

use std::collections::HashMap;
use std::ops::Range;

use rmm_media::{Salvager, Storage, chunks};
use rmm_volume::Times;

use super::{Failure, Transfer};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Original {
    /// The file's name. Another maker's FTP server may give any name at all.
    pub name: String,
    /// The size in bytes, or `None` if an FTP server does not report it.
    pub size: Option<u64>,
    pub times: Times,
    /// The offset of the file's first byte, if the source is a disk.
    pub start: u64,
    /// If these bytes are no file, but lie right behind a flight that the directory has lost: that flight's index.
    pub rest_of: Option<usize>,
}

/// A source of original files: a local volume, or a module.
pub trait Originals {
    /// Gives `transfer` the bytes of `file`, at one go or in several.
    fn read(&mut self, file: &Original, transfer: &mut Transfer<'_>) -> Result<(), Failure>;

    /// Reads up to `length` bytes from the start of `file`, and stops before any that cannot be read.
    fn read_start(&mut self, file: &Original, length: u64) -> Result<Vec<u8>, Failure>;

    /// How often the source has been opened. The cartridge may have been changed unnoticed between two openings.
    fn openings(&self) -> u32 {
        1
    }

    /// Whether the source still responds after a failure, so that the next file is worth trying.
    fn is_reachable(&mut self) -> bool;

    /// Reads the directory again. Fails unless it still has every file that was listed. Returns the number of new
    /// files.
    fn recheck_directory(&mut self) -> Result<usize, Failure>;
}

/// The number of files added since `before`, or `None` if any earlier file is missing or changed.
pub fn count_new_files(before: &[Original], now: &[Original]) -> Option<usize> {
    let by_name: HashMap<_, _> = now.iter().map(|file| (&file.name, file)).collect();
    let is_unchanged = before.iter().all(|file| by_name.get(&file.name) == Some(&file));
    is_unchanged.then_some(now.len().saturating_sub(before.len()))
}

/// [`Originals::read`] for a file on a local medium, which may have bad sectors.
pub fn read_skipping_bad_sectors(
    medium: &dyn Storage,
    file: &Original,
    transfer: &mut Transfer<'_>,
) -> Result<(), Failure> {
    let mut salvager = Salvager::new(medium);
    let mut buffer = Vec::new();
    let start = file.start + transfer.begin()?;
    for part in chunks(start..file.start + file.size.unwrap_or(0), 1 << 20) {
        buffer.resize((part.end - part.start) as usize, 0);
        let unreadable_ranges = salvager.read(&mut buffer, part.start).map_err(medium_failure)?;
        for (data, is_real) in real_and_filler(&buffer, part.start, &unreadable_ranges) {
            transfer.write_next(data, is_real)?;
        }
    }
    Ok(())
}

/// [`Originals::read_start`] for a file on a local medium.
pub fn read_start_of(medium: &dyn Storage, file: &Original, length: u64) -> Result<Vec<u8>, Failure> {
    let mut start = vec![0; length.min(file.size.unwrap_or(0)) as usize];
    let unreadable_ranges = Salvager::new(medium).read(&mut start, file.start).map_err(medium_failure)?;
    if let Some(first) = unreadable_ranges.first() {
        start.truncate((first.start - file.start) as usize);
    }
    Ok(start)
}

fn medium_failure(cause: std::io::Error) -> Failure {
    Failure::Source(format!("the medium no longer answers: {cause}"))
}

/// Splits `data`, read from `offset` of a medium, at the edges of `unreadable_ranges`. Each piece comes with `true` for
/// real data, or `false` for filler.
pub fn real_and_filler<'a>(data: &'a [u8], offset: u64, unreadable_ranges: &[Range<u64>]) -> Vec<(&'a [u8], bool)> {
    let mut pieces = Vec::new();
    let mut done = 0;
    for range in unreadable_ranges {
        let start = (range.start - offset) as usize;
        let end = (range.end - offset) as usize;
        pieces.push((&data[done..start], true));
        pieces.push((&data[start..end], false));
        done = end;
    }
    pieces.push((&data[done..], true));
    pieces
}
