//! This process: its user, its machine, its limits and its standard error.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Whether the process has the rights of the machine's administrator.
pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// How many files and sockets the process may have open at once.
pub fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Makes timers keep to about a millisecond, as they do here anyway.
pub fn sharpen_timers() {}

/// Raises [`descriptor_limit`] as far as the process may.
pub fn raise_descriptor_limit() -> io::Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

/// Bytes that tell this machine from others, and stay the same. They are empty if the system has none.
pub fn machine_id() -> Vec<u8> {
    std::fs::read("/etc/machine-id").unwrap_or_default()
}

/// The folder in which programs keep the user's state.
pub fn user_state_folder() -> io::Result<PathBuf> {
    let home = std::env::var_os("HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Ok(home.ok_or_else(|| io::Error::other("HOME is not set"))?.join(".local/state"))
}

/// The variable by which the user names the folder for temporary files.
pub const TEMPORARY_FOLDER_VARIABLE: &str = "TMPDIR";

/// The folder for large temporary files. It avoids `/tmp`, which is in memory on many machines.
pub fn folder_for_large_temporaries() -> PathBuf {
    let var_tmp = Path::new("/var/tmp");
    let is_usable =
        std::env::var_os(TEMPORARY_FOLDER_VARIABLE).is_none() && crate::file::check_writable(var_tmp).is_ok();
    if is_usable { var_tmp.into() } else { std::env::temp_dir() }
}

/// Whether standard error is a terminal that takes the codes for colours.
pub fn stderr_has_colour() -> bool {
    io::IsTerminal::is_terminal(&io::stderr())
}

/// A writer to standard error for a thread that may be kept waiting there, as by a pipe that nobody reads. It does not
/// take the lock of [`io::stderr`]. `None` if standard error is a file, which keeps nobody waiting.
pub fn stderr_unless_file() -> Option<Box<dyn Write + Send>> {
    let stderr = File::from(io::stderr().as_fd().try_clone_to_owned().ok()?);
    if stderr.metadata().ok()?.is_file() { None } else { Some(Box::new(stderr)) }
}
