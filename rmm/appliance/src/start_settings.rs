//! The settings that a module starts with, and a trial of them that does not start the module.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::Context;
use rmm_cartridge::{MediaRequest, ModuleSettings, Purpose};
use rmm_device::Device;
use rmm_faults::Script;
use rmm_jobs::checks::Requirements;
use rmm_os::user::User;
use rmm_rtc::TimeSource;

use crate::clock_module::ClockModule;
use crate::time_servers::TimeServers;

/// How the configuration puts a module on a network.
pub enum NetworkSetting {
    /// No network is configured, so the module listens on loopback.
    Unset,
    Bind(IpAddr),
    Interface {
        name: String,
        /// Whether the module takes the interface even if something else has configured it.
        force: bool,
    },
    Tap,
    Gadget,
}

/// A module's validated configuration, which both a starting module and the doctor use.
pub struct StartSettings {
    pub requirements: Requirements,
    pub media: MediaRequest,
    pub module: ModuleSettings,
    /// The scenario, with the file that it was read from.
    pub scenario: Option<(PathBuf, Script)>,
    pub network: NetworkSetting,
    /// The front panel's settings, or `None` if it is turned off.
    pub panel: Option<PanelSettings>,
    pub ready_file: Option<PathBuf>,
    pub clock_module: Option<ClockModule>,
    pub time_servers: TimeServers,
    /// The names and ports of the services without which the module does not start, unless `.TCPPORTS` has moved them.
    pub tcp_ports: Vec<(&'static str, u16)>,
}

pub struct PanelSettings {
    pub is_on_loopback: bool,
    /// The configured token, or `None` if the token comes from the state folder.
    pub token: Option<String>,
}

impl StartSettings {
    /// Lists the problems with files and addresses that would keep this process from starting the module. Media is
    /// tried only if the settings name it and it is not a USB disk, since other media may be supplied later.
    pub fn obstacles(&self) -> Vec<anyhow::Error> {
        let mut obstacles: Vec<_> = self.requirements.obstacles(&User::Current).into_iter().map(Into::into).collect();
        let names_media = !self.media.paths.is_empty() && matches!(self.media.usb_selector(), Ok(None));
        if names_media && let Err(error) = self.try_start(&User::Current) {
            obstacles.push(error);
        }
        obstacles
    }

    /// Tries the start-up steps that depend on the media and the state folder, as `user`, and fails as a real start
    /// would. It neither locks nor writes them. The media must not be a USB disk that is yet to be chosen.
    pub(crate) fn try_start(&self, user: &User) -> anyhow::Result<()> {
        let device = self.build_trial_device(self.media.paths.clone(), user)?;
        if let Some((file, scenario)) = &self.scenario {
            let media = &device.media;
            scenario
                .check_against(media.fault_layer(), media.physical_blocks(), self.module.profile.is_recorder)
                .with_context(|| file.display().to_string())?;
        }
        if self.panel.as_ref().is_some_and(|panel| panel.token.is_none()) {
            device.folder.token()?;
        }
        Ok(())
    }

    /// Builds a trial device for the media at `paths`. The device is never started.
    pub(crate) fn build_trial_device(&self, paths: Vec<PathBuf>, user: &User) -> anyhow::Result<Device> {
        let request = MediaRequest { paths, purpose: Purpose::Check(user.clone()), ..self.media.clone() };
        // The clock is checked separately, so that a clock error hides no other error.
        let mut module = self.module.clone();
        module.options.clock = TimeSource::Off;
        request.open()?.device(&module, Default::default())
    }
}
