//! Sockets of the kernel's stack.

mod frames;
mod links;
mod queue;
mod runs;

use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::Duration;

use rmm_wire::STALL_TIMEOUT;
use rustix::net::{SendFlags, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};

use crate::Received;
use crate::stream::unless_stalled;
pub(crate) use frames::FrameSocket;
pub use frames::open_packet_socket;
use links::Memberships;
pub(crate) use links::interface_addresses;

const BACKLOG: i32 = 1024;
/// Keep-alive settings that close the connection two minutes after a peer has silently gone.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)).with_retries(6);
/// The time to live that RFC 2608 asks for. The routers' multicast scoping limits how far the traffic goes.
const MULTICAST_TTL: u32 = 255;

pub(crate) fn max_buffered_bytes() -> u64 {
    *queue::MAX_BUFFERED_BYTES
}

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
        let socket = Socket::new(Domain::for_address(at), kind.nonblocking(), None)?;
        socket.set_reuse_address(reuse)?;
        if let Some((name, _)) = &self.device {
            socket.bind_device(Some(name.as_bytes()))?;
        }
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

    /// Opens a UDP port. The group has a socket of its own, which is how we know what came by multicast.
    pub fn udp(&self, port: u16, group: Option<Ipv4Addr>) -> io::Result<UdpPort> {
        let local_v4 = match self.address {
            IpAddr::V4(address) if !address.is_loopback() => Some(address),
            IpAddr::V6(address) if address.is_unspecified() => Some(Ipv4Addr::UNSPECIFIED),
            _ => None,
        };
        let unicast =
            self.bind(Type::DGRAM, SocketAddr::new(self.address, port), local_v4.is_some() && group.is_some())?;
        let port = unicast.local_addr()?.as_socket().map_or(port, |at| at.port());
        if let Some(local_v4) = local_v4 {
            unicast.set_multicast_all_v4(false)?;
            unicast.set_multicast_if_v4(&local_v4)?;
        }
        let is_on_all_interfaces = self.address.is_unspecified() && self.device.is_none();
        let join = |local_v4: Ipv4Addr, group: Ipv4Addr| {
            unicast.set_multicast_ttl_v4(MULTICAST_TTL)?;
            let socket = self.bind(Type::DGRAM, (group, port).into(), true)?;
            // With IP_MULTICAST_ALL on, the socket receives the group wherever another socket has joined it.
            socket.set_multicast_all_v4(is_on_all_interfaces)?;
            let interface = self.device.as_ref().map_or(InterfaceIndexOrAddress::Address(local_v4), |(_, index)| {
                InterfaceIndexOrAddress::Index(*index)
            });
            if !is_on_all_interfaces {
                socket.join_multicast_v4_n(&group, &interface)?;
            }
            UdpSocket::from_std(socket.into())
        };
        let mut multicast = None;
        let mut memberships = None;
        if let Some(local_v4) = local_v4
            && let Some(group) = group
        {
            match join(local_v4, group) {
                Ok(socket) => {
                    multicast = Some(socket);
                    memberships = is_on_all_interfaces.then(|| Memberships::start(group));
                }
                Err(error) => tracing::warn!("cannot join {group}, so only unicast is answered: {error}"),
            }
        }
        Ok(UdpPort { port, unicast: UdpSocket::from_std(unicast.into())?, multicast, memberships })
    }
}

pub(crate) struct UdpPort {
    pub port: u16,
    unicast: UdpSocket,
    multicast: Option<UdpSocket>,
    memberships: Option<Memberships>,
}

impl UdpPort {
    fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.multicast.iter().chain([&self.unicast])
    }

    /// Asks for a receive buffer of `bytes`, and returns the size that the kernel granted.
    pub fn grow_receive_buffer(&self, bytes: usize) -> io::Result<usize> {
        for socket in self.sockets() {
            // Only CAP_NET_ADMIN may pass net.core.rmem_max.
            if sockopt::set_socket_recv_buffer_size_force(socket, bytes).is_err() {
                sockopt::set_socket_recv_buffer_size(socket, bytes)?;
            }
        }
        // The kernel doubles the figure, for its own bookkeeping.
        Ok(sockopt::socket_recv_buffer_size(&self.unicast)? / 2)
    }

    pub fn has_multicast(&self) -> bool {
        self.multicast.is_some()
    }

    pub fn overflows(&self) -> u64 {
        self.sockets().filter_map(|it| queue::dropped_packets(it.as_fd()).ok()).map(u64::from).sum()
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
                    (&self.unicast, false)
                }
                ready = group.readable(), if self.has_multicast() => {
                    ready?;
                    (group, true)
                }
            };
            match socket.try_io(Interest::READABLE, || runs::receive(socket, buf)) {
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
        let socket = SockRef::from(&self.unicast);
        let send = || socket.send_to(data, &to.into()).map(drop);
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

/// The count of bytes written to `stream` that the peer's TCP has not acknowledged.
pub fn unacknowledged_bytes(stream: &std::net::TcpStream) -> io::Result<usize> {
    queue::unacknowledged(stream.as_fd())
}

pub(crate) struct Connection(TcpStream);

impl Connection {
    pub fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let options = SockRef::from(&socket);
        options.set_tcp_keepalive(&KEEPALIVE)?;
        // No keep-alive is sent while data are unacknowledged.
        options.set_tcp_user_timeout(Some(STALL_TIMEOUT))?;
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
        match rustix::io::read(&self.0, buf) {
            Err(rustix::io::Errno::AGAIN) => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    pub async fn send_some(&self, data: &[u8], more: bool) -> io::Result<usize> {
        let flags = if more { SendFlags::NOSIGNAL | SendFlags::MORE } else { SendFlags::NOSIGNAL };
        self.when_writable(|| Ok(rustix::net::send(&self.0, data, flags)?)).await
    }

    pub async fn send_file(&self, file: &File, range: Range<u64>) -> io::Result<()> {
        let mut offset = range.start;
        while offset < range.end {
            let count = (range.end - offset) as usize;
            if self.when_writable(|| rmm_os::direct::send_file(&self.0, file, &mut offset, count)).await? == 0 {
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

    pub fn has_backlog(&self) -> bool {
        queue::unacknowledged(self.0.as_fd()).map_or(true, |count| count > 0)
    }

    pub fn reset_on_drop(&self, reset: bool) {
        // Only a socket that is already broken refuses the option.
        let _ = SockRef::from(&self.0).set_linger(reset.then_some(Duration::ZERO));
    }
}
