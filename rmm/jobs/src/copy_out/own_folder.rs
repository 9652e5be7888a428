//! Gives each cartridge a folder of its own, and finds that folder again.
//!
//! A cartridge has no serial number that a host can read, and many have the same name or none. So a folder is known as
//! a cartridge's by the copies in it: their names, and their first bytes.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::io::{self, Read};
use std::path::Path;

use rmm_media::UNREADABLE;
use rmm_volume::{ConfigurationFile, FolderSeries, dated_copies_in};

use super::copy::Stage;
use super::folder::{Folder, NamingRules};
use super::sums::{name_of, sum_of_file};
use super::{Failure, Original, Originals};

/// How many bytes of a file tell it from others. Flights differ from their first time packet on, and this reaches past
/// all but the longest setup records.
const START_LENGTH: u64 = 2 << 20;
/// How many copies in one folder are compared with their originals.
const MAX_COMPARED: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    /// The folder has no copy that could tell.
    Nobody,
    ThisCartridge,
    Another,
}

/// Opens this cartridge's folder of `series` in `parent`, or else the first that is free.
pub(super) fn open_own_folder(
    index: usize,
    parent: &Path,
    series: &FolderSeries,
    rules: NamingRules<'_>,
    originals: &mut dyn Originals,
) -> Result<Folder, Failure> {
    // An empty cartridge puts nothing into a folder, and so needs none of its own.
    let first = parent.join(series.name(1));
    if rules.files.is_empty() && first.is_dir() {
        return Folder::look_at(index, &first, rules);
    }
    let mut matcher = Matcher { files: rules.files, originals, last_start: None };
    let mut taken = BTreeSet::new();
    for number in series.numbers_in(parent) {
        let path = parent.join(series.name(number));
        let owner =
            if path.is_dir() { matcher.owner_of(&Folder::look_at(index, &path, rules)?)? } else { Owner::Another };
        if owner == Owner::ThisCartridge
            && let Some(folder) = open_unless_busy(index, &path, rules)?
        {
            return Ok(folder);
        }
        if owner != Owner::Nobody {
            taken.insert(number);
        }
    }
    let mut number = 0;
    loop {
        number += 1;
        // Another download may have used the folder since it was looked at.
        if !taken.contains(&number)
            && let Some(folder) = open_unless_busy(index, &parent.join(series.name(number)), rules)?
            && matcher.owner_of(&folder)? != Owner::Another
        {
            return Ok(folder);
        }
    }
}

fn open_unless_busy(index: usize, path: &Path, rules: NamingRules<'_>) -> Result<Option<Folder>, Failure> {
    match Folder::open(index, path, rules) {
        Err(Failure::Destination { cause, .. }) if cause.kind() == io::ErrorKind::ResourceBusy => Ok(None),
        opened => opened.map(Some),
    }
}

/// Whether the copy at `path` begins as its `original` does now.
pub(super) fn begins_alike(path: &Path, original: &Original, originals: &mut dyn Originals) -> Result<bool, Failure> {
    Ok(compare_starts(path, &originals.read_start(original, START_LENGTH)?)? != Some(false))
}

/// Whether the copy at `path` agrees with the `start` of its original, or `None` if they have no byte to compare.
fn compare_starts(path: &Path, start: &[u8]) -> Result<Option<bool>, Failure> {
    let mut copied = Vec::new();
    let read = rmm_os::file::open_without_waiting(path)
        .and_then(|file| file.take(start.len() as u64).read_to_end(&mut copied));
    read.map_err(Failure::reading_back(path))?;
    // Filler may begin with any of its letters.
    if let Some(filler) = copied.windows(UNREADABLE.len()).position(|bytes| bytes == UNREADABLE) {
        copied.truncate(filler.saturating_sub(UNREADABLE.len()));
    }
    Ok((!copied.is_empty()).then(|| start.starts_with(&copied)))
}

struct Matcher<'a> {
    files: &'a [Original],
    originals: &'a mut dyn Originals,
    /// The index and the first bytes of the original that was read last. Most folders are told by the same file.
    last_start: Option<(usize, Vec<u8>)>,
}

impl Matcher<'_> {
    fn owner_of(&mut self, folder: &Folder) -> Result<Owner, Failure> {
        let paths: Vec<_> = (0..self.files.len()).map(|index| folder.path_for(self.files, index)).collect();
        let own_names: HashSet<_> = paths.iter().map(|path| name_of(path)).collect();
        if dated_copies_in(&folder.path).any(|name| !own_names.contains(&name)) {
            return Ok(Owner::Another);
        }
        let has_other_names = folder.sums.names().any(|name| !own_names.contains(name));
        let mut has_match = false;
        let mut may_be_damaged = false;
        let mut differing = Vec::new();
        let existing =
            paths.iter().enumerate().filter_map(|(index, path)| Some((index, path, Stage::of_existing(path)?)));
        for (index, path, stage) in existing.take(MAX_COMPARED) {
            let original = &self.files[index];
            match self.compare(index, &stage.path_of(path))? {
                // Every cartridge of a recorder may have the same configuration file.
                Some(true) => has_match |= ConfigurationFile::named(&original.name).is_none(),
                Some(false) => {
                    may_be_damaged |= fs::metadata(path).is_ok_and(|copy| original.size == Some(copy.len()));
                    differing.push(path);
                }
                None => {}
            }
        }
        if !has_match && !may_be_damaged {
            return Ok(if has_other_names || !differing.is_empty() { Owner::Another } else { Owner::Nobody });
        }
        // A copy that differs is taken for a damaged one, which the user must hear of, unless it still has its sum.
        let is_intact =
            |path: &Path| folder.sums.get(path).is_some_and(|sum| sum_of_file(path).is_ok_and(|it| it == sum));
        Ok(if differing.into_iter().any(|path| is_intact(path)) { Owner::Another } else { Owner::ThisCartridge })
    }

    /// [`compare_starts`] for the copy at `path` of the file at `index`.
    fn compare(&mut self, index: usize, path: &Path) -> Result<Option<bool>, Failure> {
        let start = match self.last_start.take() {
            Some((last_index, start)) if last_index == index => start,
            _ => self.originals.read_start(&self.files[index], START_LENGTH)?,
        };
        // Another download may have renamed the copy meanwhile. Any other error comes again when it is opened.
        let agrees = compare_starts(path, &start).unwrap_or(None);
        self.last_start = Some((index, start));
        Ok(agrees)
    }
}
