//! The source of a copy: the original files, on a local medium or on a module.

use std::collections::HashMap;
use std::ops::Range;

use rmm_media::{Salvager, Storage, chunks};
use rmm_volume::{Catalog, Times, VolumeName};

use super::{Copy, Failure, Problem};
use crate::Progress;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Original {
    /// The file's name. Another maker's FTP server may give any name at all.
    pub name: String,
    /// The size in bytes, or `None` if an FTP server does not report it.
    pub size: Option<u64>,
    pub times: Times,
    /// The offset of the file's first byte, if the source is a disk.
    pub start: u64,
}

#[derive(Default)]
pub struct Listing {
    pub volume: VolumeName,
    pub files: Vec<Original>,
    /// The directory's faults, each with whether it may hide data.
    pub faults: Vec<(String, bool)>,
}

impl Listing {
    /// The listing of a volume that begins at the byte `start` of its disk.
    pub fn of(catalog: &Catalog, start: u64) -> Self {
        let original = |file: &rmm_volume::File| Original {
            name: file.name.to_string(),
            size: Some(file.size()),
            times: file.times,
            start: start + file.bytes.start,
        };
        Self {
            volume: catalog.name,
            files: catalog.files().iter().map(original).collect(),
            faults: catalog.faults.iter().map(|fault| (fault.to_string(), fault.may_hide_data())).collect(),
        }
    }

    /// Warns of every fault, and returns those that may hide data.
    pub fn report_faults(&self, progress: &dyn Progress) -> Vec<Problem> {
        let mut problems = Vec::new();
        for (fault, may_hide_data) in &self.faults {
            progress.warn(fault);
            if *may_hide_data {
                problems.push(Problem::Directory(fault.clone()));
            }
        }
        problems
    }
}

/// A source of original files: a local volume, or a module.
pub trait Originals {
    /// Gives `copy` the bytes of `file`, in one transfer or in several.
    fn read(&mut self, file: &Original, copy: &mut Copy<'_>) -> Result<(), Failure>;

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
pub fn read_skipping_bad_sectors(medium: &dyn Storage, file: &Original, copy: &mut Copy<'_>) -> Result<(), Failure> {
    let mut salvager = Salvager::new(medium);
    let mut buffer = Vec::new();
    let start = file.start + copy.begin_transfer()?;
    for part in chunks(start..file.start + file.size.unwrap_or(0), 1 << 20) {
        buffer.resize((part.end - part.start) as usize, 0);
        let unreadable_ranges = salvager.read(&mut buffer, part.start);
        let unreadable_ranges =
            unreadable_ranges.map_err(|cause| Failure::Source(format!("the medium no longer answers: {cause}")))?;
        for (data, is_real) in real_and_filler(&buffer, part.start, &unreadable_ranges) {
            copy.write_next(data, is_real)?;
        }
    }
    Ok(())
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
