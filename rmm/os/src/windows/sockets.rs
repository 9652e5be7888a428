//! The ways of sockets, for the code that does not go through `rmm_net`.

use std::io;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::windows::io::AsRawSocket;
use std::path::Path;
use std::ptr;
use std::time::Duration;

use windows_sys::Win32::Networking::WinSock::{
    POLLWRNORM, SIO_UDP_CONNRESET, SIO_UDP_NETRESET, SOCKET, SOCKET_ERROR, WSAEMSGSIZE, WSAIoctl, WSAPOLLFD, WSAPoll,
};

/// None is ever made.
pub type LocalStream = TcpStream;

pub fn connect_local(_path: &Path) -> io::Result<LocalStream> {
    Err(crate::needs_linux("a Unix socket"))
}

pub async fn connect_local_async(path: &Path) -> io::Result<tokio::net::TcpStream> {
    tokio::net::TcpStream::from_std(connect_local(path)?)
}

/// Windows reports it as a reset, and so too a datagram whose time to live has run out.
pub fn ignore_unreachable_peers(socket: &UdpSocket) -> io::Result<()> {
    // An old system lacks this one, and then does not report that error either.
    let _ = switch_off(socket, SIO_UDP_NETRESET);
    switch_off(socket, SIO_UDP_CONNRESET)
}

fn switch_off(socket: &UdpSocket, code: u32) -> io::Result<()> {
    let off = 0u32;
    // SAFETY: the request reads one number of the stated size, and has ended when the call returns.
    check(unsafe {
        WSAIoctl(
            socket.as_raw_socket() as SOCKET,
            code,
            (&raw const off).cast(),
            size_of_val(&off) as u32,
            ptr::null_mut(),
            0,
            &mut 0,
            ptr::null_mut(),
            None,
        )
    })
}

/// An IPv6 socket takes an IPv4 address only in its mapped form.
pub fn destination(to: SocketAddr, local: impl FnOnce() -> io::Result<SocketAddr>) -> SocketAddr {
    match to {
        SocketAddr::V4(to) if local().is_ok_and(|local| local.is_ipv6()) => {
            (to.ip().to_ipv6_mapped(), to.port()).into()
        }
        _ => to,
    }
}

pub fn is_overlong_datagram(error: &io::Error) -> bool {
    error.raw_os_error() == Some(WSAEMSGSIZE)
}

pub fn wait_for_room(stream: &TcpStream, limit: Duration) -> io::Result<()> {
    let mut wanted = WSAPOLLFD { fd: stream.as_raw_socket() as SOCKET, events: POLLWRNORM, revents: 0 };
    // SAFETY: the list has the one entry that is stated.
    check(unsafe { WSAPoll(&raw mut wanted, 1, limit.as_millis().try_into().unwrap_or(i32::MAX)) })
}

fn check(result: i32) -> io::Result<()> {
    if result == SOCKET_ERROR { Err(io::Error::last_os_error()) } else { Ok(()) }
}
