//! The ways of sockets, for the code that does not go through `rmm_net`.

use std::io;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A connection to a socket that has a path.
pub type LocalStream = std::os::unix::net::UnixStream;

pub fn connect_local(path: &Path) -> io::Result<LocalStream> {
    LocalStream::connect(path)
}

pub async fn connect_local_async(path: &Path) -> io::Result<tokio::net::UnixStream> {
    tokio::net::UnixStream::connect(path).await
}

/// Keeps a peer's "port unreachable" from failing the socket's next receive. Linux tells only connected sockets.
pub fn ignore_unreachable_peers(_socket: &UdpSocket) -> io::Result<()> {
    Ok(())
}

/// Whether a receive has failed only since the datagram was longer than the buffer. Linux gives its start instead.
pub fn is_overlong_datagram(_error: &io::Error) -> bool {
    false
}

/// Waits until `stream` has room for more data or has failed, or else for `limit`.
pub fn wait_for_room(stream: &TcpStream, limit: Duration) -> io::Result<()> {
    let limit = Timespec::try_from(limit).map_err(io::Error::other)?;
    match poll(&mut [PollFd::new(stream, PollFlags::OUT)], Some(&limit)) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// The form of `to` that a UDP socket takes, whose own address `local` gives.
pub fn destination(to: SocketAddr, _local: impl FnOnce() -> io::Result<SocketAddr>) -> SocketAddr {
    to
}
