//! This process: its user, its limits and its standard error.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Whether the process has the rights of the machine's administrator.
pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// How many files and sockets the process may have open at once.
pub fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Raises [`descriptor_limit`] as far as the process may.
pub fn raise_descriptor_limit() -> io::Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

/// Standard error as a file of its own, whose writes do not take the lock of [`io::stderr`].
pub fn duplicate_stderr() -> io::Result<File> {
    Ok(io::stderr().as_fd().try_clone_to_owned()?.into())
}
