//! The packaged service and the Linux machine that it runs on: setting that up, examining it, announcing the module,
//! and tidying up after it.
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

// These names are the package's, and `images/rmm.service` has them too.
pub const CONFIG: &str = "/etc/rmm/rmm.toml";
pub const DEFAULTS: &str = "/etc/rmm/defaults.toml";
const READY_FILE: &str = "/run/rmm/ready.json";
const SERVICE: &str = "rmm.service";
const USER: &str = "rmm";

/// Makes the USB gadget for the service's user, which takes root.
pub fn prepare_gadget() -> anyhow::Result<()> {
    let id = User::id_of(USER).with_context(|| format!("this machine has no user {USER}"))?;
    Ok(rmm_gadget::prepare_for(id)?)
}
