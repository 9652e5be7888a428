//! The network settings that hosts can change. They are saved at once, and used from the next reset.

use std::num::NonZeroU16;

use parking_lot::RwLockUpgradableReadGuard;
use rmm_wire::Assignment;

use crate::{Device, Error};

/// The ports of Telnet, FTP and iSCSI, in that order.
pub type Ports<T = u16> = [T; 3];

impl Device {
    /// The address for when there is no DHCP lease. Never waits.
    pub fn static_address(&self) -> Assignment {
        self.state.settings().static_address.unwrap_or(*self.default_address.lock())
    }

    /// What [`Self::static_address`] is until a host sets it.
    pub fn set_default_address(&self, address: Assignment) {
        *self.default_address.lock() = address;
    }

    pub fn set_static_address(&self, address: Assignment) -> Result<(), Error> {
        Ok(self.state.update(|settings| settings.static_address = Some(address))?)
    }

    /// The ports that hosts have chosen. Never waits.
    pub fn saved_ports(&self) -> Ports<Option<u16>> {
        self.state.settings().ports.map(|port| port.map(NonZeroU16::get))
    }

    /// The ports from the next reset on. Never waits.
    pub fn ports(&self) -> Ports {
        *self.ports.read()
    }

    /// Tells the module where its services listen now.
    pub fn set_ports_in_use(&self, ports: Ports) {
        *self.ports.write() = ports;
    }

    /// A port that is `None` stays.
    pub fn change_ports(&self, changes: Ports<Option<NonZeroU16>>) -> Result<(), Error> {
        let ports = self.ports.upgradable_read();
        let new @ [telnet, ftp, iscsi] = std::array::from_fn(|n| changes[n].map_or(ports[n], NonZeroU16::get));
        if telnet == ftp || ftp == iscsi || iscsi == telnet {
            return Err(Error::SamePort);
        }
        self.state.update(|settings| settings.ports = std::array::from_fn(|n| changes[n].or(settings.ports[n])))?;
        *RwLockUpgradableReadGuard::upgrade(ports) = new;
        Ok(())
    }
}
