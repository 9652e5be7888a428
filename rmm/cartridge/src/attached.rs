//! Builds a module's device from opened media.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use rmm_device::{Device, DeviceConfig, Label, MediaOptions, OpenError, Options, Profile, StateFolder, Station};
use rmm_journal::{Journal, Strictness};
use rmm_media::{Backing, BlockSize, FaultPlan, Geometry};
use rmm_os::process::TEMPORARY_FOLDER_VARIABLE;
use rmm_sanitize::Particulars;
use tempfile::TempDir;

use crate::{MediaRequest, OpenedMedium, Purpose, history, state_checks};

/// The user's settings for a module that do not depend on its media.
#[derive(Clone)]
pub struct ModuleSettings {
    pub options: Options,
    pub profile: Profile,
    pub strictness: Strictness,
    pub protects_directory: bool,
    pub particulars: Particulars,
    /// The folder of the station whose key signs the reports, in place of the module's own.
    pub station: Option<PathBuf>,
    /// The fault plan, with the file that it was read from.
    pub fault_plan: Option<(PathBuf, FaultPlan)>,
}

/// Opened media with its state folder, from which a device can be built.
pub struct AttachedMedia {
    pub(crate) backing: Arc<dyn Backing>,
    /// The media's name in the log.
    pub name: String,
    pub(crate) block_size: BlockSize,
    pub(crate) geometry: Geometry,
    pub(crate) state: PathBuf,
    is_read_only: bool,
    purpose: Purpose,
    /// A serial number that overrides the one in the state folder.
    pub(crate) serial: Option<Label<32>>,
    /// A folder with the demo volume or a temporary state folder. It must be kept until the module ends.
    pub scratch: Option<TempDir>,
    /// Warnings for the user about how the media is served.
    pub warnings: Vec<String>,
}

impl AttachedMedia {
    pub fn of_medium(opened: &OpenedMedium, request: &MediaRequest) -> anyhow::Result<Self> {
        let state = opened.state_folder()?;
        // Without writable state, a sanitize or an interrupted change cannot be recorded, so the disk is read-only.
        let is_on_read_only_root = request.state.is_none()
            && opened.medium.disk().is_some()
            && state_checks::is_on_read_only_file_system(state);
        Ok(Self {
            backing: opened.medium.clone(),
            name: opened.path.display().to_string(),
            block_size: opened.block_size(),
            geometry: history::geometry(&opened.history, request.geometry)?,
            state: state.to_owned(),
            is_read_only: request.read_only || is_on_read_only_root,
            purpose: request.purpose.clone(),
            serial: None,
            scratch: None,
            warnings: Vec::new(),
        })
    }

    /// Attaches media that has no default state folder. The state is temporary unless the user names a folder.
    pub fn of_backing(backing: Arc<dyn Backing>, name: String, request: &MediaRequest) -> anyhow::Result<Self> {
        let scratch = temporary_folder()?;
        let state = request.state.clone().unwrap_or_else(|| scratch.path().join("state"));
        let history = history::read(&*backing, &name, Some(&state))?;
        Ok(Self {
            block_size: history::block_size(&history, backing.clone()),
            geometry: history::geometry(&history, request.geometry)?,
            backing,
            name,
            state,
            is_read_only: request.read_only,
            purpose: request.purpose.clone(),
            serial: None,
            scratch: Some(scratch),
            warnings: Vec::new(),
        })
    }

    /// Builds the device. Hosts see no media until the media is started.
    pub fn device(&self, settings: &ModuleSettings, journal: Arc<Journal>) -> anyhow::Result<Device> {
        let mut options = settings.options.clone();
        options.serial = options.serial.or(self.serial.clone());
        let media = MediaOptions {
            block_size: self.block_size,
            geometry: self.geometry,
            read_only: self.is_read_only,
            has_fault_plan: settings.fault_plan.is_some(),
            protects_directory: settings.protects_directory,
        };
        let config = DeviceConfig { options, profile: settings.profile, media, journal };
        // The station is opened first, since its folder may be the state folder, which the device locks.
        let station = settings.station.as_deref().map(Station::open).transpose()?;
        let device = match Device::new(self.backing.clone(), self.open_state()?, config) {
            Ok(device) => device,
            // A clock error has nothing to do with the media, so the media's name is left out.
            Err(error @ OpenError::Clock(_)) => return Err(error.into()),
            Err(error) => return Err(error).with_context(|| format!("cannot use {}", self.name)),
        };
        device.settings.set_strictness(settings.strictness);
        device.media.set_particulars(&settings.particulars);
        if let Some(station) = station {
            device.folder.sign_with(station);
        }
        if let Some((file, plan)) = &settings.fault_plan {
            device.media.set_faults(device.media.fault_layer(), plan).with_context(|| file.display().to_string())?;
        }
        Ok(device)
    }

    fn open_state(&self) -> anyhow::Result<StateFolder> {
        let is_temporary = self.scratch.as_ref().is_some_and(|scratch| self.state.starts_with(scratch));
        if !self.is_read_only && !is_temporary {
            state_checks::check_writable(&self.state, self.purpose.user())?;
        }
        if let Purpose::Check(_) = self.purpose {
            return Ok(StateFolder::inspect(&self.state)?);
        }
        let state = StateFolder::open(&self.state, self.is_read_only)?;
        if !is_temporary && let Some(warning) = state.expect_to_last() {
            tracing::warn!("{}: {warning}", self.state.display());
        }
        Ok(state)
    }
}

pub(crate) fn temporary_folder() -> anyhow::Result<TempDir> {
    let make = |place: PathBuf| tempfile::Builder::new().prefix("rmm-").tempdir_in(place);
    let mut made = make(std::env::temp_dir());
    // On a read-only root, a service can write only where systemd has made room for it.
    if made.is_err()
        && let Some(runtime) = std::env::var_os("RUNTIME_DIRECTORY")
    {
        made = make(runtime.into());
    }
    made.with_context(|| format!("cannot make a temporary folder; {TEMPORARY_FOLDER_VARIABLE} names its place"))
}
