//! Keeps a multicast group joined on every interface, as interfaces come and go.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use crate::system::sockets::{self, Membership};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

/// An interface other than loopback, with one of its IPv4 addresses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct InterfaceAddress {
    index: u32,
    pub address: Ipv4Addr,
}

pub(crate) fn interface_addresses() -> Vec<InterfaceAddress> {
    let interface = |it: &if_addrs::Interface| match it.ip() {
        IpAddr::V4(address) if !address.is_loopback() => Some(InterfaceAddress { index: it.index?, address }),
        _ => None,
    };
    if_addrs::get_if_addrs().unwrap_or_default().iter().filter_map(interface).collect()
}

/// The membership on each interface, or `None` where the join failed.
type ByInterface = BTreeMap<InterfaceAddress, Option<Membership>>;

/// A multicast group's memberships on all interfaces, which a task keeps up to date.
pub(crate) struct Memberships {
    pub group: Ipv4Addr,
    joined: Arc<Mutex<ByInterface>>,
    _refresh_task: JoinSet<()>,
}

impl Memberships {
    /// The task does not keep the `unicast` socket's port open.
    pub fn start(unicast: Weak<UdpSocket>, group: Ipv4Addr) -> Self {
        let joined = Arc::<Mutex<ByInterface>>::default();
        let mut refresh_task = JoinSet::new();
        refresh(&joined, &unicast, group);
        let shared = joined.clone();
        refresh_task.spawn(async move {
            loop {
                tokio::time::sleep(REFRESH_INTERVAL).await;
                refresh(&shared, &unicast, group);
            }
        });
        Self { group, joined, _refresh_task: refresh_task }
    }

    /// The local addresses of the interfaces on which the group is joined now.
    pub fn addresses(&self) -> Vec<Ipv4Addr> {
        self.joined
            .lock()
            .iter()
            .filter(|(_, membership)| membership.is_some())
            .map(|(interface, _)| interface.address)
            .collect()
    }
}

fn refresh(joined: &Mutex<ByInterface>, unicast: &Weak<UdpSocket>, group: Ipv4Addr) {
    let Some(unicast) = unicast.upgrade() else { return };
    let current_interfaces = interface_addresses();
    let mut joined = joined.lock();
    joined.retain(|interface, _| current_interfaces.contains(interface));
    for interface in current_interfaces {
        if joined.contains_key(&interface) {
            continue;
        }
        let membership = sockets::join(&unicast, group, interface.index);
        if let Err(error) = &membership {
            tracing::warn!("cannot join {group} at {}: {error}", interface.address);
        }
        joined.insert(interface, membership.ok());
    }
}
