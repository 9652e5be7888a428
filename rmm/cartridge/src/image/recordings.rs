//! Finds the recordings that a user has named: files, folders, whole volumes, and files on volumes.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use jiff::ZonedDateTime;
use rmm_jobs::dating::times_to_check;
use rmm_jobs::file_kind::{is_directory_file, is_recording, is_transfer_file, may_be_recording};
use rmm_volume::{Catalog, File};

use super::{DirectoryReader, StoredRecording, Target};

/// A place to take recordings from.
pub enum RecordingSource<'a> {
    File(&'a Path),
    Folder(&'a Path),
    /// With no `names`, it stands for all of the volume's files.
    Volume {
        target: Target<'a>,
        names: Vec<&'a str>,
    },
}

impl<'a> RecordingSource<'a> {
    /// Sorts the `words` of a command line.
    ///
    /// A word after a volume is the name of one of its files, unless it is itself a volume or a folder, or has a slash.
    /// So a recording that is missing from the volume is never mistaken for one in the present folder.
    pub fn all_in(words: &'a [PathBuf], state: Option<&'a Path>) -> Vec<Self> {
        let mut sources = Vec::new();
        for path in words {
            let target = Target { path, state };
            let is_container = path.is_dir() || is_volume(target);
            if let Some(Self::Volume { target: volume, names }) = sources.last_mut()
                && let Some(name) = path.to_str().filter(|name| !name.contains(std::path::is_separator))
                && (!is_container || DirectoryReader::open(*volume).is_ok_and(|it| find(it.catalog(), name).is_some()))
            {
                names.push(name);
            } else if path.is_dir() {
                sources.push(Self::Folder(path));
            } else if is_container {
                sources.push(Self::Volume { target, names: Vec::new() });
            } else {
                sources.push(Self::File(path));
            }
        }
        sources
    }
}

/// Whether `target` has a directory, or is of a kind that should have one.
fn is_volume(target: Target<'_>) -> bool {
    let path = target.path;
    let is_device = rmm_os::block::is_disk_at(path);
    let is_named_so = path.is_file() && (is_transfer_file(path) || is_directory_file(path));
    target.address().is_some()
        || (!is_recording(path) && (is_device || is_named_so || DirectoryReader::open(target).is_ok()))
}

/// Finds a file by its name, or else by its number.
pub(super) fn find<'a>(catalog: &'a Catalog, name: &str) -> Option<&'a File> {
    catalog.find(name).or_else(|| catalog.files().get(name.parse::<usize>().ok()?.checked_sub(1)?))
}

impl DirectoryReader {
    /// The file with this `name` or number. `target` is what the reader was opened from.
    pub(super) fn file_named(&self, target: Target<'_>, name: &str) -> anyhow::Result<&File> {
        find(self.catalog(), name).with_context(|| format!("{target} has no file {name:?}"))
    }

    pub(super) fn recording(&self, file: &File) -> StoredRecording {
        let latest = file.times.created().unwrap_or_else(|| ZonedDateTime::now().datetime());
        StoredRecording {
            medium: self.medium.clone(),
            bytes: file.bytes.clone(),
            latest,
            entry_times: times_to_check(&file.times),
            has_faulty_volume: false,
        }
    }
}

/// The files below a folder, in the order of their names.
#[derive(Default)]
pub(super) struct FolderContents {
    pub recordings: Vec<PathBuf>,
    pub other_files: Vec<PathBuf>,
    /// The errors of the parts that could not be listed.
    pub errors: Vec<String>,
}

impl FolderContents {
    pub fn of(folder: &Path) -> anyhow::Result<Self> {
        let mut contents = Self::default();
        for (count, entry) in
            walkdir::WalkDir::new(folder).follow_links(true).sort_by_file_name().into_iter().enumerate()
        {
            ensure!(
                count <= rmm_volume::MAX_ENTRIES,
                "{} has more than {} files",
                folder.display(),
                rmm_volume::MAX_ENTRIES
            );
            match entry {
                Ok(entry) if entry.file_type().is_dir() => {}
                Ok(entry) if may_be_recording(entry.path()) => contents.recordings.push(entry.into_path()),
                Ok(entry) => contents.other_files.push(entry.into_path()),
                Err(error) => contents.errors.push(error.to_string()),
            }
        }
        Ok(contents)
    }
}
