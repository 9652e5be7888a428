//! The names that the system gives a meaning of its own.

use std::io;
use std::path::{Path, PathBuf};

/// `name`, changed as little as is needed for a file or a folder to have it. `name` must keep the rules of 10.5.3.4.
pub fn allowed(name: &str) -> String {
    name.to_owned()
}

/// Fails if the system lets no file have the name at the end of `path`.
pub fn check(_path: &Path) -> io::Result<()> {
    Ok(())
}

/// Replaces each of a command's `paths` that has a wildcard with the files that it stands for. Here the shell has done
/// that already.
pub fn expand_wildcards(_paths: &mut Vec<PathBuf>) {}
