//! The media that a module serves: opening it, following it if it is a USB disk, and logging what it holds.

use std::sync::Arc;
use std::time::Duration;

use rmm_device::{Device, Error, Media};
use rmm_journal::Journal;
use rmm_media::Backing;
use rmm_web::Order;
use tempfile::TempDir;

use super::bay::Bay;
use crate::config::Config;
use crate::media::{self, Attached};
use crate::output;

pub const POLL: Duration = Duration::from_millis(250);
const MAX_LOGGED_FAULTS: usize = 20;

pub struct ServedMedia {
    /// What the log calls the media.
    name: String,
    /// For media that comes and goes.
    pub bay: Option<Bay>,
    /// The demo volume, or a temporary state folder.
    _scratch: Option<TempDir>,
}

impl ServedMedia {
    /// Serves `backing`, or else the configuration's media. The module's media is not started yet.
    pub fn open(
        config: Arc<Config>,
        backing: Option<Arc<dyn Backing>>,
        journal: Arc<Journal>,
    ) -> anyhow::Result<(Self, Device)> {
        let Some(wanted) = config.usb_name()? else {
            let attached = match backing {
                Some(backing) => Attached::new(backing, "the media", &config)?,
                None => media::open(&config)?,
            };
            let device = attached.device(&config, journal)?;
            return Ok((Self { name: attached.name, bay: None, _scratch: attached.scratch }, device));
        };
        let name = wanted.to_string();
        let (bay, empty) = Bay::open(wanted, config, journal)?;
        let mut source = Self { name, bay: Some(bay), _scratch: None };
        let device = source.poll(&empty, None).0.unwrap_or(empty);
        Ok((source, device))
    }

    /// Looks for the disk of `device`, and carries out an `order`. Returns the module that takes the place of
    /// `device`, not started yet, and how the order has ended.
    pub fn poll(&mut self, device: &Device, order: Option<Order>) -> (Option<Device>, anyhow::Result<()>) {
        let Some(bay) = &mut self.bay else { return (None, Ok(())) };
        let (change, outcome) = bay.poll(device, order);
        if let Some(name) = change.disk {
            self.name = name;
            if change.module.is_none() {
                self.log_volume(&device.media);
            }
        }
        (change.module, outcome)
    }

    pub fn log_volume(&self, media: &Arc<Media>) {
        let name = &self.name;
        if let Some(warning) = rmm_cartridge::history::map_warning(&media.history()) {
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
                for fault in catalog.faults.iter().take(MAX_LOGGED_FAULTS) {
                    tracing::warn!("{fault}");
                }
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

fn starts_with_data(media: &Arc<rmm_device::Media>) -> bool {
    let mut start = vec![0; media.capacity().min(4096) as usize];
    media.disk().is_ok_and(|disk| disk.read(&mut start, 0).is_ok()) && start.iter().any(|&byte| byte != 0)
}
