//! The module's settings: those that it starts with, and the network settings that hosts can change.
//! A host's change is saved at once, and used from the next reset.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock, RwLockUpgradableReadGuard};
use rmm_journal::Strictness;
use rmm_wire::Assignment;

use crate::{Error, StateFolder};

/// The ports of Telnet, FTP and iSCSI, in that order.
pub type Ports<T = u16> = [T; 3];

/// The settings that no host can change.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profile {
    /// Whether the services offer only what the standard demands of every module.
    pub is_strict: bool,
    /// Whether the module is in a recorder, which takes its setup from the volume.
    pub is_recorder: bool,
    /// The static address, until a host sets another.
    pub default_address: Assignment,
}

/// Where hosts reach a module that is behind NAT or a port mapping.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Advertised {
    pub address: IpAddr,
    /// The ports that hosts connect to. A port is `None` if it is the same as the port that the service listens on.
    pub ports: Ports<Option<u16>>,
    /// The external port to which FTP's first passive port is mapped. The other passive ports follow in order.
    pub first_passive_port: Option<u16>,
}

impl Advertised {
    pub fn new(address: IpAddr, ports: Ports<Option<u16>>, first_passive_port: Option<u16>) -> Self {
        Self { address, ports, first_passive_port }
    }
}

pub struct Settings {
    folder: Arc<StateFolder>,
    /// The fixed settings. Only the deprecated setters in `compat.rs` change them.
    pub(crate) profile: Mutex<Profile>,
    ports: RwLock<Ports>,
    /// The parts that are strict even if the profile is not.
    strictness: Mutex<Strictness>,
    advertised: Mutex<Option<Advertised>>,
    /// The state folder of the bay, if the module's disks can be swapped.
    bay_folder: OnceLock<Arc<StateFolder>>,
}

impl Settings {
    pub(crate) fn new(folder: Arc<StateFolder>, profile: Profile) -> Self {
        Self {
            folder,
            profile: Mutex::new(profile),
            ports: RwLock::default(),
            strictness: Mutex::default(),
            advertised: Mutex::default(),
            bay_folder: OnceLock::new(),
        }
    }

    /// Sets the strictness of the sessions that begin from now on.
    pub fn set_strictness(&self, strictness: Strictness) {
        *self.strictness.lock() = strictness;
    }

    pub fn strictness(&self) -> Strictness {
        let chosen = *self.strictness.lock();
        if self.is_strict() { chosen.and(Strictness::ALL) } else { chosen }
    }

    pub fn advertise(&self, advertised: Option<Advertised>) {
        *self.advertised.lock() = advertised;
    }

    pub fn advertised(&self) -> Option<Advertised> {
        *self.advertised.lock()
    }

    fn mapped_ports(&self) -> Ports<Option<u16>> {
        self.advertised().map_or([None; 3], |it| it.ports)
    }

    /// [`Self::ports`], as hosts reach them. Never waits.
    pub fn advertised_ports(&self) -> Ports {
        let mapped = self.mapped_ports();
        let listening = self.ports();
        std::array::from_fn(|n| mapped[n].unwrap_or(listening[n]))
    }

    /// Whether every part is strict. [`Self::strictness`] gives the setting of each part.
    pub fn is_strict(&self) -> bool {
        self.profile.lock().is_strict
    }

    pub fn is_recorder(&self) -> bool {
        self.profile.lock().is_recorder
    }

    /// The address for when there is no DHCP lease. Never waits.
    pub fn static_address(&self) -> Assignment {
        let bay_address = self.bay_folder.get().and_then(|bay| bay.saved().static_address);
        let saved = bay_address.or_else(|| self.folder.saved().static_address);
        saved.unwrap_or(self.profile.lock().default_address)
    }

    /// Keeps the static address in the folder of the `bay` too, so that it holds with any disk or none. This is for a
    /// module whose disks are swapped. A bay that has no address yet takes the disk's address.
    #[doc(hidden)]
    pub fn attach_bay_folder(&self, bay: Arc<StateFolder>) -> Result<(), Error> {
        let bay = self.bay_folder.get_or_init(|| bay);
        let disk_address = self.folder.saved().static_address;
        if bay.saved().static_address.is_none() && disk_address.is_some() {
            bay.update(|settings| settings.static_address = disk_address)?;
        }
        Ok(())
    }

    pub fn set_static_address(&self, address: Assignment) -> Result<(), Error> {
        self.folder.update(|settings| settings.static_address = Some(address))?;
        if let Some(bay) = self.bay_folder.get() {
            bay.update(|settings| settings.static_address = Some(address))?;
        }
        Ok(())
    }

    /// The ports that hosts have chosen. Never waits.
    pub fn saved_ports(&self) -> Ports<Option<u16>> {
        self.folder.saved().ports.map(|port| port.map(NonZeroU16::get))
    }

    /// The ports from the next reset on. Never waits.
    pub fn ports(&self) -> Ports {
        *self.ports.read()
    }

    /// Tells the module where its services listen now.
    pub fn set_ports_in_use(&self, ports: Ports) {
        *self.ports.write() = ports;
    }

    /// Saves new ports for the next reset. A port that is `None` stays as it is. A port that is mapped cannot change,
    /// since the mapping would not follow.
    pub fn change_ports(&self, mut changes: Ports<Option<NonZeroU16>>) -> Result<(), Error> {
        for (change, mapped) in changes.iter_mut().zip(self.mapped_ports()).filter(|(_, mapped)| mapped.is_some()) {
            if change.take().is_some_and(|port| Some(port.get()) != mapped) {
                return Err(std::io::Error::other("a port that --advertise maps cannot be changed").into());
            }
        }
        let ports = self.ports.upgradable_read();
        let new @ [telnet, ftp, iscsi] = std::array::from_fn(|n| changes[n].map_or(ports[n], NonZeroU16::get));
        if telnet == ftp || ftp == iscsi || iscsi == telnet {
            return Err(Error::SamePort);
        }
        self.folder.update(|settings| settings.ports = std::array::from_fn(|n| changes[n].or(settings.ports[n])))?;
        *RwLockUpgradableReadGuard::upgrade(ports) = new;
        Ok(())
    }
}
