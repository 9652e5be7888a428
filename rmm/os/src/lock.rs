//! Locks that keep other `rmm` processes off a file or a folder. A lock ends when its file is closed.
//!
//! None of these functions waits. Where another process has the lock, they fail with [`io::ErrorKind::WouldBlock`].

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

/// Takes the exclusive lock on a folder. It lasts as long as the result stays open.
pub fn folder(path: &Path) -> io::Result<File> {
    let folder = File::open(path)?;
    exclusive(&folder)?;
    Ok(folder)
}
