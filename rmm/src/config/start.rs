//! Converts the configuration into the `StartSettings` that a starting module, `rmm doctor` and `rmm config check`
//! share.

use std::path::PathBuf;

use rmm_appliance::clock_module::ClockModule;
use rmm_appliance::time_servers::TimeServers;
use rmm_appliance::{NetworkSetting, PanelSettings, StartSettings};
use rmm_cartridge::{MediaRequest, ModuleSettings, Purpose};
use rmm_jobs::checks::{DeviceFile, DeviceKind, Output, OutputKind, Requirements};
use rmm_jobs::text_file;

use super::{Config, HttpBind, load_scenario};
use crate::platform::is_sbp2_controller;

impl Config {
    /// Builds the settings for starting a module. Checks the rules that involve several keys, and reads the fault plan
    /// and the scenario.
    pub fn start_settings(&self) -> anyhow::Result<StartSettings> {
        self.check()?;
        let module = self.module_settings()?;
        let scenario = match &self.scenario {
            Some(file) => Some((file.clone(), load_scenario(file)?)),
            None => None,
        };
        Ok(StartSettings {
            requirements: self.requirements(),
            media: self.media_request(),
            module,
            scenario,
            network: self.network_setting(),
            panel: self.panel_settings(),
            ready_file: self.ready_file.clone(),
            clock_module: self.clock_module(),
            time_servers: self.time_servers(),
            tcp_ports: crate::serve::wanted_ports(self),
        })
    }

    pub fn clock_module(&self) -> Option<ClockModule> {
        Some(ClockModule { chip: self.clock.module?, bus: self.clock.bus })
    }

    pub fn time_servers(&self) -> TimeServers {
        self.clock.servers.clone()
    }

    pub fn media_request(&self) -> MediaRequest {
        MediaRequest {
            paths: self.media.clone(),
            state: self.state.clone(),
            read_only: self.read_only,
            geometry: self.physical.map(|physical| physical.0),
            year: self.year.map(|year| year.0),
            outputs: self.output_paths(),
            purpose: Purpose::Serve,
        }
    }

    /// Builds the settings for the module's device, and reads the fault plan if one is configured.
    pub fn module_settings(&self) -> anyhow::Result<ModuleSettings> {
        let fault_plan = match &self.faults {
            Some(file) => Some((file.clone(), text_file::read_toml(file)?)),
            None => None,
        };
        Ok(ModuleSettings {
            options: self.device_options(),
            profile: self.device_profile(),
            strictness: self.strictness(),
            protects_directory: self.protects_directory(),
            particulars: self.particulars(),
            station: self.station_folder(),
            fault_plan,
        })
    }

    pub fn network_setting(&self) -> NetworkSetting {
        if self.gadget.is_some() {
            NetworkSetting::Gadget
        } else if let Some(name) = &self.interface {
            NetworkSetting::Interface { name: name.clone(), force: self.force_interface }
        } else if self.tap.is_some() {
            NetworkSetting::Tap
        } else if let Some(address) = self.bind {
            NetworkSetting::Bind(address)
        } else {
            NetworkSetting::Unset
        }
    }

    fn panel_settings(&self) -> Option<PanelSettings> {
        if self.http.enabled == Some(false) {
            return None;
        }
        let is_on_loopback = match self.http.bind {
            Some(HttpBind::Address(address)) => address.is_loopback(),
            Some(HttpBind::Module) => false,
            None => self.keeps_panel_local(),
        };
        Some(PanelSettings { is_on_loopback, token: self.http.token.clone() })
    }

    /// The absolute paths that the module writes to, apart from its media and its state.
    pub(super) fn output_paths(&self) -> Vec<PathBuf> {
        let mut paths: Vec<_> = self.outputs().iter().map(Output::absolute_path).collect();
        if let Some(controller) = self.sbp2_controller() {
            paths.push(controller.clone());
        }
        paths
    }

    fn outputs(&self) -> Vec<Output> {
        let mut outputs = Vec::new();
        if let Some(path) = &self.transcript {
            outputs.push(Output { kind: OutputKind::Transcript, path: path.clone() });
        }
        if let Some(path) = &self.junit {
            outputs.push(Output { kind: OutputKind::JunitReport, path: path.clone() });
        }
        if let Some(path) = &self.ready_file {
            outputs.push(Output { kind: OutputKind::ReadyFile, path: path.clone() });
        }
        if let Some(path) = &self.sbp2
            && !is_sbp2_controller(path)
        {
            outputs.push(Output { kind: OutputKind::Sbp2Socket, path: path.clone() });
        }
        outputs
    }

    fn sbp2_controller(&self) -> Option<&PathBuf> {
        self.sbp2.as_ref().filter(|path| is_sbp2_controller(path))
    }

    fn requirements(&self) -> Requirements {
        let mut devices = Vec::new();
        for path in &self.serial {
            devices.push(DeviceFile { kind: DeviceKind::SerialPort, path: path.clone() });
        }
        if let Some(path) = self.sbp2_controller() {
            devices.push(DeviceFile { kind: DeviceKind::Ieee1394Controller, path: path.clone() });
        }
        if let Some(wiring) = &self.gpio {
            devices.push(DeviceFile { kind: DeviceKind::GpioChip, path: wiring.chip.clone() });
        }
        let mut addresses = Vec::new();
        if let Some(address) = self.bind {
            addresses.push((address, "--bind"));
        }
        // A module that manages its own address may be about to assign this address to the machine.
        if let Some(HttpBind::Address(address)) = self.http.bind
            && self.http.enabled != Some(false)
            && !self.manages_own_address()
        {
            addresses.push((address, "http.bind"));
        }
        Requirements { outputs: self.outputs(), devices, addresses }
    }
}
