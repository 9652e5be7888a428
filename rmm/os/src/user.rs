//! Whether a user may use a file: the user of this process, or another one for whom root asks.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;

const READ: u32 = 0o4;
const WRITE: u32 = 0o2;
const ENTER: u32 = 0o1;

#[derive(Clone, Default)]
pub enum User {
    /// The user of this process, for whom the system itself can be asked.
    #[default]
    Current,
    /// Another user, of whose rights we know only what the files' modes say.
    Other { name: String, id: u32, groups: Vec<u32> },
}

impl User {
    /// `None` if the machine has no such user.
    pub fn named(name: &str) -> Option<Self> {
        let id = Self::id_of(name)?;
        let groups = ask_id(&["--groups", name])?.split(' ').flat_map(str::parse).collect();
        Some(Self::Other { name: name.into(), id, groups })
    }

    /// The number of the user of this `name`, if the machine has one.
    pub fn id_of(name: &str) -> Option<u32> {
        ask_id(&["--user", name])?.parse().ok()
    }

    pub fn name(&self) -> String {
        match self {
            Self::Current => ask_id(&["--user", "--name"]).unwrap_or("this user".into()),
            Self::Other { name, .. } => name.clone(),
        }
    }

    /// Fails with the reason unless the user may read `path`, and also write it if `is_written`.
    pub fn check_access(&self, path: &Path, is_written: bool) -> io::Result<()> {
        self.check_readable(path)?;
        if is_written {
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

fn ask_id(arguments: &[&str]) -> Option<String> {
    let output = Command::new("id").args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
