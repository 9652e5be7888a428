//! Finding a cartridge's files in a station's output folder, by their contents alone.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;
use rmm_media::{ComputedBytes, chunks};
use rmm_os::dirty::has_unwritten_data;
use rmm_os::file::{ChangeStamp, FileAt, FileStatus};

use crate::medium::RequiredFile;

/// How many bytes at a file's start tell it from every other file of a scenario.
const HEAD_LEN: u64 = 200;
const COMPARED_AT_ONCE: u64 = 1 << 20;

/// The state of a file's best copy. A later variant is a better copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CopyState {
    Missing,
    /// The copy differs from the file, first at this offset.
    WrongAt(u64),
    /// The copy is right, but has only this many bytes.
    Short(u64),
    /// The copy has the whole file, and then this many bytes that are no part of the file.
    Excess(u64),
    Whole,
}

impl CopyState {
    pub fn has_all_data(self) -> bool {
        matches!(self, Self::Excess(_) | Self::Whole)
    }
}

pub(crate) struct BestCopy {
    pub state: CopyState,
    pub path: Option<PathBuf>,
}

/// The files under a folder, at any depth, each with a stamp that changes when the file does.
#[derive(Default)]
pub(crate) struct FolderListing(HashMap<PathBuf, ChangeStamp>);

impl FolderListing {
    /// Lists `folder`. Links to files count as files, and links to folders are not followed.
    pub fn of(folder: &Path) -> anyhow::Result<Self> {
        let mut files = HashMap::new();
        let mut folders = Vec::new();
        if folder.is_dir() {
            folders.push(folder.to_owned());
        }
        while let Some(folder) = folders.pop() {
            let context = || format!("cannot list {}", folder.display());
            for entry in fs::read_dir(&folder).with_context(context)? {
                let entry = entry.with_context(context)?;
                if entry.file_type().with_context(context)?.is_dir() {
                    folders.push(entry.path());
                } else if entry.path().is_file()
                    && let Ok(status) = FileStatus::at(&entry.path())
                {
                    files.insert(entry.path(), status.stamp);
                }
            }
        }
        Ok(Self(files))
    }

    /// The files that `earlier` lacks, or has in another state, in the order of their paths.
    pub fn changed_since(&self, earlier: &Self) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for (path, stamp) in &self.0 {
            if earlier.0.get(path) != Some(stamp) {
                paths.push(path.clone());
            }
        }
        paths.sort();
        paths
    }
}

/// A file of the output folder, at one moment.
#[derive(Clone)]
pub(crate) struct SavedFile {
    pub path: PathBuf,
    pub size: u64,
    /// Whether some of its data are known not to have reached their disk.
    pub is_unsynced: bool,
}

/// The files under `folder` as they are now. Returns `None` if the folder cannot be listed.
pub(crate) fn saved_files(folder: &Path) -> Option<Vec<SavedFile>> {
    let mut files = Vec::new();
    for (path, stamp) in FolderListing::of(folder).ok()?.0 {
        let is_unsynced = File::open(&path).is_ok_and(|file| has_unwritten_data(&file) == Some(true));
        files.push(SavedFile { path, size: stamp.size, is_unsynced });
    }
    Some(files)
}

/// Whether `saved` has, for each of `files`, a file of its own that is large enough to be its copy. Names do not count,
/// since a station may rename its copies later.
pub(crate) fn could_hold_all(saved: &[SavedFile], files: &[RequiredFile]) -> bool {
    let mut saved_sizes: Vec<_> = saved.iter().map(|file| file.size).collect();
    let mut needed_sizes: Vec<_> = files.iter().map(RequiredFile::size).collect();
    saved_sizes.sort_unstable_by(|a, b| b.cmp(a));
    needed_sizes.sort_unstable_by(|a, b| b.cmp(a));
    saved_sizes.len() >= needed_sizes.len() && saved_sizes.iter().zip(needed_sizes).all(|(&has, needs)| has >= needs)
}

/// Finds the best copy of each of `files` among `paths`.
pub(crate) fn find_copies(files: &[RequiredFile], paths: &[PathBuf]) -> anyhow::Result<Vec<BestCopy>> {
    let heads: Vec<_> = files.iter().map(head_of).collect();
    let mut copies: Vec<_> = files.iter().map(|_| BestCopy { state: CopyState::Missing, path: None }).collect();
    for path in paths {
        let context = || format!("cannot read {}", path.display());
        let saved = File::open(path).with_context(context)?;
        let mut saved_head = Vec::new();
        (&saved).take(HEAD_LEN).read_to_end(&mut saved_head).with_context(context)?;
        for (index, head) in heads.iter().enumerate() {
            if copies[index].state != CopyState::Whole && saved_head.starts_with(head) {
                let state = compare(&files[index], &saved).with_context(context)?;
                if state > copies[index].state {
                    copies[index] = BestCopy { state, path: Some(path.clone()) };
                }
            }
        }
    }
    Ok(copies)
}

fn head_of(file: &RequiredFile) -> Vec<u8> {
    let mut head = vec![0; file.size().min(HEAD_LEN) as usize];
    file.data.read_at(&mut head, 0);
    head
}

fn compare(file: &RequiredFile, saved: &File) -> io::Result<CopyState> {
    let saved_size = saved.metadata()?.len();
    let mut expected = Vec::new();
    let mut found = Vec::new();
    for piece in chunks(0..saved_size.min(file.size()), COMPARED_AT_ONCE) {
        expected.resize((piece.end - piece.start) as usize, 0);
        found.resize(expected.len(), 0);
        file.data.read_at(&mut expected, piece.start);
        saved.read_exact_at(&mut found, piece.start)?;
        if expected != found {
            let equal_bytes = expected.iter().zip(&found).take_while(|(a, b)| a == b).count();
            return Ok(CopyState::WrongAt(piece.start + equal_bytes as u64));
        }
    }
    Ok(match saved_size.checked_sub(file.size()) {
        None => CopyState::Short(saved_size),
        Some(excess) if excess > file.allowed_excess => CopyState::Excess(excess),
        Some(_) => CopyState::Whole,
    })
}

/// Whether `name` has one of the two forms of 10.11.4.1.b. The numbers in it are not checked.
pub(crate) fn is_standard_name(name: &str) -> bool {
    let shape: String = name.chars().map(|c| if c.is_ascii_digit() { '9' } else { c }).collect();
    let Some(stem) = shape.strip_suffix(".ch99").or(shape.strip_suffix(".c99")) else { return false };
    let has_standard_extension = name.ends_with("10");
    has_standard_extension
        && ["file9999_99999999_99999999_99999999", "file9999_99999999_999999_sys_time"].contains(&stem)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::medium::Data;

    fn state_of(data: &[u8], allowed_excess: u64, saved: &[&[u8]]) -> CopyState {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir_all(folder.path().join("a/b")).unwrap();
        for (index, bytes) in saved.iter().enumerate() {
            fs::write(folder.path().join(format!("a/b/{index}")), bytes).unwrap();
        }
        let bytes = 0..data.len() as u64;
        let file = RequiredFile { name: "1".into(), bytes, data: Arc::new(Data::Bytes(data.into())), allowed_excess };
        let paths = FolderListing::of(folder.path()).unwrap().changed_since(&FolderListing::default());
        find_copies(&[file], &paths).unwrap()[0].state
    }

    #[test]
    fn the_best_copy_counts_and_one_wrong_bit_spoils_it() {
        let data: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
        let mut flipped = data.clone();
        flipped[2_999_999] ^= 1;
        let padded = [&data[..], &[0; 9]].concat();
        assert_eq!(state_of(&data, 0, &[b"", b"a log"]), CopyState::Missing);
        assert_eq!(state_of(&data, 0, &[&flipped]), CopyState::WrongAt(2_999_999));
        assert_eq!(state_of(&data, 0, &[&flipped, &data[..500]]), CopyState::Short(500));
        assert_eq!(state_of(&data, 8, &[&padded]), CopyState::Excess(9));
        assert_eq!(state_of(&data, 9, &[&padded]), CopyState::Whole);
        assert_eq!(state_of(&data, 0, &[&data[..500], &data, &flipped]), CopyState::Whole);
    }

    #[test]
    fn the_examples_of_the_standard_are_standard_names() {
        assert!(is_standard_name("file0001_02092004_21302731_21451505.ch10"));
        assert!(is_standard_name("file0001_02092004_213027_sys_time.c10"));
        assert!(!is_standard_name("FILE0001_02092004_21302731_21451505.ch10"));
        assert!(!is_standard_name("file0001_02092004_21302731_21451505.ch11"));
    }
}
