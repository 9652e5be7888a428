//! One TCP connection, on either stack.

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rmm_journal::Host;
use rmm_wire::STALL_TIMEOUT;
use tokio::time::{Instant, sleep};

use crate::network::{CountedConnection, Stack};
use crate::{Listener, Network, Pace, Shaper, kernel, tap};

pub(crate) enum Socket {
    Kernel(kernel::Connection),
    Tap(tap::Connection),
}

pub struct Stream {
    socket: Socket,
    local: SocketAddr,
    peer: SocketAddr,
    counted: CountedConnection,
    pub(crate) host: Host,
    pace: Pace,
    /// Whether the shaper has dropped the connection.
    is_cut: AtomicBool,
}

/// Waits for room to send, but not for ever.
pub(crate) async fn unless_stalled<T>(room: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let stalled = |_| io::Error::new(io::ErrorKind::TimedOut, "the peer stopped reading");
    tokio::time::timeout(STALL_TIMEOUT, room).await.map_err(stalled)?
}

impl Socket {
    fn ends(&self) -> io::Result<[SocketAddr; 2]> {
        match self {
            Self::Kernel(socket) => socket.ends(),
            Self::Tap(socket) => socket.ends(),
        }
    }

    pub async fn connect(network: &Network, from: IpAddr, to: SocketAddr) -> io::Result<Self> {
        Ok(match network.stack() {
            Stack::Kernel(scope) => Self::Kernel(scope.connect(from, to).await?),
            Stack::Tap(stack) => Self::Tap(tap::Connection::connect(stack, to).await?),
        })
    }
}

impl Stream {
    pub(crate) fn new(network: &Network, socket: Socket, host: Host, shaper: Arc<Shaper>) -> io::Result<Self> {
        let [mut local, mut peer] = socket.ends()?;
        // This keeps the zone of a link-local IPv6 address.
        local.set_ip(local.ip().to_canonical());
        peer.set_ip(peer.ip().to_canonical());
        let counted = network.count_connection();
        let pace = Pace::new(shaper);
        let is_cut = AtomicBool::new(false);
        Ok(Self { socket, local, peer, counted, host, pace, is_cut })
    }

    /// The session that this connection belongs to.
    pub fn host(&self) -> &Host {
        &self.host
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    /// Whether the connection has been reset or has timed out. A read cannot tell, once the peer has
    /// closed its own half.
    pub fn is_gone(&self) -> bool {
        self.socket.ends().is_err()
    }

    /// Listens on another port of the address that the peer reached us at.
    pub fn listen_beside(&self, port: u16) -> io::Result<Listener> {
        let mut listener = Listener::open(&self.counted.0, Some(self.local), port)?;
        listener.host = self.host.clone();
        listener.shaper = self.pace.shaper.clone();
        Ok(listener)
    }

    /// Connects to another port of the peer.
    pub async fn connect_back(&self, port: u16) -> io::Result<Self> {
        let network = &self.counted.0;
        let to = SocketAddr::new(self.peer.ip(), port);
        let socket = Socket::connect(network, self.local.ip(), to).await?;
        Self::new(network, socket, self.host.clone(), self.pace.shaper.clone())
    }

    /// Waits for data, and gives 0 at the end of the stream. Loses nothing if it is cancelled.
    pub async fn read(&self, buf: &mut [u8]) -> io::Result<usize> {
        tokio::task::coop::consume_budget().await;
        self.pace.ready_to_receive().await;
        let count = match &self.socket {
            Socket::Kernel(socket) => socket.read(buf).await?,
            Socket::Tap(socket) => socket.read(buf).await?,
        };
        self.note_received(count);
        Ok(count)
    }

    fn note_received(&self, count: usize) {
        self.host.count_received(count as u64);
        self.pace.received(count as u64);
    }

    /// What has come by now, even if the runtime has not heard of it yet. Our own stack receives
    /// only through the runtime, and always gives `None`.
    pub fn read_now(&self, buf: &mut [u8]) -> io::Result<Option<usize>> {
        match &self.socket {
            Socket::Kernel(socket) if !self.pace.is_active() => {
                let count = socket.read_now(buf)?;
                if let Some(count) = count {
                    self.note_received(count);
                }
                Ok(count)
            }
            _ => Ok(None),
        }
    }

    pub async fn send(&self, data: &[u8]) -> io::Result<()> {
        self.send_with(data, false).await
    }

    /// Sends `data` in one segment with whatever is sent next.
    pub async fn send_prefix(&self, data: &[u8]) -> io::Result<()> {
        self.send_with(data, true).await
    }

    async fn send_with(&self, data: &[u8], more: bool) -> io::Result<()> {
        self.shaped(0..data.len() as u64, |part| self.write(&data[part.start as usize..part.end as usize], more)).await
    }

    /// Has `send` send `range`, in the parts and at the pace that the shaper allows.
    async fn shaped<F>(&self, mut range: Range<u64>, send: impl Fn(Range<u64>) -> F) -> io::Result<()>
    where
        F: Future<Output = io::Result<()>>,
    {
        while !range.is_empty() && !self.is_cut.load(Relaxed) {
            let (bytes, is_last) = self.pace.admit(range.end - range.start).await;
            send(range.start..range.start + bytes).await?;
            self.host.count_sent(bytes);
            range.start += bytes;
            if is_last {
                self.cut().await;
            }
        }
        if self.is_cut.load(Relaxed) { Err(io::ErrorKind::ConnectionReset.into()) } else { Ok(()) }
    }

    /// Marks the connection as dropped by a fault. A reset discards what is unsent, so the peer first gets a moment
    /// to take all that it should.
    async fn cut(&self) {
        self.host.note("the connection is dropped by a fault");
        self.is_cut.store(true, Relaxed);
        self.reset_on_drop(true);
        let deadline = Instant::now() + Duration::from_secs(1);
        while self.has_backlog() && Instant::now() < deadline {
            sleep(Duration::from_millis(2)).await;
        }
    }

    async fn write(&self, mut data: &[u8], more: bool) -> io::Result<()> {
        while !data.is_empty() {
            let count = match &self.socket {
                Socket::Kernel(socket) => socket.send_some(data, more).await?,
                Socket::Tap(socket) => unless_stalled(socket.send_some(data)).await?,
            };
            data = &data[count..];
        }
        Ok(())
    }

    /// How many further bytes must be sent before the peer has its own copy of all earlier ones. It is `None` where
    /// [`Self::send_file`] does not work.
    pub fn lending_depth(&self) -> Option<u64> {
        matches!(self.socket, Socket::Kernel(_)).then(kernel::buffer_limit)
    }

    /// Sends part of a file without copying it. The file's pages should be cached, or this waits
    /// for the disk. The peer gets the pages as they are when it reads them, not as they are now.
    pub async fn send_file(&self, file: &File, range: Range<u64>) -> io::Result<()> {
        match &self.socket {
            Socket::Kernel(socket) => self.shaped(range, |part| socket.send_file(file, part)).await,
            Socket::Tap(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Whether pages that [`Self::send_file`] took may still be in our send buffer.
    pub fn has_backlog(&self) -> bool {
        matches!(&self.socket, Socket::Kernel(socket) if socket.has_backlog())
    }

    /// Chooses whether dropping the stream resets it. The peer then sees an error in place of an
    /// orderly end, and what is unsent is discarded.
    pub fn reset_on_drop(&self, reset: bool) {
        let reset = reset || self.is_cut.load(Relaxed);
        match &self.socket {
            Socket::Kernel(socket) => socket.reset_on_drop(reset),
            Socket::Tap(socket) => socket.reset_on_drop(reset),
        }
    }
}
