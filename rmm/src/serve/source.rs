//! Where the module's media comes from, and following a USB disk as it comes and goes.
//!
//! Identity and bad blocks belong to a disk. So the same disk coming back remounts under the hosts
//! that are connected, while another disk is another module, and everything starts afresh.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rmm_device::{Device, Error, Media, StateFolder};
use rmm_journal::Journal;
use rmm_media::{Backing, BlockSize, Candidate, Geometry, Memory, OpenError, UsbName};
use tempfile::TempDir;

use crate::config::Config;
use crate::media::{self, Attached};
use crate::output;

pub const POLL: Duration = Duration::from_millis(250);
const MAX_LOGGED_FAULTS: usize = 20;

pub struct Source {
    config: Arc<Config>,
    /// What the log calls the media.
    name: String,
    usb: Option<UsbWatch>,
    /// The demo volume, or a temporary state folder.
    _scratch: Option<TempDir>,
}

struct UsbWatch {
    name: UsbName,
    /// `None` if there is no place for it.
    bay: Option<Arc<StateFolder>>,
    plugged: Option<Candidate>,
    /// What tells the current module's disk from others.
    known: Option<Fingerprint>,
    /// So that a lasting problem is logged once.
    complaint: String,
}

type Fingerprint = (Option<String>, PathBuf, u64, BlockSize, Geometry);

impl Source {
    /// Serves `backing`, or else the configuration's media. The module's media is not started yet.
    pub fn open(
        config: Arc<Config>,
        backing: Option<Arc<dyn Backing>>,
        journal: Arc<Journal>,
    ) -> anyhow::Result<(Self, Device)> {
        let Some(name) = config.usb_name()? else {
            let attached = match backing {
                Some(backing) => Attached::new(backing, "the media", &config)?,
                None => media::open(&config)?,
            };
            let device = attached.device(&config, journal)?;
            return Ok((Self { config, name: attached.name, usb: None, _scratch: attached.scratch }, device));
        };
        // Until a disk comes, a module with no media answers.
        let plain = config.for_empty_bay();
        let empty = Attached::new(Arc::new(Memory::zeroed(512)), name.to_string(), &plain)?;
        let device = empty.device(&plain, journal)?;
        device.media.remove();
        let open_bay = |path: PathBuf| Ok(Arc::new(StateFolder::open(&path, true)?));
        let bay = media::state_home::bay_folder(&name, config.state.as_deref()).and_then(open_bay);
        let bay = bay.inspect_err(|error| tracing::warn!("with no disk in, .RMMIP will not be saved: {error:#}")).ok();
        let usb = UsbWatch { name, bay, plugged: None, known: None, complaint: String::new() };
        usb.house(&device);
        let usb = Some(usb);
        let mut source = Self { config, name: empty.name, usb, _scratch: empty.scratch };
        let device = source.poll(&device).unwrap_or(device);
        Ok((source, device))
    }

    pub fn is_removable(&self) -> bool {
        self.usb.is_some()
    }

    /// Looks for the disk of `device`. Returns another module, not started yet, if another disk has come.
    pub fn poll(&mut self, device: &Device) -> Option<Device> {
        let usb = self.usb.as_mut()?;
        if usb.plugged.take_if(|disk| !disk.is_still_there()).is_some() {
            tracing::warn!("{} was pulled", usb.name);
            device.media.remove();
        }
        if usb.plugged.is_some() {
            return None;
        }
        match usb.take_disk(&self.config, device) {
            Ok((name, other)) => {
                self.name = name;
                if other.is_none() {
                    self.log_volume(&device.media);
                }
                other
            }
            Err(error) => {
                if std::mem::replace(&mut usb.complaint, format!("{error:#}")) != usb.complaint {
                    tracing::warn!("no media: {}", usb.complaint);
                }
                device.media.explain(&usb.complaint);
                None
            }
        }
    }

    pub fn log_volume(&self, media: &Arc<Media>) {
        let name = &self.name;
        if let Some(warning) = media::history::map_warning(&media.history()) {
            tracing::warn!("{name}: {warning}");
        }
        match media.volume() {
            Ok(Some(volume)) => {
                let catalog = &volume.catalog;
                tracing::info!(
                    "{name}: volume \"{}\" with {}",
                    catalog.name,
                    output::counted(catalog.files().len(), "file")
                );
                catalog.faults.iter().take(MAX_LOGGED_FAULTS).for_each(|fault| tracing::warn!("{fault}"));
                for fault in media.unlisted().unwrap_or_default().iter().take(MAX_LOGGED_FAULTS) {
                    tracing::warn!("{fault}; hosts that go by the directory will not get that");
                }
                if !catalog.faults.is_empty() {
                    tracing::warn!("the volume is served as it is; `rmm image check {name}` names every fault");
                }
            }
            // The guard has said more.
            Ok(None) if media.directory_warning().is_some() => {}
            Ok(None) if !media.is_read_only() && starts_with_data(media) => tracing::warn!(
                "{name} holds data but no directory: it is served as a blank disk, which hosts can overwrite; --read-only stops that"
            ),
            Ok(None) => tracing::info!("{name} has no directory: it is served as a blank disk, and .ERASE formats it"),
            Err(_) if media.capacity() == 0 => {}
            Err(Error::Refused(refusal)) => tracing::warn!("{name}: {refusal}"),
            Err(error) => tracing::warn!("{name}: cannot read the directory: {error}"),
        }
        if media.is_overlay() && !media.is_read_only() {
            tracing::info!(
                "your files are never written: what hosts write, erase or record lasts until the module stops"
            );
        }
    }
}

impl UsbWatch {
    fn house(&self, device: &Device) {
        if let Some(Err(error)) = self.bay.clone().map(|bay| device.settings.stand_in(bay)) {
            tracing::warn!("with no disk in, the static address will be the default: {error}");
        }
    }

    /// Returns the disk's name for the log, and its module if that is not `device`.
    fn take_disk(&mut self, config: &Config, device: &Device) -> anyhow::Result<(String, Option<Device>)> {
        let disk = self.name.find()?.with_context(|| format!("{} is not plugged in", self.name))?;
        let attached = media::image::attach(&disk.path, config).map_err(with_remedy)?;
        let serial = attached.backing.describe()?.serial;
        let fingerprint =
            Some((serial, attached.state.clone(), attached.backing.size(), attached.block_size, attached.geometry));
        let other = if fingerprint == self.known {
            device.media.insert(attached.backing);
            None
        } else {
            // Both may name one state folder, which only one can hold. The old module's job saves its
            // last word there first.
            self.known = None;
            device.media.shut_down()?;
            device.folder.release();
            Some(attached.device(config, device.journal()).inspect(|other| self.house(other))?)
        };
        (self.plugged, self.known, self.complaint) = (Some(disk), fingerprint, String::new());
        Ok((attached.name, other))
    }
}

fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(OpenError::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::PermissionDenied => anyhow::anyhow!(
            "{error}; this user needs the disk, which the package's udev rule gives it only at a plug, and only if it has no partition table or file system"
        ),
        _ => error,
    }
}

fn starts_with_data(media: &Arc<rmm_device::Media>) -> bool {
    let mut start = vec![0; media.capacity().min(4096) as usize];
    media.disk().is_ok_and(|disk| disk.read(&mut start, 0).is_ok()) && start.iter().any(|&byte| byte != 0)
}
