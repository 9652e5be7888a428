//! Locks that keep other `rmm` processes off a file or a folder. A lock ends when its file is closed.
//!
//! But for [`wait_for_folder`], none of these functions waits. Where another process has the lock, they fail with
//! [`io::ErrorKind::WouldBlock`].

use std::fs::File;
use std::io;
use std::path::Path;

/// Takes the lock that no other process may share.
pub fn exclusive(file: &File) -> io::Result<()> {
    Ok(file.try_lock()?)
}

/// Takes a lock that others may share, and that keeps out an exclusive lock.
pub fn shared(file: &File) -> io::Result<()> {
    Ok(file.try_lock_shared()?)
}

/// Takes the lock by which a file that is still being written is told from an abandoned one. Its holder may still take
/// either of the others.
pub fn unfinished(file: &File) -> io::Result<()> {
    exclusive(file)
}

/// Takes the exclusive lock on a folder. It lasts as long as the result stays open.
pub fn folder(path: &Path) -> io::Result<File> {
    let folder = File::open(path)?;
    exclusive(&folder)?;
    Ok(folder)
}

/// Like [`folder`], but a file system without locks is no error.
pub fn folder_if_possible(path: &Path) -> io::Result<File> {
    let folder = File::open(path)?;
    match exclusive(&folder) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
        _ => Ok(folder),
    }
}

/// Like [`folder`], but waits for the lock. It also works in a folder that we may not write to.
pub fn wait_for_folder(path: &Path) -> io::Result<File> {
    let folder = File::open(path)?;
    folder.lock()?;
    Ok(folder)
}

/// Ends the lock on a folder, which the caller then closes. Closing alone would leave the lock to a child process that is
/// just being started.
pub fn release_folder(lock: &File) -> io::Result<()> {
    lock.unlock()
}
