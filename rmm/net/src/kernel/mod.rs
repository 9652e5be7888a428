//! Sockets of the kernel's stack.

mod links;

use std::fs::File;
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};

use crate::Received;
use crate::stream::unless_stalled;
use crate::system::{self, runs, sockets};
use links::Memberships;
pub(crate) use links::interface_addresses;

const BACKLOG: i32 = 1024;
/// The time to live that RFC 2608 asks for. The routers' multicast scoping limits how far the traffic goes.
const MULTICAST_TTL: u32 = 255;

/// Where our sockets are bound: to an address, or to an interface by name and index.
pub(crate) struct Scope {
    pub address: IpAddr,
    pub device: Option<(String, u32)>,
}

impl Scope {
    pub fn of_interface(name: &str, index: u32) -> Self {
        Self { address: Ipv4Addr::UNSPECIFIED.into(), device: Some((name.into(), index)) }
    }

    pub fn bind(&self, kind: Type, at: SocketAddr, reuse: bool) -> io::Result<Socket> {
        let device = self.device.as_ref().map(|(name, _)| name.as_str());
        let socket = sockets::new(Domain::for_address(at), kind, reuse, device)?;
        socket.bind(&at.into())?;
        Ok(socket)
    }

    /// Listens on `port`, at the IP address of `address` if given, or else at the scope's address.
    pub fn listen(&self, address: Option<SocketAddr>, port: u16) -> io::Result<TcpListener> {
        let at = crate::at_port(address.unwrap_or(SocketAddr::new(self.address, 0)), port);
        let socket = self.bind(Type::STREAM, at, true)?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    }

    pub async fn connect(&self, from: IpAddr, to: SocketAddr) -> io::Result<Connection> {
        let socket = self.bind(Type::STREAM, SocketAddr::new(from, 0), false)?;
        Connection::new(TcpSocket::from_std_stream(socket.into()).connect(to).await?)
    }

    /// Opens a UDP port, which also receives `group`.
    pub fn udp(&self, port: u16, group: Option<Ipv4Addr>) -> io::Result<UdpPort> {
        let local_v4 = match self.address {
            IpAddr::V4(address) if !address.is_loopback() => Some(address),
            IpAddr::V6(address) if address.is_unspecified() => Some(Ipv4Addr::UNSPECIFIED),
            _ => None,
        };
        let unicast =
            self.bind(Type::DGRAM, SocketAddr::new(self.address, port), local_v4.is_some() && group.is_some())?;
        let unicast = std::net::UdpSocket::from(unicast);
        sockets::keep_apart(&unicast, local_v4.is_some())?;
        let unicast = Arc::new(UdpSocket::from_std(unicast)?);
        let mut opened = UdpPort {
            port: unicast.local_addr()?.port(),
            unicast,
            has_multicast: false,
            multicast: None,
            memberships: None,
        };
        if let Some(local_v4) = local_v4 {
            SockRef::from(&*opened.unicast).set_multicast_if_v4(&local_v4)?;
            if let Some(group) = group
                && let Err(error) = self.join(&mut opened, local_v4, group)
            {
                tracing::warn!("cannot join {group}, so only unicast is answered: {error}");
            }
        }
        Ok(opened)
    }

    fn join(&self, port: &mut UdpPort, local_v4: Ipv4Addr, group: Ipv4Addr) -> io::Result<()> {
        port.unicast.set_multicast_ttl_v4(MULTICAST_TTL)?;
        let interface = match &self.device {
            Some((_, index)) => Some(InterfaceIndexOrAddress::Index(*index)),
            None if self.address.is_unspecified() => None,
            None => Some(InterfaceIndexOrAddress::Address(local_v4)),
        };
        let is_on_all_interfaces = interface.is_none();
        let socket = sockets::open_for_group(self, &port.unicast, SocketAddrV4::new(group, port.port), interface)?;
        port.multicast = socket.map(|socket| UdpSocket::from_std(socket.into())).transpose()?;
        port.memberships = is_on_all_interfaces.then(|| Memberships::start(Arc::downgrade(&port.unicast), group));
        port.has_multicast = true;
        Ok(())
    }
}

pub(crate) struct UdpPort {
    pub port: u16,
    unicast: Arc<UdpSocket>,
    pub has_multicast: bool,
    /// The group's own socket, where the system has such. Elsewhere nothing is known to have come by multicast.
    multicast: Option<UdpSocket>,
    memberships: Option<Memberships>,
}

impl UdpPort {
    fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.multicast.iter().chain([&*self.unicast])
    }

    /// Asks for a receive buffer of `bytes`, and returns the size that the kernel granted.
    pub fn grow_receive_buffer(&self, bytes: usize) -> io::Result<usize> {
        if let Some(socket) = &self.multicast {
            sockets::grow_receive_buffer(socket, bytes)?;
        }
        sockets::grow_receive_buffer(&self.unicast, bytes)
    }

    pub fn overflows(&self) -> u64 {
        self.sockets().filter_map(system::dropped_packets).map(u64::from).sum()
    }

    pub fn enable_runs(&self) {
        for socket in self.sockets() {
            runs::enable(socket);
        }
    }

    /// Waits for a run of datagrams, and also returns the length of each datagram in it.
    pub async fn receive(&self, buf: &mut [u8]) -> io::Result<(Received, usize)> {
        loop {
            let group = self.multicast.as_ref().unwrap_or(&self.unicast);
            let (socket, is_multicast) = tokio::select! {
                ready = self.unicast.readable() => {
                    ready?;
                    (&*self.unicast, false)
                }
                ready = group.readable(), if self.multicast.is_some() => {
                    ready?;
                    (group, true)
                }
            };
            match runs::receive(socket, buf) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => {
                    return result.map(|(length, from, datagram_length)| {
                        (Received { length, from, is_multicast }, datagram_length)
                    });
                }
            }
        }
    }

    pub fn send_run(&self, datagrams: &[u8], datagram_length: usize, to: SocketAddr) -> io::Result<()> {
        runs::send(&self.unicast, datagrams, datagram_length.try_into().map_err(io::Error::other)?, to)
    }

    pub fn send(&self, data: &[u8], to: SocketAddr) -> io::Result<()> {
        let socket = SockRef::from(&*self.unicast);
        let destination = rmm_os::sockets::destination(to, || self.unicast.local_addr());
        let send = || socket.send_to(data, &destination.into()).map(drop);
        let Some(memberships) = self.memberships.as_ref().filter(|it| to.ip() == it.group) else { return send() };
        let send_from = |address: Ipv4Addr| {
            socket.set_multicast_if_v4(&address)?;
            send()
        };
        // Every interface is tried, even after one has failed.
        let mut result = Ok(());
        for address in memberships.addresses() {
            let sent = send_from(address);
            if result.is_ok() {
                result = sent;
            }
        }
        result
    }

    pub fn group_addresses(&self) -> Vec<Ipv4Addr> {
        self.memberships.as_ref().map(Memberships::addresses).unwrap_or_default()
    }
}

pub(crate) struct Connection(TcpStream);

impl Connection {
    pub fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let options = SockRef::from(&socket);
        sockets::limit_silence(&socket)?;
        // Telnet and FTP clients send their interrupts as urgent data.
        options.set_out_of_band_inline(true)?;
        Ok(Self(socket))
    }

    pub fn endpoints(&self) -> io::Result<[SocketAddr; 2]> {
        Ok([self.0.local_addr()?, self.0.peer_addr()?])
    }

    pub async fn read(&self, buf: &mut [u8]) -> io::Result<usize> {
        loop {
            self.0.readable().await?;
            match self.0.try_read(buf) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }

    pub fn read_now(&self, buf: &mut [u8]) -> io::Result<Option<usize>> {
        match (&*SockRef::from(&self.0)).read(buf) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    pub async fn send_some(&self, data: &[u8], more: bool) -> io::Result<usize> {
        self.when_writable(|| sockets::send(&self.0, data, more)).await
    }

    pub async fn send_file(&self, file: &File, range: Range<u64>) -> io::Result<()> {
        let mut offset = range.start;
        while offset < range.end {
            let count = (range.end - offset) as usize;
            if self.when_writable(|| sockets::send_file(&self.0, file, &mut offset, count)).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }

    async fn when_writable(&self, mut send: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
        loop {
            match self.0.try_io(Interest::WRITABLE, &mut send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => unless_stalled(self.0.writable()).await?,
                result => return result,
            }
        }
    }

    pub fn is_broken(&self) -> bool {
        sockets::is_broken(&self.0)
    }

    pub fn has_backlog(&self) -> bool {
        system::has_backlog(&self.0)
    }

    pub fn reset_on_drop(&self, reset: bool) {
        // Only a socket that is already broken refuses the option.
        let _ = SockRef::from(&self.0).set_linger(reset.then_some(Duration::ZERO));
    }
}
