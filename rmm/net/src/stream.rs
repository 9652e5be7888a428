//! One TCP connection.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::net::SendFlags;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::{TcpSocket, TcpStream};

use crate::{Listener, queue};

/// How long a peer may take none of what we send, or send none of what it owes.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(120);
/// A peer that vanished without a word is reaped after two minutes.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)).with_retries(6);

pub struct Stream {
    socket: TcpStream,
    local: SocketAddr,
    peer: SocketAddr,
}

impl Stream {
    pub(crate) fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let options = SockRef::from(&socket);
        options.set_tcp_keepalive(&KEEPALIVE)?;
        // Telnet and FTP clients send their interrupts as urgent data.
        options.set_out_of_band_inline(true)?;
        let plain = |at: SocketAddr| SocketAddr::new(at.ip().to_canonical(), at.port());
        Ok(Self { local: plain(socket.local_addr()?), peer: plain(socket.peer_addr()?), socket })
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    /// Listens on another port of the address that the peer reached us at.
    pub fn listen_beside(&self, port: u16) -> io::Result<Listener> {
        Listener::bind(SocketAddr::new(self.local.ip(), port))
    }

    /// Connects to another port of the peer.
    pub async fn connect_back(&self, port: u16) -> io::Result<Self> {
        let socket = if self.local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.bind(SocketAddr::new(self.local.ip(), 0))?;
        Self::new(socket.connect(SocketAddr::new(self.peer.ip(), port)).await?)
    }

    /// Gives 0 at the end of the stream. Loses nothing if it is cancelled.
    pub async fn read(&self, buf: &mut [u8]) -> io::Result<usize> {
        tokio::task::coop::consume_budget().await;
        loop {
            self.socket.readable().await?;
            if let Some(count) = self.read_now(buf)? {
                return Ok(count);
            }
        }
    }

    /// Like [`Self::read`], but gives `None` instead of waiting.
    pub fn read_now(&self, buf: &mut [u8]) -> io::Result<Option<usize>> {
        match self.socket.try_read(buf) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            result => result.map(Some),
        }
    }

    pub async fn send(&self, data: &[u8]) -> io::Result<()> {
        self.send_with(data, SendFlags::NOSIGNAL).await
    }

    /// Sends `data` in one segment with whatever is sent next.
    pub async fn send_prefix(&self, data: &[u8]) -> io::Result<()> {
        self.send_with(data, SendFlags::NOSIGNAL | SendFlags::MORE).await
    }

    async fn send_with(&self, mut data: &[u8], flags: SendFlags) -> io::Result<()> {
        while !data.is_empty() {
            data = &data[self.when_writable(|| rustix::net::send(&self.socket, data, flags)).await?..];
        }
        Ok(())
    }

    /// Sends part of a file without copying it. The file's pages should be cached, or this waits
    /// for the disk. The peer gets the pages as they are when it reads them, not as they are now:
    /// see [`Self::buffer_limit`].
    pub async fn send_file(&self, file: &File, range: Range<u64>) -> io::Result<()> {
        let mut offset = range.start;
        while offset < range.end {
            let count = (range.end - offset) as usize;
            let send = || rustix::fs::sendfile(&self.socket, file, Some(&mut offset), count);
            if self.when_writable(send).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }

    async fn when_writable(&self, mut send: impl FnMut() -> rustix::io::Result<usize>) -> io::Result<usize> {
        loop {
            match self.socket.try_io(Interest::WRITABLE, || Ok(send()?)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let stalled = |_| io::Error::new(io::ErrorKind::TimedOut, "the peer stopped reading");
                    tokio::time::timeout(STALL_TIMEOUT, self.socket.writable()).await.map_err(stalled)??;
                }
                result => return result,
            }
        }
    }

    /// Once this many further bytes have been sent, the peer has its own copy of all earlier ones.
    pub fn buffer_limit(&self) -> u64 {
        *queue::BUFFER_LIMIT
    }

    /// Whether some of what we sent has not left our send buffer for good.
    pub fn has_backlog(&self) -> bool {
        queue::unacknowledged(self.socket.as_fd()).map_or(true, |count| count > 0)
    }

    /// Chooses whether dropping the stream resets it. The peer then sees an error in place of an
    /// orderly end, and what is unsent is discarded.
    pub fn reset_on_drop(&self, reset: bool) {
        // Only a socket that is already broken refuses this.
        let _ = SockRef::from(&self.socket).set_linger(reset.then_some(Duration::ZERO));
    }
}
