//! Checks that the machine has the files, devices and addresses that a module needs. Media and the state folder are
//! checked elsewhere.
//!
//! A start stops at the first [`Obstacle`], before it has changed anything. `rmm doctor` and `rmm config check` report
//! the same obstacles. The checks make no file and open no device.

mod devices;
mod outputs;

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::path::PathBuf;

pub use devices::{DeviceFile, DeviceKind};
pub use outputs::{Output, OutputKind};
use rmm_os::user::User;

/// The output files, devices and addresses that the settings name.
#[derive(Default)]
pub struct Requirements {
    pub outputs: Vec<Output>,
    pub devices: Vec<DeviceFile>,
    /// The addresses to listen on, each with the flag or key that sets it.
    pub addresses: Vec<(IpAddr, &'static str)>,
}

/// Something that keeps a module from starting.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    #[error("{0} is named for two things")]
    NamedTwice(PathBuf),
    #[error("cannot {output}: {cause}")]
    Output { output: Output, cause: io::Error },
    #[error("cannot {device}: {cause}")]
    Device { device: DeviceFile, cause: io::Error },
    #[error("cannot listen on {address}; give {setting} an address of this machine")]
    ForeignAddress { address: IpAddr, setting: &'static str },
}

impl Requirements {
    /// Lists every obstacle that would keep a module from starting as `user`.
    pub fn obstacles(&self, user: &User) -> Vec<Obstacle> {
        let mut obstacles = outputs::obstacles(&self.outputs, user);
        for device in &self.devices {
            if let Err(cause) = device.check(user) {
                obstacles.push(Obstacle::Device { device: device.clone(), cause });
            }
        }
        for &(address, setting) in &self.addresses {
            if UdpSocket::bind((address, 0)).is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable) {
                obstacles.push(Obstacle::ForeignAddress { address, setting });
            }
        }
        obstacles
    }

    /// Fails with the first obstacle to a start in this process.
    pub fn check(&self) -> Result<(), Obstacle> {
        match self.obstacles(&User::Current).into_iter().next() {
            Some(obstacle) => Err(obstacle),
            None => Ok(()),
        }
    }
}
