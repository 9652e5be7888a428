//! Creates and names new files, with fallbacks for file systems that lack some of the system calls.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, OFlags, RenameFlags};

use crate::file::path_of;
use crate::interrupt::without_interruption;

/// Opens a new, empty file at `path`, and fails if the name exists. `mode` is reduced by the umask.
pub fn create_new(path: &Path, mode: u32) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(mode).open(path)
}

/// Creates a nameless file on the file system of `folder`, so that nothing is left of the file however the process
/// ends. `None` if the file system does not support that, or if the file could not be named later.
pub fn create_nameless(folder: &Path, mode: u32) -> Option<File> {
    let flags = OFlags::TMPFILE.bits() as i32;
    let file = File::options().read(true).write(true).mode(mode).custom_flags(flags).open(folder).ok()?;
    fs::metadata(path_of(&file)).ok()?;
    Some(file)
}

/// Gives a file from [`create_nameless`] its name, and fails if the name exists already.
pub fn name_nameless(file: &File, path: &Path) -> io::Result<()> {
    Ok(rustix::fs::linkat(CWD, path_of(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
}

/// Creates a private file in `folder` that is gone once it is closed. If it must have a name until then, that begins with
/// `prefix`.
pub fn create_scratch(folder: &Path, _prefix: &str) -> io::Result<File> {
    tempfile::tempfile_in(folder)
}

/// Removes a file that may still be open, so that its name is free at once. If it must have another name until it is
/// closed, that begins with `prefix`.
pub fn remove_open_file(path: &Path, _prefix: &str) -> io::Result<()> {
    fs::remove_file(path)
}

/// Renames a file, and replaces a file at `to` in the same step.
pub fn rename_replacing(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)
}

/// Renames a file, and fails with `AlreadyExists` if `to` exists.
pub fn rename_without_replacing(from: &Path, to: &Path) -> io::Result<()> {
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE).map_err(io::Error::from) {
        Err(error) if is_unsupported(&error) => {}
        result => return result,
    }
    match fs::hard_link(from, to) {
        Ok(()) => return fs::remove_file(from),
        Err(error) if is_unsupported(&error) => {}
        Err(error) => return Err(error),
    }
    // exFAT through FUSE has neither RENAME_NOREPLACE nor hard links. An empty file claims the name, so that the rename
    // replaces only the empty file.
    without_interruption(|| {
        drop(create_new(to, 0o600)?);
        let renamed = fs::rename(from, to);
        if renamed.is_err() {
            let _ = fs::remove_file(to);
        }
        renamed
    })
}

/// Makes the names in `folder` outlast a power cut.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    match File::open(folder)?.sync_all() {
        // Some network file systems cannot sync a folder, and make each name durable as soon as it is created.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        result => result,
    }
}

/// Gives `new` the mode of the file at `old`, which it is to replace, and its owner if we may. Does nothing if there is
/// no such file.
pub fn copy_mode_and_owner(new: &File, old: &Path) -> io::Result<()> {
    let Some(old) = fs::symlink_metadata(old).ok().filter(|old| old.is_file()) else { return Ok(()) };
    let current = new.metadata()?;
    if current.uid() != old.uid() || current.gid() != old.gid() {
        // A user may not give a file away, but may still keep its group.
        let changed = fchown(new, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(new, None, Some(old.gid())));
        ignore_unsupported(changed)?;
    }
    if current.permissions() != old.permissions() {
        ignore_unsupported(new.set_permissions(old.permissions()))?;
    }
    Ok(())
}

/// Changes the owner of `new` to the owner of `folder`, if root owns `new` and another user owns `folder`.
pub fn inherit_owner(new: &File, folder: &File) -> io::Result<()> {
    let folder = folder.metadata()?;
    if new.metadata()?.uid() != 0 || folder.uid() == 0 {
        return Ok(());
    }
    ignore_unsupported(fchown(new, Some(folder.uid()), Some(folder.gid())))
}

/// Opens a folder, for asking about it.
pub fn open_folder(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// Opens a folder, and fails if `path` is a link.
pub fn open_folder_unless_link(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_DIRECTORY).open(path)
}

/// Whether the file system lacks the call, or does not let us make it. Not every file system has links, owners or
/// modes.
fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EPERM | libc::EINVAL | libc::EOPNOTSUPP | libc::ENOSYS))
}

fn ignore_unsupported(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if is_unsupported(&error) => Ok(()),
        result => result,
    }
}
