//! Making a module of media that is open.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use rmm_device::{Device, DeviceConfig, Label, MediaOptions, OpenError, Options, Profile, StateFolder};
use rmm_journal::{Journal, Strictness};
use rmm_media::{Backing, BlockSize, FaultPlan, Geometry};
use rmm_sanitize::Particulars;
use tempfile::TempDir;

use crate::{MediaRequest, Opened, Purpose, history, state_checks};

/// What the user's settings say of a module, whatever its media is.
#[derive(Clone)]
pub struct ModuleSettings {
    pub options: Options,
    pub profile: Profile,
    pub strictness: Strictness,
    pub protects_directory: bool,
    pub particulars: Particulars,
    /// The fault plan, with the file that it was read from.
    pub fault_plan: Option<(PathBuf, FaultPlan)>,
}

/// Media that is ready to become a module.
pub struct Attached {
    pub(crate) backing: Arc<dyn Backing>,
    /// What the log calls the media.
    pub name: String,
    pub(crate) block_size: BlockSize,
    pub(crate) geometry: Geometry,
    pub(crate) state: PathBuf,
    is_read_only: bool,
    purpose: Purpose,
    /// The serial number that the module has in place of its state folder's.
    pub(crate) serial: Option<Label<32>>,
    /// A folder with the demo volume or a temporary state folder. It must be kept until the module ends.
    pub scratch: Option<TempDir>,
    /// What the user should know of the way in which the media is served.
    pub warnings: Vec<String>,
}

impl Attached {
    pub fn of_medium(opened: &Opened, request: &MediaRequest) -> anyhow::Result<Self> {
        let state = opened.state_folder()?;
        // With no state, nothing could record a sanitize or a cut-off change. Reading is safe all the same.
        let is_on_read_only_root =
            request.state.is_none() && opened.medium.disk().is_some() && state_checks::is_read_only_place(state);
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

    /// Takes media that has no place of its own for the module's state. Unless the user names a folder for that, it is
    /// temporary.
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

    /// Makes the module. Its media is absent for hosts until it is started.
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
        let device = match Device::new(self.backing.clone(), self.open_state()?, config) {
            Ok(device) => device,
            // The media is not to blame for this.
            Err(error @ OpenError::Clock(_)) => return Err(error.into()),
            Err(error) => return Err(error).with_context(|| format!("cannot use {}", self.name)),
        };
        device.settings.set_strictness(settings.strictness);
        device.media.set_particulars(&settings.particulars);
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
    made.context("cannot make a temporary folder; TMPDIR names its place")
}
