//! Where the module's media comes from, and following a USB disk as it comes and goes.
//!
//! Identity and bad blocks belong to a disk. So the same disk coming back remounts under the hosts
//! that are connected, while another disk is another module, and everything starts afresh.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use rmm_device::{Device, Error};
use rmm_faults::Parts;
use rmm_media::{Access, Bay, BlockSize, Candidate, Medium, Storage, UsbName};
use tempfile::TempDir;

use crate::config::Config;
use crate::medium::Opened;
use crate::{demo, output};

pub const POLL: Duration = Duration::from_millis(250);
const MAX_LOGGED_FAULTS: usize = 20;

pub struct Source {
    config: Arc<Config>,
    pub parts: Parts,
    usb: Option<Follower>,
    /// The demo volume, or the state of a module that has had no disk yet.
    _scratch: Option<TempDir>,
}

struct Follower {
    name: UsbName,
    plugged: Option<Candidate>,
    /// The bay of the current module, and what tells its disk from others.
    known: Option<(Arc<Bay>, Fingerprint)>,
    /// So that a lasting problem is logged once.
    complaint: String,
}

type Fingerprint = (Option<String>, u64, BlockSize);

fn access(config: &Config) -> Access {
    if config.read_only { Access::ReadOnly } else { Access::ReadWrite }
}

impl Source {
    pub fn open(config: Arc<Config>) -> anyhow::Result<Self> {
        let usb = config.media.as_deref().and_then(UsbName::in_path).transpose().map_err(|cause| anyhow!(cause))?;
        let load = |path: &Path| {
            let parts = Opened::open(path, access(&config), config.state.as_deref())?.device(&config)?;
            log_volume(&parts.device, path);
            anyhow::Ok(parts)
        };
        if let (None, Some(path)) = (&usb, &config.media) {
            return Ok(Self { parts: load(path)?, config, usb: None, _scratch: None });
        }
        let scratch = tempfile::Builder::new().prefix("rmm-demo-").tempdir()?;
        let image = scratch.path().join("demo.img");
        let Some(name) = usb else {
            demo::create(&image).context("cannot make the demo volume")?;
            return Ok(Self { parts: load(&image)?, config, usb: None, _scratch: Some(scratch) });
        };
        // Until a disk comes, a module with an empty bay answers.
        std::fs::write(&image, [0; 512])?;
        let empty = Opened::new(&image, Medium::open(&image, Access::Inspect)?, None)?;
        let parts = empty.device(&config.without_faults())?;
        parts.device.set_present(false);
        let usb = Some(Follower { name, plugged: None, known: None, complaint: String::new() });
        let mut source = Self { config, parts, usb, _scratch: Some(scratch) };
        source.poll();
        Ok(source)
    }

    pub fn is_removable(&self) -> bool {
        self.usb.is_some()
    }

    /// Looks for the disk. Afterwards [`Self::parts`] may be those of another module.
    pub fn poll(&mut self) {
        let Some(usb) = &mut self.usb else { return };
        if usb.plugged.take_if(|disk| !disk.is_still_there()).is_some() {
            tracing::warn!("{} was pulled", usb.name);
            self.parts.device.set_present(false);
            usb.known.iter().for_each(|(bay, _)| bay.replace(None));
        }
        if usb.plugged.is_none()
            && let Err(error) = usb.take_disk(&self.config, &mut self.parts)
            && std::mem::replace(&mut usb.complaint, format!("{error:#}")) != usb.complaint
        {
            tracing::warn!("no media: {}", usb.complaint);
        }
    }
}

impl Follower {
    fn take_disk(&mut self, config: &Config, parts: &mut Parts) -> anyhow::Result<()> {
        let disk = self.name.find()?.with_context(|| format!("{} is not plugged in", self.name))?;
        let opened = Opened::open(&disk.path, access(config), config.state.as_deref())?;
        let fingerprint = (disk.identity.serial.clone(), opened.medium.size(), opened.block_size());
        match &self.known {
            Some((bay, known)) if *known == fingerprint => {
                bay.replace(Some(opened.medium.clone()));
                parts.device.set_present(true);
                parts.device.resume_sanitize_or_log();
            }
            _ => {
                // Both may name one state folder, which only one can hold.
                parts.device.release_state();
                self.known = None;
                *parts = opened.device(config)?;
                self.known = Some((parts.bay.clone(), fingerprint));
            }
        }
        log_volume(&parts.device, &disk.path);
        (self.plugged, self.complaint) = (Some(disk), String::new());
        Ok(())
    }
}

fn log_volume(device: &Arc<Device>, media: &Path) {
    let path = media.display();
    if let Some(bad) = device.sanitize_record().map(|record| record.table.len()).filter(|&bad| bad > 0) {
        tracing::info!("{path}: bad blocks mapped out: {bad}");
    }
    match device.volume() {
        Ok(Some(volume)) => {
            let catalog = &volume.catalog;
            tracing::info!(
                "{path}: volume \"{}\" with {}",
                catalog.name,
                output::counted(catalog.files().len(), "file")
            );
            catalog.faults.iter().take(MAX_LOGGED_FAULTS).for_each(|fault| tracing::warn!("{fault}"));
            if !catalog.faults.is_empty() {
                tracing::warn!("the volume is served as it is; `rmm image check {path}` names every fault");
            }
        }
        Ok(None) if crate::medium::is_recording(media) => {
            tracing::warn!(
                "{path} is a recording, and is served as a blank disk; `rmm image create` puts it on a volume"
            )
        }
        Ok(None) => tracing::info!("{path} has no directory: it is served as a blank disk, and .ERASE formats it"),
        Err(Error::Refused(refusal)) => tracing::warn!("{path}: {refusal}"),
        Err(error) => tracing::warn!("{path}: cannot read the directory: {error}"),
    }
}
