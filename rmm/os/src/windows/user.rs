//! Checks this process's access to files.

use std::io;
use std::path::Path;

pub const REMEDY_FOR_FOREIGN_STATE: &str = "it is another user's; an administrator can give it to you with `icacls`";

/// No service runs as another user here.
#[derive(Clone, Default)]
pub enum User {
    #[default]
    Current,
}

impl User {
    pub fn check_access(&self, path: &Path, needs_write: bool) -> io::Result<()> {
        self.check_readable(path)?;
        if needs_write { self.check_writable(path) } else { Ok(()) }
    }

    pub fn check_readable(&self, path: &Path) -> io::Result<()> {
        super::file::check_readable(path)
    }

    pub fn check_writable(&self, path: &Path) -> io::Result<()> {
        super::file::check_writable(path)
    }

    pub fn check_may_create_in(&self, folder: &Path) -> io::Result<()> {
        if folder.metadata()?.is_dir() { self.check_writable(folder) } else { Err(io::ErrorKind::NotADirectory.into()) }
    }
}
