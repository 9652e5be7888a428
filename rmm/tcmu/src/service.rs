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
use crate::host_units::HostUnits;
use crate::unit::FabricDriver;
use crate::{Fabric, FabricAddress, Kind, PortName, loopback, sbp};

/// The most hosts on one port. Each takes two threads, and the kernel's memory for two rings.
const MAX_HOSTS: usize = 16;

/// Serves the module on one fabric, and owns the port and its units. Dropping it takes them down, in the order of the
/// fields.
pub struct Service {
    /// Each host's units. Only Fibre Channel tells hosts apart, and the other fabrics have one entry for all.
    units_by_host: BTreeMap<PortName, HostUnits>,
    /// How many slots are taken. Units that failed to start keep theirs, since a part of them may be in the kernel.
    slots_used: usize,
    port: Claim,
    controller: Option<Controller>,
    adapter: Option<Adapter>,
    kind: Kind,
    name: PortName,
    folder: PathBuf,
    /// The Fibre Channel hosts that are allowed. If this is empty, every host is.
    allowed_hosts: BTreeSet<PortName>,
    /// The hosts that were there at the last poll, so that each is logged once.
    hosts_at_last_poll: BTreeSet<PortName>,
    scsi: Arc<CurrentTarget>,
    runtime: Handle,
}

/// Our port name, derived from the serial number. It is locally assigned, since we have no company ID.
fn derive_port_name(kind: Kind, scsi: &Target) -> PortName {
    let digest = Sha256::digest(scsi.device().identity().serial.as_str());
    let first = if kind == Kind::Sbp { 0x02 } else { 0x30 };
    PortName(u64::from_be_bytes(std::array::from_fn(|n| if n == 0 { first } else { digest[n] })))
}

impl Service {
    /// The interval between polls. It is short enough to give
    /// an FCoE host its units between its announcement and its login.
    pub const POLL: Duration = Duration::from_millis(100);

    /// Claims the port. Hosts find no units until [`Self::open`]. Must be called within the runtime.
    pub fn claim(fabric: &Fabric, hosts: &[PortName], scsi: Arc<CurrentTarget>) -> io::Result<Self> {
        configfs::load("target_core_user")?;
        configfs::subsystem("target")?;
        claim::remove_leftovers()?;
        let (adapter, controller) = if fabric.kind == Kind::FibreChannel {
            let (adapter, controller) = Adapter::open(fabric.port.as_ref())?;
            (Some(adapter), controller)
        } else {
            (None, None)
        };
        let name = match (&adapter, &fabric.port) {
            (Some(adapter), _) => adapter.name,
            (None, Some(Port::Named(name))) => *name,
            (None, _) => derive_port_name(fabric.kind, &scsi.get()),
        };
        let (driver, modules, port) = match (&adapter, fabric.kind) {
            (Some(adapter), _) => {
                let (driver, module) = adapter.target_driver()?;
                (driver, vec![module], name.to_string())
            }
            (None, Kind::Sbp) => (sbp::DRIVER, vec!["sbp_target"], format!("{:016x}", name.0)),
            (None, _) => (loopback::DRIVER, vec!["tcm_loop", "sd_mod", "sg"], format!("naa.{:016x}", name.0)),
        };
        for module in modules {
            configfs::load(module)?;
        }
        let folder = claim::target_folder().join(driver).join(&port);
        let port = Claim::new(driver, &port, || folder.exists())?;
        configfs::make(folder.join("tpgt_1"))?;
        Ok(Self {
            units_by_host: BTreeMap::new(),
            slots_used: 0,
            port,
            controller,
            adapter,
            kind: fabric.kind,
            name,
            folder,
            allowed_hosts: hosts.iter().copied().collect(),
            hosts_at_last_poll: BTreeSet::new(),
            scsi,
            runtime: Handle::current(),
        })
    }

    fn portal_group(&self) -> PathBuf {
        self.folder.join("tpgt_1")
    }

    /// Gives hosts their units. For the loopback fabric, it waits until this machine has found them.
    pub fn open(&mut self) -> io::Result<FabricAddress> {
        let mut address =
            FabricAddress { kind: self.kind.name(), port: self.name.to_string(), disk: None, processor: None };
        match self.kind {
            Kind::Loopback => {
                configfs::set(self.portal_group().join("nexus"), format_args!("naa.{:016x}", self.name.0 ^ 1))?;
                self.add_units(self.name, "this machine".into())?;
                let (disk, processor) = loopback::device_files(&self.folder)?;
                address.disk = Some(disk);
                address.processor = Some(processor);
            }
            Kind::Sbp => {
                self.add_units(self.name, "the bus".into())?;
                configfs::set(self.portal_group().join("enable"), 1)?;
                if configfs::list("/sys/bus/firewire/devices").is_empty() {
                    tracing::warn!("this machine has no IEEE 1394 controller yet, so no host can reach the sbp fabric");
                }
            }
            Kind::FibreChannel => {
                for host in self.allowed_hosts.clone() {
                    self.give_units_to(host)?;
                }
                match &mut self.controller {
                    Some(controller) => controller.join(!self.allowed_hosts.is_empty()),
                    None if self.folder.starts_with(claim::target_folder().join(QLOGIC)) => {
                        configfs::set(self.portal_group().join("enable"), 1)?
                    }
                    None if self.allowed_hosts.is_empty() => {}
                    None => self.reset_link()?,
                }
            }
        }
        Ok(address)
    }

    fn add_units(&mut self, host: PortName, peer: String) -> io::Result<Vec<PathBuf>> {
        let sessions = Sessions::new(self.scsi.clone(), self.kind.name(), peer);
        let portal_group = self.portal_group();
        let driver = if self.kind == Kind::Sbp { FabricDriver::Sbp } else { FabricDriver::Standard };
        self.slots_used += 1;
        let units = HostUnits::start(&self.port, self.slots_used - 1, sessions, driver, &self.runtime)?;
        self.units_by_host.entry(host).or_insert(units).export(&portal_group)
    }

    /// Maps a Fibre Channel host's LUNs 0 and 1 to units of its own.
    fn give_units_to(&mut self, host: PortName) -> io::Result<()> {
        for (lun, unit) in self.add_units(host, host.to_string())?.iter().enumerate() {
            configfs::link(
                unit,
                &configfs::make(self.portal_group().join(format!("acls/{host}/lun_{lun}")))?.join("rmm"),
            )?;
        }
        tracing::info!("the Fibre Channel host {host} has its units");
        Ok(())
    }

    /// Tracks hosts as they come and go, and fails if a unit's thread has failed. Call it every [`Self::POLL`].
    pub fn poll(&mut self) -> io::Result<()> {
        for units in self.units_by_host.values_mut() {
            units.check()?;
        }
        let Some(adapter) = &self.adapter else { return Ok(()) };
        let mut is_any_host_connected = false;
        for (host, units) in &self.units_by_host {
            let login = self.portal_group().join(format!("acls/{host}/lun_0/statistics/scsi_att_intr_port/port_ident"));
            if configfs::get(login).is_some() {
                is_any_host_connected = true;
            } else {
                units.sessions.end();
            }
        }
        let logged_in = adapter.hosts(&self.portal_group());
        let announced = match &mut self.controller {
            Some(controller) => controller.poll()?,
            None => BTreeSet::new(),
        };
        let earlier = std::mem::replace(&mut self.hosts_at_last_poll, &logged_in | &announced);
        let new_hosts = Vec::from_iter(
            self.hosts_at_last_poll.difference(&earlier).filter(|it| !self.units_by_host.contains_key(it)).copied(),
        );
        let mut first_error = None;
        let mut needs_new_login = false;
        for host in new_hosts {
            if !self.allowed_hosts.is_empty() {
                tracing::warn!("the Fibre Channel port {host} gets no units, since fc_hosts lacks it");
            } else if self.slots_used >= MAX_HOSTS {
                tracing::warn!("the Fibre Channel port {host} gets no units, since {MAX_HOSTS} others have them");
            } else if let Err(error) = self.give_units_to(host) {
                first_error.get_or_insert(error);
            }
            if logged_in.contains(&host) && self.units_by_host.contains_key(&host) {
                tracing::warn!(
                    "the Fibre Channel host {host} has logged in before it had units, and must log in again"
                );
                needs_new_login = true;
            }
        }
        if needs_new_login
            && !is_any_host_connected
            && let Err(error) = self.reset_link()
        {
            first_error.get_or_insert(error);
        }
        match first_error {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    /// Makes every host log in again. A host that logged in before it had units would not scan again by itself.
    fn reset_link(&self) -> io::Result<()> {
        if let Some(adapter) = &self.adapter {
            adapter.reset_link()?;
        }
        Ok(())
    }

    /// Takes everything down, as a drop does, and returns the first error.
    pub fn stop(mut self) -> io::Result<()> {
        for units in self.units_by_host.values() {
            units.begin_stopping();
        }
        self.units_by_host.clear();
        let port_result = self.port.release();
        let controller_result = match &mut self.controller {
            Some(controller) => controller.claim.release(),
            None => Ok(()),
        };
        port_result.and(controller_result)
    }
}
