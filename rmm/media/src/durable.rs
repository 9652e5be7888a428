//! Files and folders of the host that a power cut leaves either as they were, or whole.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

/// Begins the name of a file that [`replace_file`] has not finished.
pub const TEMPORARY_PREFIX: &str = ".rmm-new-";

fn parent(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Replaces the file at `path` whole and durably, with what `write` gives.
pub fn replace_file(path: &Path, mode: u32, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let folder = parent(path);
    let mut file = tempfile::Builder::new()
        .prefix(TEMPORARY_PREFIX)
        .permissions(Permissions::from_mode(mode))
        .tempfile_in(folder)?;
    write(file.as_file_mut())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder)?.sync_all()
}

/// `false` for a file system in memory, and for an overlay: that of a read-only root or of a container has its changes
/// thrown away, and nothing tells it from one that keeps them.
pub fn outlasts_a_restart(folder: &File) -> bool {
    // The second is ramfs.
    const FORGETFUL: [u32; 3] = [libc::TMPFS_MAGIC as u32, 0x8584_58F6, libc::OVERLAYFS_SUPER_MAGIC as u32];
    !rustix::fs::fstatfs(folder).is_ok_and(|found| FORGETFUL.contains(&(found.f_type as u32)))
}

/// Makes a folder and its parents durably. A new folder's name is in its parent,
/// which a sync of the folder does not cover.
pub fn make_folder(path: &Path) -> io::Result<()> {
    let new = missing_folders(path);
    fs::create_dir_all(path)?;
    new.into_iter().try_for_each(|folder| File::open(parent(folder))?.sync_all())
}

/// Gives what root has just made in a user's `folder` to that user, who would otherwise be locked out of it.
pub fn inherit_owner(new: &File, folder: &File) -> io::Result<()> {
    let own = new.metadata()?;
    let folder = folder.metadata()?;
    if own.uid() != 0 || folder.uid() == 0 {
        return Ok(());
    }
    // Not every file system has owners, and not every root may change them.
    let is_refusal =
        |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EPERM | libc::EINVAL | libc::EOPNOTSUPP));
    fchown(new, Some(folder.uid()), Some(folder.gid()))
        .or_else(|error| if is_refusal(&error) { Ok(()) } else { Err(error) })
}

/// [`make_folder`], and [`inherit_owner`] for each folder that is new.
pub fn make_inherited_folder(path: &Path) -> io::Result<()> {
    let new = missing_folders(path);
    make_folder(path)?;
    // The user may have put a link in its place by now.
    let open = |folder| File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_DIRECTORY).open(folder);
    new.into_iter().rev().try_for_each(|folder| inherit_owner(&open(folder)?, &File::open(parent(folder))?))
}

/// The innermost first.
fn missing_folders(path: &Path) -> Vec<&Path> {
    path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists()).collect()
}
