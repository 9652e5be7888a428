//! A start from the desktop, without a shell.

use std::io;

/// Whether the program was started by a click or a drop, in a window that closes when it ends. A Linux desktop gives
/// such a program no window, so we never take a start for that.
pub fn has_window_of_its_own() -> bool {
    false
}

/// Shows `url` in the user's browser.
pub fn open_in_browser(_url: &str) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
