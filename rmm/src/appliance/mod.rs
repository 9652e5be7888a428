//! The packaged service and its machine: setting that up, checking it, and keeping out of its way.

pub mod doctor;
pub mod holder;
pub mod port;
pub mod setup;
mod system;

// These are the package's, and `images/rmm.service` has them too.
const STATE: &str = rmm_cartridge::state_home::SYSTEM_STATE_HOME;
const CONFIG: &str = "/etc/rmm/rmm.toml";
const DEFAULTS: &str = "/etc/rmm/defaults.toml";
const READY_FILE: &str = "/run/rmm/ready.json";
const SERVICE: &str = "rmm.service";
const USER: &str = "rmm";

/// Does for the service what takes root. The service itself reports a mistake in its configuration.
pub fn prepare_gadget() -> anyhow::Result<()> {
    if crate::config::Config::load_over(CONFIG.as_ref(), DEFAULTS.as_ref()).is_ok_and(|it| it.gadget.is_some()) {
        rmm_gadget::prepare_for(system::run(&["id", "--user", USER])?.trim().parse()?)?;
    }
    Ok(())
}
