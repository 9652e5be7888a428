//! Keeps a multicast group joined on every interface, as interfaces come and go.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::task::JoinSet;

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

/// The socket that holds the membership on each interface, or `None` where the join failed. Each interface has its own
/// socket, since the kernel lets one socket hold only twenty memberships.
type SocketsByInterface = BTreeMap<InterfaceAddress, Option<Socket>>;

/// A multicast group's memberships on all interfaces, which a task keeps up to date.
pub(crate) struct Memberships {
    pub group: Ipv4Addr,
    joined: Arc<Mutex<SocketsByInterface>>,
    _refresh_task: JoinSet<()>,
}

impl Memberships {
    pub fn start(group: Ipv4Addr) -> Self {
        let joined = Arc::<Mutex<SocketsByInterface>>::default();
        let mut refresh_task = JoinSet::new();
        refresh(&joined, group);
        let shared = joined.clone();
        refresh_task.spawn(async move {
            loop {
                tokio::time::sleep(REFRESH_INTERVAL).await;
                refresh(&shared, group);
            }
        });
        Self { group, joined, _refresh_task: refresh_task }
    }

    /// The local addresses of the interfaces on which the group is joined now.
    pub fn addresses(&self) -> Vec<Ipv4Addr> {
        self.joined
            .lock()
            .iter()
            .filter(|(_, socket)| socket.is_some())
            .map(|(interface, _)| interface.address)
            .collect()
    }
}

fn refresh(joined: &Mutex<SocketsByInterface>, group: Ipv4Addr) {
    let join = |interface: InterfaceAddress| -> io::Result<Socket> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface.index))?;
        Ok(socket)
    };
    let current_interfaces = interface_addresses();
    let mut joined = joined.lock();
    joined.retain(|interface, _| current_interfaces.contains(interface));
    for interface in current_interfaces {
        if joined.contains_key(&interface) {
            continue;
        }
        let socket = join(interface);
        if let Err(error) = &socket {
            tracing::warn!("cannot join {group} at {}: {error}", interface.address);
        }
        joined.insert(interface, socket.ok());
    }
}
