//! The module on one fabric: its port in LIO, and the hosts that have units there.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rmm_configfs as configfs;
use rmm_scsi::{CurrentTarget, Sessions, Target};
use sha2::{Digest, Sha256};
use tokio::runtime::Handle;

use crate::claim::{self, Claim};
use crate::fabric::Port;
use crate::fcoe::Controller;
use crate::fibre_channel::{Adapter, QLOGIC};
use crate::station::Station;
use crate::unit::Carrier;
use crate::{Fabric, Kind, Place, PortName, loopback, sbp};

/// Each takes two threads, and the kernel's memory for two rings.
const MAX_HOSTS: usize = 16;

/// Owns all that is set up for one fabric. Dropping it takes that down, in the order of the fields.
pub struct Service {
    /// By host. Only Fibre Channel tells hosts apart, and the other fabrics have one station for all.
    stations: BTreeMap<PortName, Station>,
    /// A station that has failed to start keeps its slot, since a part of it may be in the kernel.
    slots_used: usize,
    port: Claim,
    controller: Option<Controller>,
    adapter: Option<Adapter>,
    kind: Kind,
    name: PortName,
    folder: PathBuf,
    /// If there are any, no other Fibre Channel host is let in.
    hosts: BTreeSet<PortName>,
    /// Those that were there at the last poll, so that each is logged once.
    seen: BTreeSet<PortName>,
    scsi: Arc<CurrentTarget>,
    runtime: Handle,
}

/// Locally assigned, since we have no company ID, and as lasting as the serial number.
fn own_name(kind: Kind, scsi: &Target) -> PortName {
    let digest = Sha256::digest(scsi.device().identity().serial.as_str());
    let first = if kind == Kind::Sbp { 0x02 } else { 0x30 };
    PortName(u64::from_be_bytes(std::array::from_fn(|n| if n == 0 { first } else { digest[n] })))
}

impl Service {
    /// Often enough to give an FCoE host its units between its announcement and its login.
    pub const POLL: Duration = Duration::from_millis(100);

    /// Takes the port. Hosts find no units until [`Self::open`]. Must be called within the runtime.
    pub fn claim(fabric: &Fabric, hosts: &[PortName], scsi: Arc<CurrentTarget>) -> io::Result<Self> {
        configfs::load("target_core_user")?;
        configfs::subsystem("target")?;
        claim::remove_leftovers()?;
        let found = (fabric.kind == Kind::FibreChannel).then(|| Adapter::open(fabric.port.as_ref())).transpose()?;
        let (adapter, controller) = found.unzip();
        let name = match (&adapter, &fabric.port) {
            (Some(adapter), _) => adapter.name,
            (None, Some(Port::Named(name))) => *name,
            (None, _) => own_name(fabric.kind, &scsi.get()),
        };
        let (driver, modules, port) = match (&adapter, fabric.kind) {
            (Some(adapter), _) => {
                adapter.target_driver().map(|(driver, module)| (driver, vec![module], name.to_string()))?
            }
            (None, Kind::Sbp) => (sbp::DRIVER, vec!["sbp_target"], format!("{:016x}", name.0)),
            (None, _) => (loopback::DRIVER, vec!["tcm_loop", "sd_mod", "sg"], format!("naa.{:016x}", name.0)),
        };
        modules.into_iter().try_for_each(configfs::load)?;
        let folder = claim::target().join(driver).join(&port);
        let port = Claim::new(driver, &port, || folder.exists())?;
        configfs::make(folder.join("tpgt_1"))?;
        Ok(Self {
            stations: BTreeMap::new(),
            slots_used: 0,
            port,
            controller: controller.flatten(),
            adapter,
            kind: fabric.kind,
            name,
            folder,
            hosts: hosts.iter().copied().collect(),
            seen: BTreeSet::new(),
            scsi,
            runtime: Handle::current(),
        })
    }

    fn group(&self) -> PathBuf {
        self.folder.join("tpgt_1")
    }

    /// Gives hosts their units. For the loopback fabric, it waits until this machine has found them.
    pub fn open(&mut self) -> io::Result<Place> {
        let mut place = Place { kind: self.kind.name(), port: self.name.to_string(), disk: None, processor: None };
        match self.kind {
            Kind::Loopback => {
                configfs::set(self.group().join("nexus"), format_args!("naa.{:016x}", self.name.0 ^ 1))?;
                self.add_station(self.name, "this machine".into())?;
                [place.disk, place.processor] = loopback::device_files(&self.folder)?.map(Some);
            }
            Kind::Sbp => {
                self.add_station(self.name, "the bus".into())?;
                configfs::set(self.group().join("enable"), 1)?;
                if configfs::list("/sys/bus/firewire/devices").is_empty() {
                    tracing::warn!("this machine has no IEEE 1394 controller yet, so no host can reach the sbp fabric");
                }
            }
            Kind::FibreChannel => {
                self.hosts.clone().into_iter().try_for_each(|host| self.admit(host))?;
                match &mut self.controller {
                    Some(controller) => controller.join(!self.hosts.is_empty()),
                    None if self.folder.starts_with(claim::target().join(QLOGIC)) => {
                        configfs::set(self.group().join("enable"), 1)?
                    }
                    None if self.hosts.is_empty() => {}
                    None => self.reset_link()?,
                }
            }
        }
        Ok(place)
    }

    fn add_station(&mut self, host: PortName, peer: String) -> io::Result<Vec<PathBuf>> {
        let sessions = Sessions::new(self.scsi.clone(), self.kind.name(), peer);
        let group = self.group();
        let carrier = if self.kind == Kind::Sbp { Carrier::Sbp } else { Carrier::Faithful };
        self.slots_used += 1;
        let station = Station::start(&self.port, self.slots_used - 1, sessions, carrier, &self.runtime)?;
        self.stations.entry(host).or_insert(station).export(&group)
    }

    /// Maps a Fibre Channel host's LUNs 0 and 1 to units of its own.
    fn admit(&mut self, host: PortName) -> io::Result<()> {
        for (lun, unit) in self.add_station(host, host.to_string())?.iter().enumerate() {
            configfs::link(unit, &configfs::make(self.group().join(format!("acls/{host}/lun_{lun}")))?.join("rmm"))?;
        }
        tracing::info!("the Fibre Channel host {host} has its units");
        Ok(())
    }

    /// To be called every [`Self::POLL`]. It follows hosts as they come and go, and fails if a unit has.
    pub fn poll(&mut self) -> io::Result<()> {
        self.stations.values_mut().try_for_each(Station::check)?;
        let Some(adapter) = &self.adapter else { return Ok(()) };
        let mut is_in_use = false;
        for (host, station) in &self.stations {
            let login = self.group().join(format!("acls/{host}/lun_0/statistics/scsi_att_intr_port/port_ident"));
            if configfs::get(login).is_some() { is_in_use = true } else { station.sessions.end() }
        }
        let logged_in = adapter.hosts(&self.group());
        let announced = self.controller.as_mut().map_or(Ok(BTreeSet::new()), Controller::poll)?;
        let earlier = std::mem::replace(&mut self.seen, &logged_in | &announced);
        let newcomers =
            Vec::from_iter(self.seen.difference(&earlier).filter(|it| !self.stations.contains_key(it)).copied());
        let mut admitted = Ok(());
        let mut is_any_late = false;
        for host in newcomers {
            match (self.hosts.len(), self.slots_used) {
                (0, ..MAX_HOSTS) => admitted = admitted.and(self.admit(host)),
                (0, _) => {
                    tracing::warn!("the Fibre Channel port {host} gets no units, since {MAX_HOSTS} others have them")
                }
                _ => tracing::warn!("the Fibre Channel port {host} gets no units, since fc_hosts lacks it"),
            }
            if logged_in.contains(&host) && self.stations.contains_key(&host) {
                tracing::warn!(
                    "the Fibre Channel host {host} has logged in before it had units, and must log in again"
                );
                is_any_late = true;
            }
        }
        admitted.and(if is_any_late && !is_in_use { self.reset_link() } else { Ok(()) })
    }

    /// Hosts that came when there were no units for them would not look again by themselves.
    fn reset_link(&self) -> io::Result<()> {
        self.adapter.as_ref().map_or(Ok(()), Adapter::reset_link)
    }

    /// Like a drop, but it gives the error.
    pub fn stop(mut self) -> io::Result<()> {
        self.stations.values().for_each(Station::begin_stopping);
        self.stations.clear();
        self.port.give_up().and(self.controller.as_mut().map_or(Ok(()), |it| it.claim.give_up()))
    }
}
