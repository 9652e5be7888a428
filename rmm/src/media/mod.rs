//! The kinds of media that `rmm serve` takes, and making a module of one.
//!
//! A new kind is a file here, and one entry in [`KINDS`]. The file has an `open` that recognises the
//! user's argument and gives a [`Backing`] to [`Attached::new`]. A USB disk is no kind of its own: it is
//! an image that comes and goes, and `serve/bay.rs` follows it.

mod demo;
pub mod files;
pub mod image;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use rmm_cartridge::history;
use rmm_device::{Device, DeviceConfig, Label, MediaOptions, StateFolder};
use rmm_journal::Journal;
use rmm_media::{Backing, BlockSize, Geometry};
use tempfile::TempDir;

use crate::config::Config;
use crate::text_file;

/// Opens `config.media`, or gives `None` if that is not of its kind.
type Open = fn(&Config) -> anyhow::Result<Option<Attached>>;

/// Each with its words for `--help`. The first that takes the media has it. An image takes any one
/// path, so it comes last.
const KINDS: &[(Open, &str)] = &[
    (demo::open, "Nothing, for a temporary demo volume"),
    (files::open, "folders and recordings, which are never written"),
    (
        image::open,
        "or one image file, block device, usb:VID:PID[:SERIAL], usb:auto for the USB disk that holds a volume, or usb:any",
    ),
];

pub fn help() -> String {
    KINDS.iter().map(|(_, help)| *help).collect::<Vec<_>>().join("; ")
}

/// Whether `name` has the form `kind:details`, and neither `folder` nor the working folder has such a file.
pub fn is_no_path(name: &Path, folder: &Path) -> bool {
    let is_word = |kind: &str| !kind.is_empty() && kind.bytes().all(|byte| byte.is_ascii_lowercase());
    name.to_str().and_then(|name| name.split_once(':')).is_some_and(|(kind, _)| is_word(kind))
        && !folder.join(name).exists()
        && !name.exists()
}

pub fn open(config: &Config) -> anyhow::Result<Attached> {
    KINDS
        .iter()
        .find_map(|(open, _)| open(config).transpose())
        .context("this is no kind of media that can be served")?
}

/// Media that is ready to become a module.
pub struct Attached {
    pub backing: Arc<dyn Backing>,
    /// What the log calls it.
    pub name: String,
    pub block_size: BlockSize,
    pub geometry: Geometry,
    pub state: PathBuf,
    /// Whatever the configuration says.
    pub is_read_only: bool,
    /// Takes the place of the state folder's.
    pub serial: Option<Label<32>>,
    /// Is removed when the module ends.
    pub scratch: Option<TempDir>,
}

impl Attached {
    /// For media that has no place of its own for the module's state. Unless the user names a folder
    /// for that, it is temporary.
    pub fn new(backing: Arc<dyn Backing>, name: impl Into<String>, config: &Config) -> anyhow::Result<Self> {
        let scratch = temporary_folder()?;
        let name = name.into();
        let state = config.state.clone().unwrap_or_else(|| scratch.path().join("state"));
        let history = history::read(&*backing, &name, Some(&state))?;
        Ok(Self {
            block_size: history::block_size(&history, backing.clone()),
            geometry: history::geometry(&history, config.geometry())?,
            backing,
            name,
            state,
            is_read_only: false,
            serial: None,
            scratch: Some(scratch),
        })
    }

    /// Its media is absent for hosts until it is started.
    pub fn device(&self, config: &Config, journal: Arc<Journal>) -> anyhow::Result<Device> {
        let plan =
            config.faults.as_ref().map(|file| text_file::read_toml(file).map(|plan| (file, plan))).transpose()?;
        let block_size = self.block_size;
        let geometry = self.geometry;
        let mut options = config.device_options();
        options.serial = options.serial.or(self.serial.clone());
        let read_only = config.read_only || self.is_read_only;
        let media = MediaOptions {
            block_size,
            geometry,
            read_only,
            has_fault_plan: plan.is_some(),
            protects_directory: config.protects_directory(),
        };
        let state = StateFolder::open(&self.state, read_only)?;
        let is_temporary = self.scratch.as_ref().is_some_and(|scratch| self.state.starts_with(scratch));
        if let Some(warning) = (!is_temporary).then(|| state.expect_to_last()).flatten() {
            tracing::warn!("{}: {warning}", self.state.display());
        }
        let device = Device::new(
            self.backing.clone(),
            state,
            DeviceConfig { options, profile: config.device_profile(), media, journal },
        )
        .with_context(|| format!("cannot use {}", self.name))?;
        device.settings.set_strictness(config.strictness());
        device.media.set_particulars(&config.particulars());
        if let Some((file, plan)) = plan {
            device.media.set_faults(device.media.fault_layer(), &plan).with_context(|| file.display().to_string())?;
        }
        Ok(device)
    }
}

fn temporary_folder() -> anyhow::Result<TempDir> {
    let make = |place: PathBuf| tempfile::Builder::new().prefix("rmm-").tempdir_in(place);
    // On a read-only root, a service can write only where systemd has made room for it.
    make(std::env::temp_dir())
        .or_else(|error| make(std::env::var_os("RUNTIME_DIRECTORY").ok_or(error)?.into()))
        .context("cannot make a temporary folder; TMPDIR names its place")
}
