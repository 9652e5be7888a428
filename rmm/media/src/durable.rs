//! Files and folders of the host that a power cut leaves either as they were, or whole.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use rmm_os::file::FileSystem;
use rmm_os::placing;

use crate::NewFile;

/// Begins the name of a file that [`replace_file`] has not finished.
pub const TEMPORARY_PREFIX: &str = ".rmm-new-";

pub(crate) fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    }
}

/// Replaces the file at `path` whole and durably, with what `write` gives. It keeps the mode of the file that was
/// there, and gets `mode` if there was none.
pub fn replace_file(path: &Path, mode: u32, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    // It has a name from the start, so that after a crash a secret in it can be found and overwritten.
    let mut new = NewFile::under_hidden_name(folder_of(path), TEMPORARY_PREFIX, mode)?;
    write(&mut new.contents.flushed()?.try_clone()?)?;
    new.replace(path)
}

/// `false` for a file system in memory, and for an overlay: that of a read-only root or of a container has its changes
/// thrown away, and nothing tells it from one that keeps them.
pub fn outlasts_a_restart(folder: &File) -> bool {
    FileSystem::of(folder).ok().is_none_or(FileSystem::outlasts_a_restart)
}

/// Makes a folder and its parents durably. A new folder's name is in its parent,
/// which a sync of the folder does not cover.
pub fn make_folder(path: &Path) -> io::Result<()> {
    let new = missing_folders(path);
    fs::create_dir_all(path)?;
    for folder in new {
        placing::sync_folder(folder_of(folder))?;
    }
    Ok(())
}

/// Gives what root has just made in a user's `folder` to that user, who would otherwise be locked out of it.
pub fn inherit_owner(new: &File, folder: &File) -> io::Result<()> {
    placing::inherit_owner(new, folder)
}

/// [`make_folder`], and [`inherit_owner`] for each folder that is new.
pub fn make_inherited_folder(path: &Path) -> io::Result<()> {
    let new = missing_folders(path);
    make_folder(path)?;
    for folder in new.into_iter().rev() {
        // The user may have put a link in its place by now.
        inherit_owner(&placing::open_real_folder(folder)?, &File::open(folder_of(folder))?)?;
    }
    Ok(())
}

/// The folders of `path` that do not exist yet, the innermost first.
fn missing_folders(path: &Path) -> Vec<&Path> {
    path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists()).collect()
}
