//! Choosing a stack, and opening sockets on it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use rmm_wire::Assignment;
use tokio::sync::watch;

use crate::address::{Addresses, FrameLink, Manager, NamedProfile, Profile, SERVER_PORT};
use crate::stream::Socket;
use crate::system::{FrameSocket, Interface};
use crate::{Datagrams, Listener, Stream, kernel, tap};

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error("there is no network interface {0}; `ip link` lists them")]
    NoSuchInterface(String),
    #[error("{0} is not an Ethernet interface")]
    NotEthernet(String),
    #[error("{name} {how}, so something else manages it; release it there, or give --force-interface")]
    Configured { name: String, how: String },
    #[error("cannot use {name}: {cause}; that takes root, or the capabilities CAP_NET_ADMIN and CAP_NET_RAW")]
    NotPermitted { name: String, cause: io::Error },
    #[error("cannot use {name}: {cause}")]
    Io { name: String, cause: io::Error },
}

impl AttachError {
    pub(crate) fn io(name: &str) -> impl Fn(io::Error) -> Self + Copy {
        move |cause| match cause.kind() {
            io::ErrorKind::PermissionDenied => Self::NotPermitted { name: name.into(), cause },
            _ => Self::Io { name: name.into(), cause },
        }
    }
}

pub(crate) enum Stack {
    Kernel(kernel::Scope),
    Tap(Arc<tap::Stack>),
}

struct NetworkState {
    stack: Stack,
    address: watch::Sender<Option<IpAddr>>,
    link_local: Mutex<Option<Ipv4Addr>>,
    connection_count: AtomicUsize,
}

/// A handle on the stack, the kernel's or the TAP one, on which the module opens its sockets.
#[derive(Clone)]
pub struct Network(Arc<NetworkState>);

/// Counts one connection, until it is dropped.
pub(crate) struct CountedConnection(pub Network);

impl Drop for CountedConnection {
    fn drop(&mut self) {
        self.0.0.connection_count.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Network {
    fn new(stack: Stack, address: Option<IpAddr>) -> Self {
        Self(Arc::new(NetworkState {
            stack,
            address: watch::Sender::new(address),
            link_local: Mutex::default(),
            connection_count: AtomicUsize::new(0),
        }))
    }

    /// The kernel's stack, at an address that the host has.
    pub fn bound(address: IpAddr) -> Self {
        Self::new(Stack::Kernel(kernel::Scope { address, device: None }), Some(address))
    }

    /// The kernel's stack, on an interface whose address we manage. With `force`, addresses that another program gave
    /// the interface are kept beside the module's.
    pub async fn on_interface(name: &str, force: bool, profile: Profile) -> Result<(Self, Manager), AttachError> {
        Self::named_on_interface(name, force, profile.into()).await
    }

    /// Like [`Self::on_interface`], with a host name.
    #[doc(hidden)]
    pub async fn named_on_interface(
        name: &str,
        force: bool,
        profile: NamedProfile,
    ) -> Result<(Self, Manager), AttachError> {
        let mut interface = Self::find_unmanaged(name, force).await?;
        let frames = FrameSocket::open(name, interface.index).map_err(AttachError::io(name))?;
        interface.take_over().await.map_err(AttachError::io(name))?;
        let scope = kernel::Scope::of_interface(name, interface.index);
        let network = Self::new(Stack::Kernel(scope), None);
        let mac = interface.mac;
        Ok((network.clone(), Manager::start(network, interface, FrameLink::Kernel(frames), mac, profile)))
    }

    /// Fails as [`Self::on_interface`] does if the interface is missing, not Ethernet, or configured by another
    /// program. Changes nothing.
    #[doc(hidden)]
    pub async fn check_interface(name: &str, force: bool) -> Result<(), AttachError> {
        Self::find_unmanaged(name, force).await?;
        Ok(())
    }

    /// Finds the interface `name`. Fails if another program has configured it, unless `force` is set.
    async fn find_unmanaged(name: &str, force: bool) -> Result<Interface, AttachError> {
        let interface = Interface::find(name).await?;
        match interface.describe_other_configuration().await.map_err(AttachError::io(name))? {
            Some(how) if !force => Err(AttachError::Configured { name: name.into(), how }),
            _ => Ok(interface),
        }
    }

    /// The kernel's stack, on an interface that leads to one host and no DHCP server. The module takes
    /// `static_address`, and gives the host another address by DHCP.
    pub async fn on_cable(name: &str, static_address: Assignment) -> Result<(Self, Manager), AttachError> {
        let mut interface = Interface::find(name).await?;
        let scope = kernel::Scope::of_interface(name, interface.index);
        let open = || {
            let socket = scope.bind(socket2::Type::DGRAM, (Ipv4Addr::UNSPECIFIED, SERVER_PORT).into(), true)?;
            socket.set_broadcast(true)?;
            tokio::net::UdpSocket::from_std(socket.into())
        };
        let socket = open().map_err(AttachError::io(name))?;
        interface.take_over().await.map_err(AttachError::io(name))?;
        let network = Self::new(Stack::Kernel(scope), None);
        Ok((network.clone(), Manager::on_cable(network, interface, socket, static_address)))
    }

    /// The TAP stack, as a host with the address `mac` behind a TAP device, which is made if need be.
    pub async fn on_tap(name: &str, mac: [u8; 6], profile: Profile) -> Result<(Self, Manager), AttachError> {
        Self::named_on_tap(name, mac, profile.into()).await
    }

    /// Like [`Self::on_tap`], with a host name.
    #[doc(hidden)]
    pub async fn named_on_tap(name: &str, mac: [u8; 6], profile: NamedProfile) -> Result<(Self, Manager), AttachError> {
        let (stack, frames) = tap::Stack::open(name, mac).map_err(AttachError::io(name))?;
        let mut interface = Interface::find(name).await?;
        interface.bring_up().await.map_err(AttachError::io(name))?;
        let network = Self::new(Stack::Tap(stack.clone()), None);
        Ok((network.clone(), Manager::start(network, interface, FrameLink::Tap(stack, frames), mac, profile)))
    }

    pub(crate) fn stack(&self) -> &Stack {
        &self.0.stack
    }

    /// Subscribes to the module's address. The value is `None` while a managed interface has no address, and is the
    /// link-local address only while there is no other. The receiver also wakes at a change in [`Self::link_local`].
    pub fn address(&self) -> watch::Receiver<Option<IpAddr>> {
        self.0.address.subscribe()
    }

    /// The link-local address that a managed interface has claimed because it has no lease.
    pub fn link_local(&self) -> Option<Ipv4Addr> {
        *self.0.link_local.lock()
    }

    pub(crate) fn set_addresses(&self, addresses: Addresses) {
        *self.0.link_local.lock() = addresses.link_local.map(|it| it.address());
        self.0.address.send_replace(addresses.iter().next().map(|it| it.address().into()));
    }

    /// The address at which `peer` reaches us. Nothing is sent.
    pub fn address_for(&self, peer: SocketAddr) -> Option<IpAddr> {
        let local_address = *self.0.address.borrow();
        match (local_address, peer.ip()) {
            (Some(any), _) if any.is_unspecified() => {
                // On Windows, a plain IPv6 socket reaches no IPv4 host.
                let (any, peer) = match peer.ip().to_canonical() {
                    IpAddr::V4(ip) => (Ipv4Addr::UNSPECIFIED.into(), SocketAddr::from((ip, peer.port()))),
                    IpAddr::V6(_) => (any, peer),
                };
                let probe = std::net::UdpSocket::bind((any, 0)).ok()?;
                if probe.connect(peer).is_ok()
                    && let Ok(local) = probe.local_addr()
                {
                    Some(local.ip().to_canonical())
                } else if peer.ip().is_multicast() {
                    // A group needs no route, since it is sent to on each interface.
                    kernel::interface_addresses().first().map(|link| link.address.into())
                } else {
                    None
                }
            }
            (_, IpAddr::V4(peer)) if peer.is_link_local() => self.link_local().map(IpAddr::from).or(local_address),
            _ => local_address,
        }
    }

    pub(crate) fn count_connection(&self) -> CountedConnection {
        self.0.connection_count.fetch_add(1, Ordering::Relaxed);
        CountedConnection(self.clone())
    }

    pub(crate) fn has_connections(&self) -> bool {
        self.0.connection_count.load(Ordering::Relaxed) > 0
    }

    /// Listens on `port`, or on a free one for 0. Must be called within the runtime.
    pub fn listen(&self, port: u16) -> io::Result<Listener> {
        Listener::open(self, None, port)
    }

    /// Listens on `port`, and calls `open` to open the same port for UDP. Port 0 picks a port that is free for both.
    pub fn listen_with_datagrams(
        &self,
        port: u16,
        open: impl Fn(u16) -> io::Result<Datagrams>,
    ) -> io::Result<(Listener, Arc<Datagrams>)> {
        let attempt = || {
            let listener = self.listen(port)?;
            let datagrams = open(listener.port())?;
            Ok((listener, Arc::new(datagrams)))
        };
        if port == 0 {
            for _ in 0..20 {
                if let Ok(both) = attempt() {
                    return Ok(both);
                }
            }
        }
        attempt()
    }

    /// Opens a UDP port that also receives the multicast `group`, except on loopback and at an IPv6 address. A port
    /// that is bound to every address joins the group on every interface, as interfaces come and go.
    pub fn datagrams(&self, port: u16, group: Ipv4Addr) -> io::Result<Datagrams> {
        Datagrams::open(self, port, Some(group), 16 << 10)
    }

    /// A UDP port for a stream of data. Port 0 picks a free one. Must be called within the runtime.
    pub fn stream_port(&self, port: u16, group: Option<Ipv4Addr>) -> io::Result<Datagrams> {
        Datagrams::open(self, port, group, 1 << 20)
    }

    pub async fn connect(&self, to: SocketAddr) -> io::Result<Stream> {
        let from = self.address_for(to).ok_or(io::ErrorKind::NetworkUnreachable)?;
        Stream::new(self, Socket::connect(self, from, to).await?, Default::default(), Default::default())
    }
}
