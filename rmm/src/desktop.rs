//! A start by a double click on the program, or by dropping folders and files on it.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use crate::output;

/// The command line that such a start stands for, or `None` if the program was started in another way.
pub fn command_line() -> Option<Vec<OsString>> {
    let dropped: Vec<_> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let is_drop = dropped.iter().all(|path| path.is_absolute() && path.exists());
    if !is_drop || !rmm_os::desktop::has_window_of_its_own() {
        return None;
    }
    let mut words: Vec<OsString> = vec!["rmm".into(), "serve".into()];
    // Any file might be taken for an image, and a drop does not ask for it to be written.
    if dropped.iter().any(|path| !path.is_dir()) {
        words.push("--read-only".into());
    }
    words.extend(dropped.into_iter().map(OsString::from));
    Some(words)
}

/// Keeps the window open until the user has read an error.
pub fn wait_for_reader() {
    output::note("Press Enter to close this window.");
    // A closed input ends the wait as well.
    let _ = io::stdin().read_line(&mut String::new());
}
