//! The folder that copies go to, and their names in it.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use jiff::civil::DateTime;
use rmm_media::{ignores_letter_case, lock_folder};
use rmm_os::placing;
use rmm_volume::{Name, Names, Naming};

use super::copy::{INCOMPLETE_EXTENSION, PARTIAL_EXTENSION};
use super::sums::{SUMS_FILE, Sums};
use super::{CopyOptions, Failure, Original};

/// The extension of the bytes that lie behind a flight's last sure packet.
const REST_EXTENSION: &str = "rest";

pub(super) struct Folder {
    /// Its place among the folders that the user has named.
    pub index: usize,
    pub path: PathBuf,
    pub is_download: bool,
    pub sums: Sums,
    standard_names: Names,
    /// The names of the files that keep their own names instead of those of 10.11.4, by index in the listing.
    kept_names: HashMap<usize, String>,
    /// Keeps a second run out. A folder that is only looked at has none.
    pub lock: Option<File>,
}

/// What decides the names of the copies.
#[derive(Clone, Copy)]
pub(super) struct NamingRules<'a> {
    pub options: &'a CopyOptions<'a>,
    pub files: &'a [Original],
    /// The time that stands in for a file's missing one.
    pub now: DateTime,
}

impl Folder {
    /// Makes the folder if need be, and locks it.
    pub fn open(index: usize, path: &Path, rules: NamingRules<'_>) -> Result<Self, Failure> {
        let lock = lock_folder(path).map_err(Failure::writing(path))?;
        Ok(Self { lock: Some(lock), ..Self::look_at(index, path, rules)? })
    }

    /// Reads a folder that exists, and does not lock it.
    pub fn look_at(index: usize, path: &Path, rules: NamingRules<'_>) -> Result<Self, Failure> {
        let CopyOptions { is_download, naming, .. } = *rules.options;
        let mut kept_names = HashMap::new();
        if naming == Naming::Kept {
            kept_names = names_to_keep(rules.files, is_download);
            disambiguate(&mut kept_names, is_download, path).map_err(Failure::writing(path))?;
        }
        Ok(Self {
            index,
            path: path.to_owned(),
            is_download,
            sums: Sums::read(path).map_err(Failure::reading_back(&path.join(SUMS_FILE)))?,
            standard_names: Names::in_folder(path.to_owned(), rules.now),
            kept_names,
            lock: None,
        })
    }

    /// The path for the copy of the file at `index` in `files`.
    pub fn path_for(&self, files: &[Original], index: usize) -> PathBuf {
        if let Some(flight) = files[index].rest_of {
            return self.path_for(files, flight).with_added_extension(REST_EXTENSION);
        }
        match self.kept_names.get(&index) {
            Some(name) => self.path.join(name),
            None => self.standard_names.path(index + 1, &files[index].times),
        }
    }

    /// Syncs the folder, and writes its list of sums if that has changed.
    pub fn save(&mut self) -> Result<(), Failure> {
        placing::sync_folder(&self.path).map_err(Failure::writing(&self.path))?;
        self.sums.save(&self.path).map_err(Failure::writing(&self.path.join(SUMS_FILE)))
    }
}

/// The original names that copies may keep, by index in `files`. A name is left out if it could lead out of the folder,
/// or be mistaken for an unfinished copy.
fn names_to_keep(files: &[Original], is_download: bool) -> HashMap<usize, String> {
    let all: HashSet<_> = files.iter().map(|file| fat_comparison_key(&file.name)).collect();
    let is_reserved = |name: &str| match name.rsplit_once('.') {
        Some((_, PARTIAL_EXTENSION | INCOMPLETE_EXTENSION)) if is_download => true,
        Some((stem, extension))
            if [PARTIAL_EXTENSION, INCOMPLETE_EXTENSION].contains(&&*fat_comparison_key(extension)) =>
        {
            all.contains(&fat_comparison_key(stem))
        }
        _ => is_download && name == SUMS_FILE,
    };
    let mut kept = HashMap::new();
    for (index, file) in files.iter().enumerate() {
        if file.rest_of.is_none() && file.name.parse::<Name>().is_ok() && !is_reserved(&file.name) {
            kept.insert(index, rmm_os::names::allowed(&file.name));
        }
    }
    kept
}

/// Adds a suffix to each of `names` that `folder` would treat as equal to an earlier name. Every run gives the same
/// suffixes.
fn disambiguate(names: &mut HashMap<usize, String>, is_download: bool, folder: &Path) -> io::Result<()> {
    let mut taken = HashSet::new();
    if is_download {
        taken.insert(fat_comparison_key(SUMS_FILE));
    }
    // A name that the system does not allow may have become that of another file.
    let are_distinct = names.values().collect::<HashSet<_>>().len() == names.len();
    let mut in_order: Vec<_> = names.iter_mut().collect();
    in_order.sort();
    let mut colliding = Vec::new();
    for (_, name) in in_order {
        if !taken.insert(fat_comparison_key(name)) {
            colliding.push(name);
        }
    }
    if colliding.is_empty() || (are_distinct && !ignores_letter_case(folder)?) {
        return Ok(());
    }
    let mut suffix = 1;
    for name in colliding {
        let base_name = name.clone();
        while !taken.insert(fat_comparison_key(name)) {
            suffix += 1;
            *name = format!("{base_name}~{suffix}");
        }
    }
    Ok(())
}

/// A name as exFAT and FAT compare it: without letter case, and without periods at its end.
fn fat_comparison_key(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}
