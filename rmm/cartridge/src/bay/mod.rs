//! Tracks USB disks as they are plugged in and removed, and as an operator chooses and ejects them.
//!
//! Identity and bad blocks belong to a disk. So when the same disk returns, it is remounted and hosts stay connected. A
//! different disk gets a new module, and everything restarts.

mod plugged;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use rmm_device::{Device, StateFolder};
use rmm_jobs::text_file;
use rmm_journal::Journal;
use rmm_media::{BlockSize, Candidate, Geometry, Memory};
use tempfile::TempDir;

use crate::state_home::bay_folder;
use crate::usb::{UsbSelector, with_remedy};
use crate::{AttachedMedia, MediaRequest, ModuleSettings, OpenedMedium};
pub use plugged::PluggedDisk;

/// The file in the bay's folder that names the disk that an operator has last chosen.
const FAVOURITE_FILE: &str = "favourite.txt";
/// While a disk is served, the bay looks for other disks once in this many polls.
const POLLS_PER_SCAN: u32 = 4;

/// The properties that distinguish one module's disk from another's.
#[derive(PartialEq)]
struct Fingerprint {
    serial: Option<String>,
    state: PathBuf,
    size: u64,
    block_size: BlockSize,
    geometry: Geometry,
}

impl Fingerprint {
    fn of(attached: &AttachedMedia) -> std::io::Result<Self> {
        Ok(Self {
            serial: attached.backing.describe()?.serial,
            state: attached.state.clone(),
            size: attached.backing.size(),
            block_size: attached.block_size,
            geometry: attached.geometry,
        })
    }
}

/// Decides which USB disk is served. It runs on the main thread, which may block on a disk.
pub struct Bay {
    request: MediaRequest,
    settings: ModuleSettings,
    selector: UsbSelector,
    /// The folder for the settings that belong to no disk. `None` if it cannot be opened.
    folder: Option<Arc<StateFolder>>,
    disks: Vec<PluggedDisk>,
    /// The [`Candidate::plug`] of the served disk.
    served_plug: Option<String>,
    /// The disk that the current module was made for, which may be unplugged now.
    module_disk: Option<Fingerprint>,
    /// The stable name of the disk that an operator last chose.
    favourite: String,
    /// The last logged reason why there is no media, kept so that a persistent problem is logged only once.
    no_media_reason: String,
    poll_count: u32,
    /// The temporary state of the module that answers while there is no disk.
    scratch: Option<TempDir>,
}

/// The changes that a poll or an operator's request has caused.
#[derive(Default)]
pub struct BayChange {
    /// The module that takes the place of the current one. It is not started yet.
    pub module: Option<Device>,
    /// The name of the disk that has just begun to be served.
    pub disk: Option<String>,
}

impl Bay {
    /// Opens the bay. Also returns an empty module, which answers hosts until a disk is plugged in.
    pub fn open(
        selector: UsbSelector,
        request: MediaRequest,
        settings: ModuleSettings,
        journal: Arc<Journal>,
    ) -> anyhow::Result<(Self, Device)> {
        let folder = match open_folder(&selector, &request) {
            Ok(folder) => Some(Arc::new(folder)),
            Err(error) => {
                tracing::warn!("with no disk in, .RMMIP will not be saved: {error:#}");
                None
            }
        };
        let favourite = folder.as_ref().and_then(|it| text_file::read(&it.path().join(FAVOURITE_FILE)).ok());
        let mut bay = Self {
            request,
            settings,
            selector,
            folder,
            disks: Vec::new(),
            served_plug: None,
            module_disk: None,
            favourite: favourite.unwrap_or_default(),
            no_media_reason: String::new(),
            poll_count: 0,
            scratch: None,
        };
        let device = bay.empty_module(journal)?;
        Ok((bay, device))
    }

    fn empty_module(&mut self, journal: Arc<Journal>) -> anyhow::Result<Device> {
        // The fault plan and the state folder are for the disk that is yet to come.
        let request = MediaRequest { state: None, ..self.request.clone() };
        let settings = ModuleSettings { fault_plan: None, ..self.settings.clone() };
        let mut empty = AttachedMedia::of_backing(Arc::new(Memory::zeroed(512)), self.selector.to_string(), &request)?;
        empty.serial = self.folder.as_ref().map(|folder| folder.serial());
        let device = empty.device(&settings, journal)?;
        device.media.remove();
        self.share_folder_with(&device);
        if let Some(warning) = self.folder.as_ref().and_then(|folder| folder.expect_to_last()) {
            device.folder.warn(warning);
        }
        self.scratch = empty.scratch;
        self.module_disk = None;
        Ok(device)
    }

    /// Makes `device` store its static address in the bay's folder.
    fn share_folder_with(&self, device: &Device) {
        if let Some(folder) = &self.folder
            && let Err(error) = device.settings.attach_bay_folder(folder.clone())
        {
            tracing::warn!("with no disk in, the static address will be the default: {error}");
        }
    }

    /// The folder for the panel's name and token, which must survive a choice of disk. `None` if each disk has its own.
    pub fn panel_folder(&self) -> Option<Arc<StateFolder>> {
        if self.selector.is_auto() { self.folder.clone() } else { None }
    }

    pub fn disks(&self) -> &[PluggedDisk] {
        &self.disks
    }

    pub fn serves(&self, plugged: &PluggedDisk) -> bool {
        self.served_plug == Some(plugged.disk.plug())
    }

    /// Checks for disks that were plugged in or removed, and serves one if none is served. `device` is the current
    /// module.
    pub fn poll(&mut self, device: &Device) -> BayChange {
        let scan_result = self.scan(device, false);
        self.finish_poll(scan_result, device, BayChange::default())
    }

    /// Polls, and serves the disk with this [`Candidate::plug`]. The module may change even if that fails.
    pub fn choose(&mut self, plug: &str, device: &Device) -> (BayChange, anyhow::Result<()>) {
        let mut change = BayChange::default();
        let scan_result = self.scan(device, true);
        let outcome = self.switch_to_disk(plug, device, &mut change);
        (self.finish_poll(scan_result, device, change), outcome)
    }

    /// Polls, and ejects the served disk unless `ticket` no longer matches it. The module may change even if that
    /// fails.
    pub fn eject(&mut self, ticket: Option<&str>, device: &Device) -> (BayChange, anyhow::Result<()>) {
        let mut change = BayChange::default();
        let scan_result = self.scan(device, true);
        let outcome = self.eject_served(ticket, device, &mut change);
        (self.finish_poll(scan_result, device, change), outcome)
    }

    /// Updates the list of plugged-in disks. While a disk is served, new disks are looked for only every few polls,
    /// unless `force` is set.
    fn scan(&mut self, device: &Device, force: bool) -> anyhow::Result<()> {
        self.disks.retain(|plugged| plugged.disk.is_still_there());
        if self.served_plug.is_some() && !self.disks.iter().any(|plugged| self.serves(plugged)) {
            self.served_plug = None;
            tracing::warn!("{} was pulled", self.selector);
            device.media.remove();
        }
        self.poll_count = (self.poll_count + 1) % POLLS_PER_SCAN;
        if self.served_plug.is_none() || self.poll_count == 0 || force {
            for disk in Candidate::all()? {
                if self.selector.matches(&disk) && self.disks.iter().all(|it| it.disk.plug() != disk.plug()) {
                    self.disks.push(PluggedDisk::new(disk));
                }
            }
        }
        Ok(())
    }

    /// Picks a disk if none is served, or else logs why it cannot. Then refreshes the inspections of the other disks.
    fn finish_poll(&mut self, scan_result: anyhow::Result<()>, device: &Device, mut change: BayChange) -> BayChange {
        if self.served_plug.is_none()
            && let Err(error) = self.serve_automatically(scan_result, device, &mut change)
        {
            let no_media_reason = format!("{error:#}");
            if no_media_reason != self.no_media_reason {
                tracing::warn!("no media: {no_media_reason}");
                self.no_media_reason = no_media_reason;
            }
            change.module.as_ref().unwrap_or(device).media.explain(&self.no_media_reason);
        }
        for plugged in &mut self.disks {
            if self.served_plug != Some(plugged.disk.plug()) {
                plugged.refresh(self.request.state.as_deref());
            }
        }
        change
    }

    fn serve_automatically(
        &mut self,
        scan_result: anyhow::Result<()>,
        device: &Device,
        change: &mut BayChange,
    ) -> anyhow::Result<()> {
        scan_result?;
        let choices: Vec<_> = self.disks.iter().map(|disk| disk.as_selectable(&self.favourite)).collect();
        let index = self.selector.pick(&choices).map_err(anyhow::Error::msg)?;
        let attached = self.attach(index)?;
        self.serve(index, attached, device, change)
    }

    fn switch_to_disk(&mut self, plug: &str, device: &Device, change: &mut BayChange) -> anyhow::Result<()> {
        let index = self.disks.iter().position(|it| it.disk.plug() == plug).context("that disk has been pulled")?;
        if self.served_plug.as_deref() != Some(plug) {
            // The new disk is opened first, so that a failure leaves the current disk in service.
            let attached = self.attach(index)?;
            if self.served_plug.is_some() {
                self.eject_served(None, device, change)?;
            }
            self.serve(index, attached, device, change)?;
        }
        self.favourite = self.disks[index].stable_name();
        let write = |file: &mut std::fs::File| file.write_all(self.favourite.as_bytes());
        if let Some(folder) = &self.folder
            && let Err(error) = rmm_media::replace_file(&folder.path().join(FAVOURITE_FILE), 0o600, write)
        {
            tracing::warn!("a restart will forget this choice: {error}");
        }
        Ok(())
    }

    fn eject_served(&mut self, ticket: Option<&str>, device: &Device, change: &mut BayChange) -> anyhow::Result<()> {
        let index = self.disks.iter().position(|plugged| self.serves(plugged)).context("no disk is served")?;
        if let Some(ticket) = ticket {
            device.media.redeem(ticket).context("nothing was ejected")?;
        }
        device.media.begin_leaving().map_err(|refusal| anyhow!("the disk that is served stays, since {refusal}"))?;
        let flushed =
            device.media.shut_down().context("the disk is let go, but the last writes may not have reached it");
        device.media.remove();
        device.folder.release();
        self.served_plug = None;
        self.module_disk = None;
        self.disks[index].is_ejected = true;
        change.module = Some(self.empty_module(device.journal())?);
        flushed
    }

    fn attach(&self, index: usize) -> anyhow::Result<AttachedMedia> {
        let disk = &self.disks[index].disk;
        let opened = OpenedMedium::open(&disk.path, self.request.access(), self.request.state.as_deref())
            .map_err(with_remedy)?;
        // The device path may have been reassigned to another disk since it was listed.
        ensure!(disk.is_still_there(), "{} has been pulled", disk.path.display());
        if let Some(usage) = opened.medium.system_use()?
            && self.selector.is_auto()
        {
            bail!("{} is {usage}, and is left alone", disk.path.display());
        }
        AttachedMedia::of_medium(&opened, &self.request)
    }

    fn serve(
        &mut self,
        index: usize,
        attached: AttachedMedia,
        device: &Device,
        change: &mut BayChange,
    ) -> anyhow::Result<()> {
        let fingerprint = Fingerprint::of(&attached)?;
        if self.module_disk.as_ref() == Some(&fingerprint) {
            device.media.insert(attached.backing);
        } else {
            // The old and the new module may use the same state folder, which only one can lock. The old module's job
            // saves its final state there first.
            self.module_disk = None;
            device.media.shut_down()?;
            device.folder.release();
            let module = attached.device(&self.settings, device.journal())?;
            self.share_folder_with(&module);
            change.module = Some(module);
        }
        let plugged = &mut self.disks[index];
        plugged.forget_inspection();
        plugged.is_ejected = false;
        self.served_plug = Some(plugged.disk.plug());
        self.module_disk = Some(fingerprint);
        self.no_media_reason.clear();
        change.disk = Some(attached.name);
        Ok(())
    }
}

fn open_folder(selector: &UsbSelector, request: &MediaRequest) -> anyhow::Result<StateFolder> {
    Ok(StateFolder::open(&bay_folder(selector, request.state.as_deref())?, true)?)
}
