//! This process: its user, its machine, its limits and its standard error.

use std::env;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::windows::io::{AsHandle, AsRawHandle};
use std::path::PathBuf;

use windows_sys::Win32::Media::timeBeginPeriod;
use windows_sys::Win32::Storage::FileSystem::{FILE_TYPE_DISK, GetFileType};
use windows_sys::Win32::System::Console::{ENABLE_VIRTUAL_TERMINAL_PROCESSING, GetConsoleMode, SetConsoleMode};

/// An administrator's console runs as the same user, and must find the same state.
pub fn is_root() -> bool {
    false
}

pub fn descriptor_limit() -> u64 {
    1 << 24
}

/// They would tick every 15.6 ms. The request lasts until the process ends.
pub fn sharpen_timers() {
    // SAFETY: the call takes a number, and touches no memory of ours.
    unsafe { timeBeginPeriod(1) };
}

pub fn raise_descriptor_limit() -> io::Result<()> {
    Ok(())
}

pub fn machine_id() -> Vec<u8> {
    env::var_os("COMPUTERNAME").unwrap_or_default().into_encoded_bytes()
}

pub fn user_state_folder() -> io::Result<PathBuf> {
    let folder = env::var_os("LOCALAPPDATA").map(PathBuf::from).filter(|path| path.is_absolute());
    folder.ok_or_else(|| io::Error::other("LOCALAPPDATA is not set"))
}

pub const TEMPORARY_FOLDER_VARIABLE: &str = "TMP";

pub fn folder_for_large_temporaries() -> PathBuf {
    env::temp_dir()
}

/// A console takes the codes only once it is asked to.
pub fn stderr_has_colour() -> bool {
    let console = io::stderr().as_raw_handle();
    let mut mode = 0;
    // SAFETY: the first call writes one number, and the second takes no pointer.
    unsafe {
        GetConsoleMode(console, &raw mut mode) != 0
            && SetConsoleMode(console, mode | ENABLE_VIRTUAL_TERMINAL_PROCESSING) != 0
    }
}

/// A console gets [`io::stderr`] after all, which alone turns UTF-8 into what it shows.
pub fn stderr_unless_file() -> Option<Box<dyn Write + Send>> {
    if io::stderr().is_terminal() {
        return Some(Box::new(io::stderr()));
    }
    let stderr = File::from(io::stderr().as_handle().try_clone_to_owned().ok()?);
    // SAFETY: the call takes no pointer.
    let is_file = unsafe { GetFileType(stderr.as_raw_handle()) } == FILE_TYPE_DISK;
    if is_file { None } else { Some(Box::new(stderr)) }
}
