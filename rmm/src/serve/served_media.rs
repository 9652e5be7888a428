//! The media that a module serves: opening it, following it if it is a USB disk, and logging what it holds.

use std::sync::Arc;
use std::time::Duration;

use rmm_cartridge::bay::{Bay, BayChange, PluggedDisk};
use rmm_cartridge::usb::Contents;
use rmm_cartridge::{AttachedMedia, MediaRequest, ModuleSettings};
use rmm_device::{Device, Error, Media};
use rmm_journal::Journal;
use rmm_media::Backing;
use rmm_web::{BayDisk, BayRequest};
use tempfile::TempDir;
use tokio::sync::watch;

use crate::output;

pub const POLL_INTERVAL: Duration = Duration::from_millis(250);
const MAX_LOGGED_FAULTS: usize = 20;

pub struct ServedMedia {
    /// The media's name in the log.
    name: String,
    /// The bay that tracks USB disks as they are plugged in and removed. `None` for other media.
    pub bay: Option<Bay>,
    /// The bay's disks, as the front panel shows them.
    pub bay_disks: watch::Sender<Vec<BayDisk>>,
    /// The demo volume, or a temporary state folder.
    _scratch: Option<TempDir>,
}

impl ServedMedia {
    /// Opens `backing`, or else the media of `request`. The module's media is not started yet.
    pub fn open(
        request: MediaRequest,
        backing: Option<Arc<dyn Backing>>,
        settings: ModuleSettings,
        journal: Arc<Journal>,
    ) -> anyhow::Result<(Self, Device)> {
        let bay_disks = watch::Sender::default();
        if let Some(selector) = request.usb_selector()? {
            let name = selector.to_string();
            let (bay, empty) = Bay::open(selector, request, settings, journal)?;
            let mut media = Self { name, bay: Some(bay), bay_disks, _scratch: None };
            let (device, _) = media.poll(&empty, None);
            return Ok((media, device.unwrap_or(empty)));
        }
        let attached = match backing {
            Some(backing) => AttachedMedia::of_backing(backing, "the media".into(), &request)?,
            None => request.open()?,
        };
        for warning in &attached.warnings {
            tracing::warn!("{warning}");
        }
        let device = attached.device(&settings, journal)?;
        Ok((Self { name: attached.name, bay: None, bay_disks, _scratch: attached.scratch }, device))
    }

    /// Polls the bay for disk changes, or carries out `request` if there is one. Returns the device that replaces
    /// `device`, if any, not started yet, and the request's result.
    pub fn poll(&mut self, device: &Device, request: Option<BayRequest>) -> (Option<Device>, anyhow::Result<()>) {
        let Some(bay) = &mut self.bay else { return (None, Ok(())) };
        let (BayChange { module, disk }, outcome) = match request {
            None => (bay.poll(device), Ok(())),
            Some(BayRequest::Choose(plug)) => bay.choose(&plug, device),
            Some(BayRequest::Eject(ticket)) => bay.eject(ticket.as_deref(), device),
        };
        self.bay_disks.send_replace(bay.disks().iter().map(|disk| for_panel(disk, bay.serves(disk))).collect());
        if let Some(name) = disk {
            self.name = name;
            if module.is_none() {
                self.log_volume(&device.media);
            }
        }
        (module, outcome)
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
            // The directory's guard has logged what is wrong.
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

fn for_panel(plugged: &PluggedDisk, served: bool) -> BayDisk {
    let disk = &plugged.disk;
    let contents = match &plugged.inspection {
        Some(inspection) if inspection.kind == Contents::Closed => "closed until a sanitize has passed",
        Some(inspection) => &inspection.description,
        None => "",
    };
    let names: Vec<_> = disk.identity.vendor.iter().chain(&disk.identity.model).map(String::as_str).collect();
    BayDisk {
        id: disk.plug(),
        path: disk.path.display().to_string(),
        model: names.join(" "),
        serial: disk.identity.serial.clone(),
        size: disk.size,
        contents: contents.into(),
        served,
        ejected: plugged.is_ejected,
    }
}

fn starts_with_data(media: &Arc<Media>) -> bool {
    let mut start = vec![0; media.capacity().min(4096) as usize];
    media.disk().is_ok_and(|disk| disk.read(&mut start, 0).is_ok()) && start.iter().any(|&byte| byte != 0)
}
