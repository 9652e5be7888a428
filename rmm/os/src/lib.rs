//! The calls that differ from one operating system to the next, each behind a function that says what it is for.
//!
//! `linux/` and `windows/` have modules of the same names. The functions are described in `linux/`, and those in
//! `windows/` say only how they differ. What only Linux has, only code that is built for Linux may call.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

mod common;
pub mod interrupt;
#[cfg(unix)]
mod linux;
#[cfg(windows)]
mod windows;

#[cfg(unix)]
pub use linux::*;
#[cfg(windows)]
pub use windows::*;

/// The error for `what`, which the program for Windows cannot do.
pub fn needs_linux(what: impl std::fmt::Display) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::Unsupported, format!("{what} needs Linux, and this is rmm for Windows"))
}

/// Fails with [`needs_linux`] on Windows.
pub fn require_linux(what: impl std::fmt::Display) -> std::io::Result<()> {
    if cfg!(unix) { Ok(()) } else { Err(needs_linux(what)) }
}
