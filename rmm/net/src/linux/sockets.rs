//! The options and calls of ordinary sockets that differ from one system to the next.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use rmm_wire::STALL_TIMEOUT;
use rustix::net::{SendFlags, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpStream, UdpSocket};

use crate::kernel::Scope;

/// Makes a socket that never waits. With `reuse`, a TCP port can be opened again at once, and a UDP port is shared.
pub fn new(domain: Domain, kind: Type, reuse: bool, device: Option<&str>) -> io::Result<Socket> {
    let socket = Socket::new(domain, kind.nonblocking(), None)?;
    socket.set_reuse_address(reuse)?;
    if let Some(name) = device {
        socket.bind_device(Some(name.as_bytes()))?;
    }
    Ok(socket)
}

/// Keeps a bound UDP socket from receiving what is not meant for it.
pub fn keep_apart(socket: &std::net::UdpSocket, may_join_groups: bool) -> io::Result<()> {
    if may_join_groups { SockRef::from(socket).set_multicast_all_v4(false) } else { Ok(()) }
}

/// Opens a socket that receives `group`, beside the `unicast` one. That it is another socket is how we know what came
/// by multicast. With no `interface`, it receives wherever [`join`] has been called.
pub fn open_for_group(
    scope: &Scope,
    _unicast: &UdpSocket,
    group: SocketAddrV4,
    interface: Option<InterfaceIndexOrAddress>,
) -> io::Result<Option<Socket>> {
    let socket = scope.bind(Type::DGRAM, group.into(), true)?;
    // With IP_MULTICAST_ALL on, the socket receives the group wherever another socket has joined it.
    socket.set_multicast_all_v4(interface.is_none())?;
    if let Some(interface) = interface {
        socket.join_multicast_v4_n(group.ip(), &interface)?;
    }
    Ok(Some(socket))
}

/// A membership of a group on one interface, which ends when it is dropped. Each has a socket of its own, since the
/// kernel lets one socket hold only twenty.
pub struct Membership {
    _socket: Socket,
}

/// Joins `group` on the interface `index`, for the port of the `unicast` socket.
pub fn join(_unicast: &UdpSocket, group: Ipv4Addr, index: u32) -> io::Result<Membership> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))?;
    Ok(Membership { _socket: socket })
}

/// Asks for a receive buffer of `bytes`, and returns the size that was granted.
pub fn grow_receive_buffer(socket: &UdpSocket, bytes: usize) -> io::Result<usize> {
    // Only CAP_NET_ADMIN may pass net.core.rmem_max.
    if sockopt::set_socket_recv_buffer_size_force(socket, bytes).is_err() {
        sockopt::set_socket_recv_buffer_size(socket, bytes)?;
    }
    // The kernel doubles the figure, for its own bookkeeping.
    Ok(sockopt::socket_recv_buffer_size(socket)? / 2)
}

/// Closes the connection two minutes after its peer has silently gone.
pub fn limit_silence(socket: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(socket);
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));
    socket.set_tcp_keepalive(&probes.with_retries(6))?;
    // No keep-alive is sent while data are unacknowledged.
    socket.set_tcp_user_timeout(Some(STALL_TIMEOUT))
}

/// Whether the connection has been reset or has timed out.
pub fn is_broken(socket: &TcpStream) -> bool {
    socket.peer_addr().is_err()
}

/// Whether [`send`] heeds `more`.
pub const CAN_HOLD_BACK: bool = true;

/// Sends without waiting. If `more` follows, the data are held back for it.
pub fn send(socket: &TcpStream, data: &[u8], more: bool) -> io::Result<usize> {
    let flags = if more { SendFlags::NOSIGNAL | SendFlags::MORE } else { SendFlags::NOSIGNAL };
    Ok(rustix::net::send(socket, data, flags)?)
}

pub fn send_file(socket: &TcpStream, file: &File, offset: &mut u64, count: usize) -> io::Result<usize> {
    rmm_os::direct::send_file(socket, file, offset, count)
}
