//! The settings that a module starts with, and trying them without starting it.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::Context;
use rmm_cartridge::{MediaRequest, ModuleSettings, Purpose};
use rmm_device::Device;
use rmm_faults::Script;
use rmm_jobs::checks::Requirements;
use rmm_os::user::User;
use rmm_rtc::TimeSource;

/// How the configuration puts a module on a network.
pub enum NetworkSetting {
    /// It says nothing, so the module listens on loopback.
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

/// What a module's configuration asks for. A start and the doctor both begin with this.
pub struct StartSettings {
    pub requirements: Requirements,
    pub media: MediaRequest,
    pub module: ModuleSettings,
    /// The scenario, with the file that it was read from.
    pub scenario: Option<(PathBuf, Script)>,
    pub network: NetworkSetting,
    /// `None` if the front panel is turned off.
    pub panel: Option<PanelSettings>,
    pub ready_file: Option<PathBuf>,
}

pub struct PanelSettings {
    pub is_on_loopback: bool,
    /// `None` if the token is the one in the state folder.
    pub token: Option<String>,
}

impl StartSettings {
    /// Why this process could not start the module, as far as files and addresses tell. Media that the settings do not
    /// name, and a USB disk, may be yet to come, so they are not tried.
    pub fn obstacles(&self) -> Vec<anyhow::Error> {
        let mut obstacles: Vec<_> = self.requirements.obstacles(&User::Current).into_iter().map(Into::into).collect();
        let names_media = !self.media.paths.is_empty() && matches!(self.media.usb_selector(), Ok(None));
        if names_media && let Err(error) = self.try_start(&User::Current) {
            obstacles.push(error);
        }
        obstacles
    }

    /// Takes the steps of a start that depend on the media and the state folder, as `user`, and fails as that start
    /// would. It neither locks nor writes them. The media must not be a USB disk that is yet to be chosen.
    pub(crate) fn try_start(&self, user: &User) -> anyhow::Result<()> {
        let device = self.try_module(self.media.paths.clone(), user)?;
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

    /// Makes a module of the media at `paths`, which is never started.
    pub(crate) fn try_module(&self, paths: Vec<PathBuf>, user: &User) -> anyhow::Result<Device> {
        let request = MediaRequest { paths, purpose: Purpose::Check(user.clone()), ..self.media.clone() };
        // The clock is examined by itself, so that its fault hides no other.
        let mut module = self.module.clone();
        module.options.clock = TimeSource::Off;
        request.open()?.device(&module, Default::default())
    }
}
