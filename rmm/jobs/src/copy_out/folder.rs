//! The folder that copies go to: their names, and a download's list of sums.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rmm_media::{ignores_letter_case, lock_folder, replace_file};
use rmm_os::placing;
use rmm_volume::{Name, Names, Naming};

use super::copy::{INCOMPLETE_EXTENSION, PARTIAL_EXTENSION};
use super::{Copied, CopyOptions, Failure, Listing, Original};

const SUMS_FILE: &str = "SHA256SUMS";

pub(super) struct Folder {
    pub path: PathBuf,
    pub is_download: bool,
    standard_names: Names,
    /// The names of the files that keep their own names instead of those of 10.11.4, by index in the listing.
    kept_names: HashMap<usize, String>,
    /// The lines of the list of sums, by file name.
    sums: BTreeMap<String, String>,
    /// Keeps a second run out.
    _lock: File,
}

impl Folder {
    pub fn open(options: &CopyOptions<'_>, listing: &Listing) -> Result<Self, Failure> {
        let times: Vec<_> = listing.files.iter().map(|file| file.times).collect();
        let now = jiff::ZonedDateTime::now().datetime();
        let standard_names = Names::new(options.to, options.naming, &listing.volume, &times, now);
        let path = standard_names.folder.clone();
        let lock = lock_folder(&path).map_err(Failure::writing(&path))?;
        let mut kept_names = HashMap::new();
        if options.naming == Naming::Kept {
            kept_names = names_to_keep(&listing.files, options.is_download);
            disambiguate(&mut kept_names, options.is_download, &path).map_err(Failure::writing(&path))?;
        }
        let sums = if options.is_download { read_sums(&path.join(SUMS_FILE))? } else { BTreeMap::new() };
        Ok(Self { path, is_download: options.is_download, standard_names, kept_names, sums, _lock: lock })
    }

    /// The path for the copy of `file`, which is at `index` in the listing.
    pub fn path_for(&self, file: &Original, index: usize) -> PathBuf {
        match self.kept_names.get(&index) {
            Some(name) => self.path.join(name),
            None => self.standard_names.path(index + 1, &file.times),
        }
    }

    /// Whether an earlier download has finished this file.
    pub fn has_sum_of(&self, path: &Path) -> bool {
        self.sums.contains_key(&name_of(path))
    }

    /// Fails if a file that an earlier download finished no longer has its recorded sum.
    pub fn check_sum(&self, file: &Copied) -> Result<(), Failure> {
        if let Some(line) = self.sums.get(&name_of(&file.path))
            && let Some(sum) = &file.sha256
            && file.resumed_from == file.size
            && !line.starts_with(sum)
        {
            return Err(Failure::OtherSum(file.path.clone()));
        }
        Ok(())
    }

    /// Syncs the folder. For a download, also adds the sums of `files` to the list that `sha256sum --check` reads.
    pub fn close(mut self, files: &[Copied]) -> Result<(), Failure> {
        placing::sync_folder(&self.path).map_err(Failure::writing(&self.path))?;
        if !self.is_download || files.is_empty() {
            return Ok(());
        }
        for file in files {
            if let Some(sum) = &file.sha256 {
                let name = name_of(&file.path);
                self.sums.insert(name.clone(), format!("{sum}  {name}"));
            }
        }
        let text: String = self.sums.values().map(|line| format!("{line}\n")).collect();
        let path = self.path.join(SUMS_FILE);
        replace_file(&path, 0o644, |list| list.write_all(text.as_bytes())).map_err(Failure::writing(&path))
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
        if file.name.parse::<Name>().is_ok() && !is_reserved(&file.name) {
            kept.insert(index, file.name.clone());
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
    let mut in_order: Vec<_> = names.iter_mut().collect();
    in_order.sort();
    let mut colliding = Vec::new();
    for (_, name) in in_order {
        if !taken.insert(fat_comparison_key(name)) {
            colliding.push(name);
        }
    }
    if colliding.is_empty() || !ignores_letter_case(folder)? {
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

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().display().to_string()
}

fn read_sums(path: &Path) -> Result<BTreeMap<String, String>, Failure> {
    const NAME_COLUMN: usize = 66;
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        text => text.map_err(Failure::writing(path))?,
    };
    Ok(text.lines().map(|line| (line.get(NAME_COLUMN..).unwrap_or(line).to_owned(), line.to_owned())).collect())
}
