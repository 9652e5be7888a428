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
pub(crate) struct Link {
    index: u32,
    pub address: Ipv4Addr,
}

pub(crate) fn links() -> Vec<Link> {
    let link = |it: &if_addrs::Interface| match it.ip() {
        IpAddr::V4(address) if !address.is_loopback() => Some(Link { index: it.index?, address }),
        _ => None,
    };
    if_addrs::get_if_addrs().unwrap_or_default().iter().filter_map(link).collect()
}

/// The socket that holds the membership on each link, or `None` where the join failed. Each link has its own socket,
/// since the kernel lets one socket hold only twenty memberships.
type SocketsByLink = BTreeMap<Link, Option<Socket>>;

pub(crate) struct Memberships {
    pub group: Ipv4Addr,
    joined: Arc<Mutex<SocketsByLink>>,
    _refresh_task: JoinSet<()>,
}

impl Memberships {
    pub fn start(group: Ipv4Addr) -> Self {
        let joined = Arc::<Mutex<SocketsByLink>>::default();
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
        self.joined.lock().iter().filter(|(_, socket)| socket.is_some()).map(|(link, _)| link.address).collect()
    }
}

fn refresh(joined: &Mutex<SocketsByLink>, group: Ipv4Addr) {
    let join = |link: Link| -> io::Result<Socket> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(link.index))?;
        Ok(socket)
    };
    let current_links = links();
    let mut joined = joined.lock();
    joined.retain(|link, _| current_links.contains(link));
    for link in current_links {
        if joined.contains_key(&link) {
            continue;
        }
        let socket = join(link);
        if let Err(error) = &socket {
            tracing::warn!("cannot join {group} at {}: {error}", link.address);
        }
        joined.insert(link, socket.ok());
    }
}
