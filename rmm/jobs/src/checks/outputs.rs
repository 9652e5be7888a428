//! The files and the socket that a module makes.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use rmm_os::user::User;

use super::Obstacle;
use crate::text_file;

#[derive(Clone, Copy, Debug)]
pub enum OutputKind {
    Transcript,
    JunitReport,
    ReadyFile,
    Sbp2Socket,
}

/// A file or socket that the module creates. It is displayed as an action that can follow "cannot", such as "write the
/// transcript PATH".
#[derive(Clone, Debug)]
pub struct Output {
    pub kind: OutputKind,
    pub path: PathBuf,
}

impl Output {
    pub fn absolute_path(&self) -> PathBuf {
        std::path::absolute(&self.path).unwrap_or_else(|_| self.path.clone())
    }

    fn check(&self, user: &User) -> io::Result<()> {
        let path = &self.path;
        match (self.kind, path.symlink_metadata()) {
            // A transcript is appended to, so it may be a pipe or a terminal, and its folder does not matter.
            (OutputKind::Transcript, Ok(_)) => return check_appendable(path, user),
            (OutputKind::JunitReport | OutputKind::ReadyFile, Ok(_)) => text_file::check_replaceable(path)?,
            (OutputKind::Sbp2Socket, Ok(found)) if !rmm_os::file::is_socket(&found) => {
                return Err(io::Error::other("something other than a socket has that name"));
            }
            _ => {}
        }
        let absolute = self.absolute_path();
        match user.check_may_create_in(absolute.parent().unwrap_or(&absolute)) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                Err(io::Error::new(error.kind(), "there is no folder for it"))
            }
            checked => checked,
        }
    }
}

fn check_appendable(path: &Path, user: &User) -> io::Result<()> {
    if path.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    text_file::refuse_binary(path)?;
    // A link may lead to a file that is yet to be made.
    if path.exists() {
        user.check_writable(path)?;
    }
    Ok(())
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = match self.kind {
            OutputKind::Transcript => "write the transcript",
            OutputKind::JunitReport => "write the JUnit report",
            OutputKind::ReadyFile => "write the ready file",
            OutputKind::Sbp2Socket => "serve SBP-2 at",
        };
        write!(f, "{action} {}", self.path.display())
    }
}

pub(super) fn obstacles(outputs: &[Output], user: &User) -> Vec<Obstacle> {
    let mut obstacles = Vec::new();
    let mut paths = HashSet::new();
    for output in outputs {
        if !paths.insert(output.absolute_path()) {
            obstacles.push(Obstacle::NamedTwice(output.absolute_path()));
        } else if let Err(cause) = output.check(user) {
            obstacles.push(Obstacle::Output { output: output.clone(), cause });
        }
    }
    obstacles
}
