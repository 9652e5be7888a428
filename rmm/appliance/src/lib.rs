//! Support for the packaged service on a Linux machine: set-up, diagnosis, mDNS announcements, and clean-up after a
//! kill.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

pub mod doctor;
pub mod guardian;
pub mod holder;
pub mod mdns;
pub mod port;
pub mod setup;
mod start_settings;
pub mod status;
mod system;

use anyhow::Context;
use rmm_os::user::User;

pub use start_settings::{NetworkSetting, PanelSettings, StartSettings};

// These names come from the package, and must match `images/rmm.service`.
pub const CONFIG: &str = "/etc/rmm/rmm.toml";
pub const DEFAULTS: &str = "/etc/rmm/defaults.toml";
const READY_FILE: &str = "/run/rmm/ready.json";
const SERVICE: &str = "rmm.service";
const USER: &str = "rmm";

/// Creates the USB gadget for the service's user. This requires root.
pub fn prepare_gadget() -> anyhow::Result<()> {
    let id = User::id_of(USER).with_context(|| format!("this machine has no user {USER}"))?;
    Ok(rmm_gadget::prepare_for(id)?)
}
