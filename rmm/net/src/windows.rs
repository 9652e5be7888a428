//! The names of `linux/` on Windows. Only ordinary sockets are to be had here. The types for managing an interface have no
//! values, since none can be opened.

use std::fs::File;
use std::io;

use rmm_os::needs_linux;
use tokio::net::{TcpStream, UdpSocket};

use crate::AttachError;
use crate::address::Addresses;

const MANAGING: &str = "managing an interface's address";

enum Impossible {}

pub(crate) struct Interface {
    pub index: u32,
    pub mac: [u8; 6],
    impossible: Impossible,
}

impl Interface {
    pub async fn find(name: &str) -> Result<Self, AttachError> {
        Err(AttachError::io(name)(needs_linux(MANAGING)))
    }

    pub async fn describe_other_configuration(&self) -> io::Result<Option<String>> {
        match self.impossible {}
    }

    pub async fn take_over(&mut self) -> io::Result<()> {
        match self.impossible {}
    }

    pub async fn bring_up(&mut self) -> io::Result<()> {
        match self.impossible {}
    }

    pub async fn has_carrier(&self) -> Option<bool> {
        match self.impossible {}
    }

    pub async fn assign(&mut self, _addresses: Addresses) -> io::Result<()> {
        match self.impossible {}
    }

    pub async fn restore(&mut self) -> io::Result<()> {
        match self.impossible {}
    }
}

pub(crate) struct FrameSocket(Impossible);

impl FrameSocket {
    pub fn open(_name: &str, _index: u32) -> io::Result<Self> {
        Err(needs_linux(MANAGING))
    }

    pub async fn receive(&self) -> io::Result<Vec<u8>> {
        match self.0 {}
    }

    pub fn send(&self, _frame: &[u8]) -> io::Result<()> {
        match self.0 {}
    }
}

pub(crate) struct Tap(Impossible);

impl Tap {
    pub fn open(_name: &str) -> io::Result<Self> {
        Err(needs_linux("a TAP device"))
    }

    pub fn send(&self, _frame: &[u8]) -> io::Result<usize> {
        match self.0 {}
    }

    pub fn receive(&self, _frame: &mut [u8]) -> io::Result<usize> {
        match self.0 {}
    }

    pub async fn wait_for_frames(&self) -> io::Result<()> {
        match self.0 {}
    }
}

pub fn open_packet_socket(_index: u32, _ether_type: u16) -> io::Result<File> {
    Err(needs_linux("receiving raw frames"))
}

/// Windows does not tell.
pub fn unacknowledged_bytes(_stream: &std::net::TcpStream) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Windows does not tell, so there may be one.
pub(crate) fn has_backlog(_socket: &TcpStream) -> bool {
    true
}

/// Windows counts them only for the whole machine.
pub(crate) fn dropped_packets(_socket: &UdpSocket) -> Option<u32> {
    None
}

/// No pages are lent. The desktop editions of Windows send only two files at a time without a copy.
pub(crate) fn lending_depth() -> Option<u64> {
    None
}

/// Every run is one datagram.
pub(crate) mod runs {
    use std::net::SocketAddr;

    use super::*;

    pub fn enable(_socket: &UdpSocket) {}

    /// A datagram that is longer than `buf` is dropped.
    pub fn receive(socket: &UdpSocket, buf: &mut [u8]) -> io::Result<(usize, SocketAddr, usize)> {
        loop {
            match socket.try_recv_from(buf) {
                Err(error) if rmm_os::sockets::is_overlong_datagram(&error) => {}
                result => return result.map(|(length, from)| (length, from, length)),
            }
        }
    }

    pub fn send(_socket: &UdpSocket, _datagrams: &[u8], _segment_size: u16, _to: SocketAddr) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub(crate) mod sockets {
    use std::net::{Ipv4Addr, SocketAddrV4};
    use std::time::Duration;

    use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, TcpKeepalive, Type};

    use super::*;
    use crate::kernel::Scope;

    /// A TCP port can always be opened again at once. SO_REUSEADDR would let us take a port that another program listens
    /// on.
    pub fn new(domain: Domain, kind: Type, reuse: bool, device: Option<&str>) -> io::Result<Socket> {
        if device.is_some() {
            return Err(needs_linux(MANAGING));
        }
        let socket = Socket::new(domain, kind, None)?;
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(reuse && kind == Type::DGRAM)?;
        if domain == Domain::IPV6 {
            socket.set_only_v6(false)?;
        }
        Ok(socket)
    }

    pub fn keep_apart(socket: &std::net::UdpSocket, _may_join_groups: bool) -> io::Result<()> {
        rmm_os::sockets::ignore_unreachable_peers(socket)
    }

    /// No socket can be bound to a group, so the `unicast` one receives it.
    pub fn open_for_group(
        _scope: &Scope,
        unicast: &UdpSocket,
        group: SocketAddrV4,
        interface: Option<InterfaceIndexOrAddress>,
    ) -> io::Result<Option<Socket>> {
        if let Some(interface) = interface {
            SockRef::from(unicast).join_multicast_v4_n(group.ip(), &interface)?;
        }
        Ok(None)
    }

    /// It lasts as long as its socket, or its interface.
    pub struct Membership;

    pub fn join(unicast: &UdpSocket, group: Ipv4Addr, index: u32) -> io::Result<Membership> {
        let socket = SockRef::from(unicast);
        let interface = InterfaceIndexOrAddress::Index(index);
        // An interface with two addresses is joined twice, which Windows would refuse.
        let _ = socket.leave_multicast_v4_n(&group, &interface);
        socket.join_multicast_v4_n(&group, &interface)?;
        Ok(Membership)
    }

    pub fn grow_receive_buffer(socket: &UdpSocket, bytes: usize) -> io::Result<usize> {
        let socket = SockRef::from(socket);
        socket.set_recv_buffer_size(bytes)?;
        socket.recv_buffer_size()
    }

    /// Windows sends ten probes, and its early versions let no program change that. It gives up on unacknowledged data by
    /// itself.
    pub fn limit_silence(socket: &TcpStream) -> io::Result<()> {
        let probes = TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(6));
        SockRef::from(socket).set_tcp_keepalive(&probes)
    }

    /// A socket knows its peer even after a reset, but no longer sends.
    pub fn is_broken(socket: &TcpStream) -> bool {
        SockRef::from(socket).send(&[]).is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
    }

    pub const CAN_HOLD_BACK: bool = false;

    pub fn send(socket: &TcpStream, data: &[u8], _more: bool) -> io::Result<usize> {
        SockRef::from(socket).send(data)
    }

    pub fn send_file(_socket: &TcpStream, _file: &File, _offset: &mut u64, _count: usize) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
