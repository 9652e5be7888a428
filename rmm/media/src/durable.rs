//! Creates and replaces host files and folders so that a power cut leaves them either unchanged or complete.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use rmm_os::file::FileSystem;
use rmm_os::placing;

use crate::NewFile;

/// The name prefix of a file that [`replace_file`] has not finished.
pub const TEMPORARY_PREFIX: &str = ".rmm-new-";

/// The folder that holds the file at `path`.
#[doc(hidden)]
pub fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    }
}

/// Atomically and durably replaces the file at `path` with the output of `write`. The new file keeps the old file's
/// mode, or gets `mode` if there was no old file.
pub fn replace_file(path: &Path, mode: u32, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    // The file has a name from the start, so that after a crash a secret in it can be found and overwritten.
    let mut new = NewFile::under_hidden_name(folder_of(path), TEMPORARY_PREFIX, mode)?;
    write(&mut new.contents.flushed()?.try_clone()?)?;
    new.replace(path)
}

/// Whether files in `folder` survive a restart. `false` for a file system in memory, and for any overlay: a read-only
/// root or a container discards an overlay's changes, and such an overlay cannot be told from a persistent one.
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

/// Changes the owner of `new` to the owner of `folder`, if root has created `new` in a user's folder. The user would
/// otherwise be locked out of it.
pub fn inherit_owner(new: &File, folder: &File) -> io::Result<()> {
    placing::inherit_owner(new, folder)
}

/// Runs [`make_folder`], and then [`inherit_owner`] on each new folder.
pub fn make_inherited_folder(path: &Path) -> io::Result<()> {
    let new = missing_folders(path);
    make_folder(path)?;
    for folder in new.into_iter().rev() {
        // The user may have put a link in its place by now.
        inherit_owner(&placing::open_folder_unless_link(folder)?, &placing::open_folder(folder_of(folder))?)?;
    }
    Ok(())
}

/// The folders of `path` that do not exist yet, the innermost first.
fn missing_folders(path: &Path) -> Vec<&Path> {
    path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists()).collect()
}
