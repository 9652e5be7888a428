//! Support for the packaged service on a Linux machine: set-up, diagnosis, its clock, mDNS announcements, and
//! clean-up after a kill.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

pub mod clock_module;
#[cfg(unix)]
pub mod doctor;
#[cfg(unix)]
pub mod guardian;
#[cfg(unix)]
pub mod holder;
pub mod mdns;
pub mod port;
#[cfg(unix)]
pub mod setup;
mod start_settings;
pub mod status;
#[cfg(unix)]
mod system;
pub mod time_servers;

pub use start_settings::{NetworkSetting, PanelSettings, StartSettings};
#[cfg(unix)]
use system::{READY_FILE, SERVICE, USER};

// These names come from the package, and must match `images/rmm.service`.
pub const CONFIG: &str = "/etc/rmm/rmm.toml";
pub const DEFAULTS: &str = "/etc/rmm/defaults.toml";
