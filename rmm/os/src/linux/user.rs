//! Checks a user's access to files, either for this process's user or, when root asks, for another user.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;

/// What to do about a state folder that this user may not write to.
pub const REMEDY_FOR_FOREIGN_STATE: &str = "it is another user's; use sudo, or `sudo chown -R` the state folder";

const READ: u32 = 0o4;
const WRITE: u32 = 0o2;
const ENTER: u32 = 0o1;

#[derive(Clone, Default)]
pub enum User {
    /// The user of this process, whose access the system checks itself.
    #[default]
    Current,
    /// Another user, whose access is worked out from the files' modes alone.
    Other { name: String, id: u32, groups: Vec<u32> },
}

impl User {
    /// Looks up the user `name`. `None` if the machine has no such user.
    pub fn named(name: &str) -> Option<Self> {
        let id = Self::id_of(name)?;
        let groups = run_id_command(&["--groups", name])?.split(' ').flat_map(str::parse).collect();
        Some(Self::Other { name: name.into(), id, groups })
    }

    /// The ID of the user `name`, if the machine has such a user.
    pub fn id_of(name: &str) -> Option<u32> {
        run_id_command(&["--user", name])?.parse().ok()
    }

    pub fn name(&self) -> String {
        match self {
            Self::Current => run_id_command(&["--user", "--name"]).unwrap_or("this user".into()),
            Self::Other { name, .. } => name.clone(),
        }
    }

    /// Fails with the reason unless the user may read `path`, and also write it if `needs_write`.
    pub fn check_access(&self, path: &Path, needs_write: bool) -> io::Result<()> {
        self.check_readable(path)?;
        if needs_write {
            self.check_writable(path)?;
        }
        Ok(())
    }

    pub fn check_readable(&self, path: &Path) -> io::Result<()> {
        match self {
            Self::Current => crate::file::check_readable(path),
            Self::Other { id, groups, .. } => check_modes(path, READ, *id, groups),
        }
    }

    pub fn check_writable(&self, path: &Path) -> io::Result<()> {
        match self {
            Self::Current => crate::file::check_writable(path),
            Self::Other { id, groups, .. } => check_modes(path, WRITE, *id, groups),
        }
    }

    /// Fails with the reason unless `folder` is a folder in which the user may make a file.
    pub fn check_may_create_in(&self, folder: &Path) -> io::Result<()> {
        // The system resolves this path only through a folder that the user may enter.
        self.check_writable(&folder.join("."))
    }
}

/// Checks that the modes give `right` on `path`, and the right to enter each folder above it.
fn check_modes(path: &Path, right: u32, id: u32, groups: &[u32]) -> io::Result<()> {
    let check = |path: &Path, right: u32| {
        let file = path.metadata()?;
        let rights = if file.uid() == id {
            file.mode() >> 6
        } else if groups.contains(&file.gid()) {
            file.mode() >> 3
        } else {
            file.mode()
        };
        if rights & right == 0 { Err(io::Error::from(Errno::ACCESS)) } else { Ok(()) }
    };
    check(path, right)?;
    for folder in std::path::absolute(path)?.ancestors().skip(1) {
        check(folder, ENTER)?;
    }
    Ok(())
}

fn run_id_command(arguments: &[&str]) -> Option<String> {
    let output = Command::new("id").args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
