//! Staying in a multicast group on every interface, as they come and go.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::task::JoinSet;

const POLL: Duration = Duration::from_secs(1);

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

/// The socket that holds the membership on each link, or `None` where the join failed. Each link has its own, since
/// the kernel lets one socket hold only twenty.
type Joined = BTreeMap<Link, Option<Socket>>;

pub(crate) struct Memberships {
    pub group: Ipv4Addr,
    joined: Arc<Mutex<Joined>>,
    _follower: JoinSet<()>,
}

impl Memberships {
    pub fn start(group: Ipv4Addr) -> Self {
        let joined = Arc::<Mutex<Joined>>::default();
        let mut follower = JoinSet::new();
        refresh(&joined, group);
        let shared = joined.clone();
        follower.spawn(async move {
            loop {
                tokio::time::sleep(POLL).await;
                refresh(&shared, group);
            }
        });
        Self { group, joined, _follower: follower }
    }

    /// Our addresses in the networks where the group is heard now.
    pub fn addresses(&self) -> Vec<Ipv4Addr> {
        self.joined.lock().iter().filter(|(_, socket)| socket.is_some()).map(|(link, _)| link.address).collect()
    }
}

fn refresh(joined: &Mutex<Joined>, group: Ipv4Addr) {
    let join = |link: Link| -> io::Result<Socket> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(link.index))?;
        Ok(socket)
    };
    let now = links();
    let mut joined = joined.lock();
    joined.retain(|link, _| now.contains(link));
    for link in now {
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
