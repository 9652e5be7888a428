//! Checks that a module can use a state folder. The checks change nothing.

use std::fs;
use std::path::{Path, PathBuf};

use rmm_device::{StateError, StateFolder};
use rmm_os::user::User;

/// The least free space required, which is enough for a few dozen reports.
const MIN_FREE_BYTES: u64 = 16 << 20;
/// Folders that the module has no use for, and that root may own.
const UNUSED_FOLDERS: [&str; 3] = ["station", "verifications", "lost+found"];
/// The depth of a report below the folder that holds the disks' state folders.
const REPORT_DEPTH: usize = 3;

/// A problem that would keep a module from saving its state, or from finding it after a restart.
pub enum Defect {
    ReadOnlyFileSystem,
    /// The folder is in memory or on an overlay.
    LostAtRestart,
    /// The user may not make the folder.
    MayNotMake,
    /// The user may not write to this file or folder.
    MayNotWrite(PathBuf),
    Damaged(StateError),
    NearlyFull,
}

/// Fails unless `user` can write in `folder`, or can create it. A module with writable media needs this to start.
pub(crate) fn check_writable(folder: &Path, user: &User) -> Result<(), StateError> {
    user.check_may_create_in(&nearest_existing(folder))
        .map_err(|cause| StateError::Io { path: folder.to_owned(), cause })
}

/// The first defect of `folder`, which is a state folder or holds those of several disks.
pub fn find_defect(folder: &Path, user: &User) -> Option<Defect> {
    let existing_folder = nearest_existing(folder);
    if is_on_read_only_file_system(&existing_folder) {
        return Some(Defect::ReadOnlyFileSystem);
    }
    if !folder.exists() && check_writable(folder, user).is_err() {
        return Some(Defect::MayNotMake);
    }
    if rmm_os::placing::open_folder(&existing_folder).is_ok_and(|file| !rmm_media::outlasts_a_restart(&file)) {
        return Some(Defect::LostAtRestart);
    }
    for path in walk(folder, REPORT_DEPTH) {
        if path.exists() && user.check_access(&path, true).is_err() {
            return Some(Defect::MayNotWrite(path));
        }
    }
    for path in walk(folder, 1) {
        if let Err(error) = StateFolder::check(&path) {
            return Some(Defect::Damaged(error));
        }
    }
    if rmm_os::file::free_space(&existing_folder).unwrap_or(0) < MIN_FREE_BYTES {
        return Some(Defect::NearlyFull);
    }
    None
}

/// Whether `path` is, or would be made, on a file system that cannot be written.
pub(crate) fn is_on_read_only_file_system(path: &Path) -> bool {
    path.ancestors().find_map(|it| rmm_os::file::is_mounted_read_only(it).ok()).unwrap_or(false)
}

/// `path` if it exists, or else the nearest folder above it that does.
fn nearest_existing(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    path.ancestors().find(|it| it.exists()).unwrap_or(&path).to_owned()
}

/// Lists `folder` and the entries in it that a module uses, down to `depth` levels below it.
fn walk(folder: &Path, depth: usize) -> Vec<PathBuf> {
    let mut paths = vec![folder.to_owned()];
    if depth > 0
        && let Ok(entries) = fs::read_dir(folder)
    {
        for entry in entries.flatten() {
            if !UNUSED_FOLDERS.iter().any(|name| entry.file_name() == *name) {
                paths.extend(walk(&entry.path(), depth - 1));
            }
        }
    }
    paths
}
