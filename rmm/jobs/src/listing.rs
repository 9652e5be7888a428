//! Which files of a user's folder go onto a volume, and in which order.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use rmm_os::file::is_marked_hidden;
use rmm_volume::MAX_ENTRIES;

use crate::file_kind::is_recording;

/// The entries of a folder, sorted by name.
#[derive(Default)]
pub struct FolderListing {
    pub files: Vec<PathBuf>,
    pub folders: Vec<PathBuf>,
    /// A sentence for each entry that is in neither list, saying why.
    pub left_out: Vec<String>,
}

impl FolderListing {
    /// Lists `folder`. The files in `outputs`, which the module itself writes, are left out.
    pub fn of(folder: &Path, outputs: &HashSet<PathBuf>) -> anyhow::Result<Self> {
        let mut listed = Self::default();
        for (index, entry) in fs::read_dir(folder)?.enumerate() {
            ensure!(index < MAX_ENTRIES, "it has more than {MAX_ENTRIES} entries");
            listed.add_entry(entry?.path(), outputs);
        }
        listed.left_out.sort();
        sort_by_name(&mut listed.files);
        sort_by_name(&mut listed.folders);
        Ok(listed)
    }

    fn add_entry(&mut self, path: PathBuf, outputs: &HashSet<PathBuf>) {
        let found = fs::metadata(&path);
        let is_hidden = name_of(&path).starts_with(b".") || found.as_ref().is_ok_and(is_marked_hidden);
        if is_hidden && !is_recording(&path) {
            self.leave_out(&path, "it is hidden, and no recording");
        } else if found.as_ref().is_ok_and(|found| found.is_dir()) {
            self.folders.push(path);
        } else if found.is_ok_and(|found| !found.is_file()) {
            self.leave_out(&path, "it is not a regular file");
        } else if !outputs.is_empty() && path.canonicalize().is_ok_and(|real| outputs.contains(&real)) {
            self.leave_out(&path, "the module writes it");
        } else {
            self.files.push(path);
        }
    }

    fn leave_out(&mut self, path: &Path, why: &str) {
        self.left_out.push(format!("{path:?} is left out: {why}"));
    }
}

/// The last part of `path`, which need not be text.
pub fn name_of(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_encoded_bytes()
}

fn sort_by_name(paths: &mut [PathBuf]) {
    paths.sort_by_cached_key(|path| (natural_order(name_of(path)), path.clone()));
}

/// A key by which `run2` comes before `run10`: each number has its count of digits in front.
fn natural_order(name: &[u8]) -> Vec<u8> {
    let mut key = Vec::new();
    for run in name.chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            let zeros = run.iter().take_while(|&&digit| digit == b'0').count();
            key.extend([b'0', (run.len() - zeros) as u8]);
            key.extend(&run[zeros..]);
        } else {
            key.extend(run);
        }
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_in_names_are_in_their_own_order() {
        let mut names = ["run10", "10", "run2b", "run", "2", "run02a", "Run3", "0"];
        names.sort_by_key(|name| natural_order(name.as_bytes()));
        assert_eq!(names, ["0", "2", "10", "Run3", "run", "run02a", "run2b", "run10"]);
    }
}
