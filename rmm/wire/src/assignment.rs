//! An IPv4 address with its prefix and gateway.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// A host's IPv4 address, prefix length and optional gateway, written as `10.9.3.2/8 10.9.3.1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Assignment {
    network: Ipv4Net,
    gateway: Option<Ipv4Addr>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a host's address/prefix, and perhaps a gateway in the same network")]
pub struct AssignmentError;

/// The default address of 10.9.3.2.b.
impl Default for Assignment {
    fn default() -> Self {
        Self { network: Ipv4Net::new_assert(Ipv4Addr::new(10, 9, 3, 2), 8), gateway: Some(Ipv4Addr::new(10, 9, 3, 1)) }
    }
}

fn is_host_in(network: Ipv4Net, address: Ipv4Addr) -> bool {
    let is_network_or_broadcast =
        network.prefix_len() < 31 && [network.network(), network.broadcast()].contains(&address);
    network.contains(&address)
        && !is_network_or_broadcast
        && !address.is_loopback()
        && (1..224).contains(&address.octets()[0])
}

impl Assignment {
    pub fn new(address: Ipv4Addr, prefix: u8, gateway: Option<Ipv4Addr>) -> Result<Self, AssignmentError> {
        let network = Ipv4Net::new(address, prefix).map_err(|_| AssignmentError)?;
        let is_valid = prefix > 0
            && is_host_in(network, address)
            && gateway.is_none_or(|gateway| gateway != address && is_host_in(network, gateway));
        if is_valid { Ok(Self { network, gateway }) } else { Err(AssignmentError) }
    }

    /// Like [`Self::new`], but a gateway that cannot be reached is left out.
    pub fn lenient(address: Ipv4Addr, prefix: u8, gateway: Option<Ipv4Addr>) -> Result<Self, AssignmentError> {
        Self::new(address, prefix, gateway).or_else(|_| Self::new(address, prefix, None))
    }

    pub fn address(self) -> Ipv4Addr {
        self.network.addr()
    }

    pub fn prefix(self) -> u8 {
        self.network.prefix_len()
    }

    pub fn gateway(self) -> Option<Ipv4Addr> {
        self.gateway
    }
}

impl FromStr for Assignment {
    type Err = AssignmentError;

    fn from_str(text: &str) -> Result<Self, AssignmentError> {
        let (network, gateway) = match text.split_once(' ') {
            Some((network, gateway)) => (network, Some(gateway.parse().map_err(|_| AssignmentError)?)),
            None => (text, None),
        };
        let network: Ipv4Net = network.parse().map_err(|_| AssignmentError)?;
        Self::new(network.addr(), network.prefix_len(), gateway)
    }
}

impl TryFrom<String> for Assignment {
    type Error = AssignmentError;

    fn try_from(text: String) -> Result<Self, AssignmentError> {
        text.parse()
    }
}

impl From<Assignment> for String {
    fn from(assignment: Assignment) -> Self {
        assignment.to_string()
    }
}

impl fmt::Display for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.network)?;
        if let Some(gateway) = self.gateway {
            write!(f, " {gateway}")?;
        }
        Ok(())
    }
}
