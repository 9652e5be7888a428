//! Following USB disks as they come and go, and as an operator chooses and ejects them.
//!
//! Identity and bad blocks belong to a disk. So the same disk coming back remounts under the hosts
//! that are connected, while another disk is another module, and everything starts afresh.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use rmm_cartridge::usb::{Wanted, with_remedy};
use rmm_device::{Device, StateFolder};
use rmm_journal::Journal;
use rmm_media::{BlockSize, Candidate, Geometry, Memory};
use rmm_web::{BayDisk, Order};
use tempfile::TempDir;
use tokio::sync::watch;

use super::plugged::Plugged;
use crate::config::Config;
use crate::media::{self, Attached};

/// In the bay's folder: the disk that an operator has last chosen.
const FAVOURITE_FILE: &str = "favourite.txt";
/// While a disk is served, the others are looked for at every so many polls.
const POLLS_PER_SCAN: u32 = 4;

type Fingerprint = (Option<String>, PathBuf, u64, BlockSize, Geometry);

/// Owns which disk is served. It runs on the main thread, which may wait for a disk.
pub struct Bay {
    config: Arc<Config>,
    wanted: Wanted,
    /// For what holds with any disk or none. `None` if there is no place for it.
    folder: Option<Arc<StateFolder>>,
    disks: Vec<Plugged>,
    shown: watch::Sender<Vec<BayDisk>>,
    /// The [`Candidate::plug`] of the disk that the module has.
    served: Option<String>,
    /// What tells the current module's disk from others.
    known: Option<Fingerprint>,
    favourite: String,
    /// So that a lasting problem is logged once.
    complaint: String,
    polls: u32,
    /// The state of the module that answers while there is no disk.
    scratch: Option<TempDir>,
}

/// What a poll or an order has brought about.
#[derive(Default)]
pub struct Change {
    /// Takes the place of the module, and is not started yet.
    pub module: Option<Device>,
    /// The name of a disk that has come.
    pub disk: Option<String>,
}

impl Bay {
    /// With the module that answers until a disk comes.
    pub fn open(wanted: Wanted, config: Arc<Config>, journal: Arc<Journal>) -> anyhow::Result<(Self, Device)> {
        let open = |path: PathBuf| Ok(Arc::new(StateFolder::open(&path, true)?));
        let folder = rmm_cartridge::state_home::bay_folder(&wanted, config.state.as_deref()).and_then(open);
        let folder =
            folder.inspect_err(|error| tracing::warn!("with no disk in, .RMMIP will not be saved: {error:#}")).ok();
        let favourite = folder.as_ref().and_then(|it| crate::text_file::read(&it.path().join(FAVOURITE_FILE)).ok());
        let (disks, shown, served, known, complaint, polls, scratch) = Default::default();
        let favourite = favourite.unwrap_or_default();
        let mut bay =
            Self { config, wanted, folder, disks, shown, served, known, favourite, complaint, polls, scratch };
        let device = bay.empty_module(journal)?;
        Ok((bay, device))
    }

    fn empty_module(&mut self, journal: Arc<Journal>) -> anyhow::Result<Device> {
        let plain = self.config.for_empty_bay();
        let mut empty = Attached::new(Arc::new(Memory::zeroed(512)), self.wanted.to_string(), &plain)?;
        empty.serial = self.folder.as_ref().map(|folder| folder.serial());
        let device = empty.device(&plain, journal)?;
        device.media.remove();
        self.house(&device);
        if let Some(warning) = self.folder.as_ref().and_then(|folder| folder.expect_to_last()) {
            device.folder.warn(warning);
        }
        self.scratch = empty.scratch;
        self.known = None;
        Ok(device)
    }

    fn house(&self, device: &Device) {
        if let Some(Err(error)) = self.folder.clone().map(|bay| device.settings.stand_in(bay)) {
            tracing::warn!("with no disk in, the static address will be the default: {error}");
        }
    }

    /// Where the panel's name and token are kept, if they are not each disk's own. They must outlast a choice of disk.
    pub fn panel_folder(&self) -> Option<Arc<StateFolder>> {
        self.folder.clone().filter(|_| self.wanted.is_auto())
    }

    pub fn shown(&self) -> watch::Receiver<Vec<BayDisk>> {
        self.shown.subscribe()
    }

    /// Looks at the disks for the module `device`, and carries out an `order`, whose outcome comes second.
    pub fn poll(&mut self, device: &Device, order: Option<Order>) -> (Change, anyhow::Result<()>) {
        let mut change = Change::default();
        let scanned = self.scan(device, order.is_some());
        let outcome = match order {
            None => Ok(()),
            Some(Order::Choose(plug)) => self.choose(&plug, device, &mut change),
            Some(Order::Eject(ticket)) => self.eject(ticket.as_deref(), device, &mut change),
        };
        if self.served.is_none() {
            let offers: Vec<_> = self.disks.iter().map(|disk| disk.offer(&self.favourite)).collect();
            let picked = scanned.and_then(|()| self.wanted.pick(&offers).map_err(anyhow::Error::msg));
            if let Err(error) = picked.and_then(|index| self.take(index, device, &mut change)) {
                if std::mem::replace(&mut self.complaint, format!("{error:#}")) != self.complaint {
                    tracing::warn!("no media: {}", self.complaint);
                }
                change.module.as_ref().unwrap_or(device).media.explain(&self.complaint);
            }
        }
        let mut shown = Vec::new();
        for plugged in &mut self.disks {
            let is_served = self.served == Some(plugged.disk.plug());
            if !is_served {
                plugged.watch(self.config.state.as_deref());
            }
            shown.push(plugged.shown(is_served));
        }
        self.shown.send_replace(shown);
        (change, outcome)
    }

    fn scan(&mut self, device: &Device, is_urgent: bool) -> anyhow::Result<()> {
        self.disks.retain(|plugged| plugged.disk.is_still_there());
        if self.served.take_if(|plug| self.disks.iter().all(|it| it.disk.plug() != *plug)).is_some() {
            tracing::warn!("{} was pulled", self.wanted);
            device.media.remove();
        }
        self.polls = (self.polls + 1) % POLLS_PER_SCAN;
        if self.served.is_none() || self.polls == 0 || is_urgent {
            for disk in Candidate::all()?.into_iter().filter(|disk| self.wanted.fits(disk)) {
                if self.disks.iter().all(|it| it.disk.plug() != disk.plug()) {
                    self.disks.push(Plugged::new(disk));
                }
            }
        }
        Ok(())
    }

    fn choose(&mut self, plug: &str, device: &Device, change: &mut Change) -> anyhow::Result<()> {
        let index = self.disks.iter().position(|it| it.disk.plug() == plug).context("that disk has been pulled")?;
        if self.served.as_deref() != Some(plug) {
            // A disk that cannot be had must not cost the module the one that it has.
            let attached = self.attach(index)?;
            if self.served.is_some() {
                self.eject(None, device, change)?;
            }
            self.serve(index, attached, device, change)?;
        }
        self.favourite = self.disks[index].lasting_name();
        let write = |file: &mut std::fs::File| file.write_all(self.favourite.as_bytes());
        let saved =
            self.folder.as_ref().map(|it| rmm_media::replace_file(&it.path().join(FAVOURITE_FILE), 0o600, write));
        for error in saved.and_then(Result::err).iter() {
            tracing::warn!("a restart will forget this choice: {error}");
        }
        Ok(())
    }

    fn eject(&mut self, ticket: Option<&str>, device: &Device, change: &mut Change) -> anyhow::Result<()> {
        let index =
            self.disks.iter().position(|it| self.served == Some(it.disk.plug())).context("no disk is served")?;
        ticket.map(|it| device.media.redeem(it)).transpose().context("nothing was ejected")?;
        device.media.begin_leaving().map_err(|refusal| anyhow!("the disk that is served stays, since {refusal}"))?;
        let flushed =
            device.media.shut_down().context("the disk is let go, but the last writes may not have reached it");
        device.media.remove();
        device.folder.release();
        (self.served, self.known, self.disks[index].is_ejected) = (None, None, true);
        change.module = Some(self.empty_module(device.journal())?);
        flushed
    }

    fn take(&mut self, index: usize, device: &Device, change: &mut Change) -> anyhow::Result<()> {
        self.serve(index, self.attach(index)?, device, change)
    }

    fn attach(&self, index: usize) -> anyhow::Result<Attached> {
        let disk = &self.disks[index].disk;
        let opened = media::image::open_to_serve(&disk.path, &self.config).map_err(with_remedy)?;
        // Its name may have gone to another disk since it was listed.
        ensure!(disk.is_still_there(), "{} has been pulled", disk.path.display());
        if let Some(usage) = opened.medium.system_use()?.filter(|_| self.wanted.is_auto()) {
            bail!("{} is {usage}, and is left alone", disk.path.display());
        }
        media::image::attach(&opened, &self.config)
    }

    fn serve(&mut self, index: usize, attached: Attached, device: &Device, change: &mut Change) -> anyhow::Result<()> {
        let serial = attached.backing.describe()?.serial;
        let fingerprint =
            Some((serial, attached.state.clone(), attached.backing.size(), attached.block_size, attached.geometry));
        if fingerprint == self.known {
            device.media.insert(attached.backing);
        } else {
            // Both may name one state folder, which only one can hold. The old module's job saves its
            // last word there first.
            self.known = None;
            device.media.shut_down()?;
            device.folder.release();
            change.module = Some(attached.device(&self.config, device.journal()).inspect(|other| self.house(other))?);
        }
        let plugged = &mut self.disks[index];
        plugged.forget_look();
        self.served = Some(plugged.disk.plug());
        plugged.is_ejected = false;
        self.known = fingerprint;
        self.complaint = String::new();
        change.disk = Some(attached.name);
        Ok(())
    }
}
