//! The kernel's drivers, the appliance and systemd.

pub mod doctor;
mod drivers;
pub mod setup;

use std::path::Path;

use rmm_appliance::guardian;
pub use rmm_appliance::guardian::Guardian;
pub use rmm_appliance::holder::explain as explain_holder;
pub use rmm_sbp2::{Service as Sbp2Service, is_controller as is_sbp2_controller};
pub use rmm_serial::Ports as SerialPorts;
pub use rmm_tcmu::{Fabric, FabricAddress, PortName};
use sd_notify::NotifyState;
pub use sd_notify::watchdog_enabled as watchdog_limit;

use super::ServiceNews;
use crate::cli::KernelCommand;
use crate::config::Config;
pub use drivers::KernelDrivers;

/// Whether the banner may suggest `telnet` and `iscsi-ls`.
pub const HAS_USUAL_CLIENTS: bool = true;
pub const CURL: &str = "curl";

pub fn tell_service_manager(news: ServiceNews<'_>) {
    let states = match news {
        ServiceNews::Ready(status) => vec![NotifyState::Status(status), NotifyState::Ready],
        ServiceNews::Alive => vec![NotifyState::Watchdog],
        ServiceNews::Stopping => vec![NotifyState::Stopping],
    };
    for state in states {
        if let Err(error) = sd_notify::notify(&[state]) {
            tracing::warn!("cannot notify systemd: {error}");
        }
    }
}

pub fn describe_fabric(address: &FabricAddress) -> String {
    match address.disk.as_ref().zip(address.processor.as_ref()) {
        Some((disk, processor)) => {
            format!("\nThe volume is {} here, and {} takes dot commands.\n", disk.display(), processor.display())
        }
        None => format!("\nThe module is port {} of the {} fabric.\n", address.port, address.kind),
    }
}

/// Runs a subcommand of `rmm kernel`.
pub fn run_kernel_command(command: KernelCommand) -> anyhow::Result<()> {
    match command {
        KernelCommand::Guard { parent } => guardian::guard(parent),
        KernelCommand::Tidy => guardian::remove_leftovers(),
        KernelCommand::Prepare => {
            // The service itself reports a mistake in its configuration.
            let config = Config::load_over(Path::new(rmm_appliance::CONFIG), Path::new(rmm_appliance::DEFAULTS));
            let Ok(config) = config else { return Ok(()) };
            let gadget = if config.gadget.is_some() { guardian::prepare_gadget() } else { Ok(()) };
            let clock = config.clock_module().map_or(Ok(()), |module| module.attach());
            gadget.and(clock)
        }
    }
}

pub fn run_drive_helper() -> std::io::Result<()> {
    rmm_media::drive_helper::answer(&rmm_os::descriptors::socket_on_standard_input()?)
}
