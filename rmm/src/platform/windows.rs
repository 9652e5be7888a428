//! The names of `linux/` on Windows. A configuration that asks for a service is refused before the module starts, and the
//! types that stand for one have no values.

use std::io;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use rmm_device::Device;
use rmm_os::needs_linux;
use rmm_scsi::{CurrentTarget, Target};
use serde::{Deserialize, Serialize};

use super::ServiceNews;
use crate::cli::{self, KernelCommand};
use crate::config::Config;
use crate::output::Verdict;
use crate::serve::Controls;

pub const HAS_USUAL_CLIENTS: bool = false;
/// In Windows PowerShell, plain `curl` is another command.
pub const CURL: &str = "curl.exe";

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub enum Fabric {}

impl FromStr for Fabric {
    type Err = io::Error;

    fn from_str(_: &str) -> io::Result<Self> {
        Err(needs_linux("serving on a fabric of the kernel"))
    }
}

impl TryFrom<String> for Fabric {
    type Error = io::Error;

    fn try_from(text: String) -> io::Result<Self> {
        text.parse()
    }
}

pub type PortName = Fabric;

#[derive(Clone, PartialEq, Eq, Serialize)]
pub enum FabricAddress {}

pub fn describe_fabric(address: &FabricAddress) -> String {
    match *address {}
}

pub struct KernelDrivers {
    pub fabric_addresses: Vec<FabricAddress>,
}

impl KernelDrivers {
    pub const POLL: Duration = Duration::from_secs(1);

    pub fn new(_device: &Device, _config: &Config) -> anyhow::Result<Self> {
        Ok(Self { fabric_addresses: Vec::new() })
    }

    pub fn interface(&self) -> Option<&str> {
        None
    }

    pub fn claim(&mut self, _scsi: &Arc<CurrentTarget>, _config: &Config) -> anyhow::Result<()> {
        Ok(())
    }

    pub fn serve(&mut self, _scsi: &Arc<CurrentTarget>, _controls: Controls) -> anyhow::Result<()> {
        Ok(())
    }

    pub fn needs_polling(&self) -> bool {
        false
    }

    pub fn poll(&mut self) {}

    pub fn stop_hosts(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    pub fn stop_gadget(&mut self) -> anyhow::Result<()> {
        Ok(())
    }
}

pub enum Guardian {}

impl Guardian {
    pub fn start() -> anyhow::Result<Option<Self>> {
        Ok(None)
    }
}

pub enum Sbp2Service {}

impl Sbp2Service {
    pub fn start(_path: &Path, _scsi: Arc<Target>, _shaper: Arc<rmm_net::Shaper>) -> io::Result<Self> {
        Err(needs_linux("FireWire"))
    }

    pub fn set_scsi(&self, _scsi: Arc<Target>) {
        match *self {}
    }
}

pub fn is_sbp2_controller(_path: &Path) -> bool {
    false
}

/// A set of ports that stays empty.
pub struct SerialPorts;

impl SerialPorts {
    pub fn new(_device: impl Fn() -> Arc<Device>, _settings: rmm_command::Settings) -> Arc<Self> {
        Arc::new(Self)
    }

    pub fn serve(&self, _path: &Path) -> io::Result<()> {
        Err(needs_linux("a serial port"))
    }

    pub fn announce(&self) {}
}

pub fn tell_service_manager(_news: ServiceNews<'_>) {}

pub fn watchdog_limit() -> Option<Duration> {
    None
}

pub fn explain_holder(_error: &anyhow::Error) -> Option<String> {
    None
}

const APPLIANCE: &str = "the appliance";

pub mod doctor {
    use super::*;

    pub fn run(_arguments: &cli::Doctor) -> anyhow::Result<Verdict> {
        Err(needs_linux(APPLIANCE).into())
    }
}

pub mod setup {
    use super::*;

    pub fn run(_arguments: &cli::Setup) -> anyhow::Result<Verdict> {
        Err(needs_linux(APPLIANCE).into())
    }
}

pub fn run_kernel_command(_command: KernelCommand) -> anyhow::Result<()> {
    Err(needs_linux(APPLIANCE).into())
}

pub fn run_drive_helper() -> io::Result<()> {
    Err(needs_linux(APPLIANCE))
}
