//! Creates and names new files.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::ptr;
use std::time::{Duration, Instant};

use windows_sys::Win32::Foundation::{ERROR_ACCESS_DENIED, GENERIC_READ, GENERIC_WRITE};
use windows_sys::Win32::Storage::FileSystem::{
    CREATE_NEW, CreateFileW, FILE_ATTRIBUTE_HIDDEN, FILE_ATTRIBUTE_NORMAL, FILE_FLAG_DELETE_ON_CLOSE,
    FILE_FLAG_OPEN_REPARSE_POINT, FILE_READ_ATTRIBUTES, FILE_WRITE_DATA, MOVEFILE_WRITE_THROUGH, MoveFileExW,
};

use super::access::Descriptor;
use super::errors::{is_held_by_another, is_not_supported};
use super::file::open_with;
use super::names;
use super::win32::{SHARE_ALL, check, is_one_of, own, wide_path};
use crate::interrupt::without_interruption;

/// How long we wait for another program to close a file. Virus scanners and indexers open each new one for a moment.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(10);
/// The bits of a mode that let others than the owner in.
const GROUP_AND_OTHERS: u32 = 0o077;

/// If `mode` lets in only the owner, the file is private. Any other file gets what its folder passes on.
pub fn create_new(path: &Path, mode: u32) -> io::Result<File> {
    create(path, mode & GROUP_AND_OTHERS == 0, FILE_ATTRIBUTE_NORMAL)
}

fn create(path: &Path, is_private: bool, flags: u32) -> io::Result<File> {
    names::check(path)?;
    let path = wide_path(path)?;
    let descriptor = if is_private { Some(Descriptor::private()?) } else { None };
    let attributes = descriptor.as_ref().map(Descriptor::attributes);
    // SAFETY: the path ends in a NUL, the attributes and their descriptor outlive the call, and the handle is new.
    let handle = unsafe {
        own(CreateFileW(
            path.as_ptr(),
            GENERIC_READ | GENERIC_WRITE,
            SHARE_ALL,
            attributes.as_ref().map_or(ptr::null(), ptr::from_ref),
            CREATE_NEW,
            flags | FILE_FLAG_OPEN_REPARSE_POINT,
            ptr::null_mut(),
        ))
    };
    Ok(handle?.into())
}

/// Every file has a name.
pub fn create_nameless(_folder: &Path, _mode: u32) -> Option<File> {
    None
}

pub fn name_nameless(_file: &File, _path: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// The file has a name, and only a power cut leaves it behind.
pub fn create_scratch(folder: &Path, prefix: &str) -> io::Result<File> {
    create(&folder.join(unique_name(prefix)), true, FILE_ATTRIBUTE_HIDDEN | FILE_FLAG_DELETE_ON_CLOSE)
}

fn unique_name(prefix: &str) -> String {
    format!("{prefix}{}-{:016x}", std::process::id(), fastrand::u64(..))
}

/// But on NTFS, a removed file keeps its name until it is closed.
pub fn remove_open_file(path: &Path, prefix: &str) -> io::Result<()> {
    let aside = path.with_file_name(unique_name(prefix));
    rename_without_replacing(path, &aside)?;
    retry_while_held(|| fs::remove_file(&aside))
}

fn may_be_held(error: &io::Error) -> bool {
    is_held_by_another(error) || is_one_of(error, &[ERROR_ACCESS_DENIED])
}

/// Repeats `attempt` for a while, as long as it fails in the way that it does for a file which another program has open.
pub(super) fn retry_while_held<T>(attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error) if may_be_held(&error) && started.elapsed() < PATIENCE => std::thread::sleep(RETRY_PAUSE),
            result => return result,
        }
    }
}

/// Only NTFS replaces a file that is open. Elsewhere such a file is first renamed, so that a power cut in between leaves
/// it as `NAME.replaced-NUMBER`.
pub fn rename_replacing(from: &Path, to: &Path) -> io::Result<()> {
    names::check(to)?;
    let replace = || match fs::rename(from, to) {
        Err(error)
            if may_be_held(&error) && to.metadata().is_ok_and(|it| it.is_file() && !it.permissions().readonly()) =>
        {
            without_interruption(|| replace_in_two_steps(from, to))
        }
        result => result,
    };
    retry_while_held(replace).map_err(explain_holder)
}

fn replace_in_two_steps(from: &Path, to: &Path) -> io::Result<()> {
    let aside = to.with_added_extension(format!("replaced-{:08x}", fastrand::u32(..)));
    rename(to, &aside)?;
    if let Err(error) = rename(from, to) {
        rename(&aside, to)?;
        return Err(error);
    }
    retry_while_held(|| fs::remove_file(&aside))
}

pub fn rename_without_replacing(from: &Path, to: &Path) -> io::Result<()> {
    names::check(to)?;
    retry_while_held(|| rename(from, to)).map_err(explain_holder)
}

fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let from = wide_path(from)?;
    let to = wide_path(to)?;
    // SAFETY: both paths end in a NUL.
    check(unsafe { MoveFileExW(from.as_ptr(), to.as_ptr(), MOVEFILE_WRITE_THROUGH) })
}

fn explain_holder(error: io::Error) -> io::Error {
    if is_held_by_another(&error) {
        return io::Error::new(io::ErrorKind::ResourceBusy, "another program has it open; close it there");
    }
    error
}

/// A folder is synced through a handle that may add files to it. One that we may not add to has no new name of ours.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    match open_with(folder, FILE_WRITE_DATA).and_then(|folder| folder.sync_all()) {
        // A share cannot sync a folder, and leaves that to its server.
        Err(error) if is_not_supported(&error) || error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        result => result,
    }
}

/// The access control list is copied, where the file system has them and we may set it.
pub fn copy_mode_and_owner(new: &File, old: &Path) -> io::Result<()> {
    if !fs::symlink_metadata(old).is_ok_and(|old| old.is_file()) {
        return Ok(());
    }
    match Descriptor::at(old).and_then(|list| list.apply_to(new)) {
        Err(error) if is_not_supported(&error) || error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        result => result,
    }
}

/// An administrator's console runs as the same user, so there is nothing to change.
pub fn inherit_owner(_new: &File, _folder: &File) -> io::Result<()> {
    Ok(())
}

pub fn open_folder(path: &Path) -> io::Result<File> {
    open_with(path, FILE_READ_ATTRIBUTES)
}

pub fn open_folder_unless_link(path: &Path) -> io::Result<File> {
    if path.is_symlink() { Err(io::Error::other("it is a link")) } else { open_folder(path) }
}
