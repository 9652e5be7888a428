//! The services and the commands that only Linux has. `windows.rs` has the same names, and refuses each.

#[cfg(unix)]
mod linux;
#[cfg(windows)]
mod windows;

#[cfg(unix)]
pub use linux::*;
#[cfg(windows)]
pub use windows::*;

/// What a module tells the service manager that has started it.
#[cfg_attr(windows, expect(dead_code, reason = "only systemd is told"))]
pub enum ServiceNews<'a> {
    /// It serves, and this says where.
    Ready(&'a str),
    Alive,
    Stopping,
}
