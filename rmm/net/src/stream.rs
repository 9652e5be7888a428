//! One TCP connection, on either stack.

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rmm_journal::Host;
use rmm_wire::STALL_TIMEOUT;
use tokio::time::{Instant, sleep};

use crate::network::{CountedConnection, Stack};
use crate::pieces::ReplySplitter;
use crate::{ConnectionShaper, Listener, Network, Shaper, kernel, tap};

pub(crate) enum Socket {
    Kernel(kernel::Connection),
    Tap(tap::Connection),
}

/// A TCP connection, whose traffic is counted in the journal and passes through the shaper.
pub struct Stream {
    socket: Socket,
    local: SocketAddr,
    peer: SocketAddr,
    counted_connection: CountedConnection,
    pub(crate) host: Host,
    shaper: ConnectionShaper,
    /// Whether the shaper has dropped the connection.
    is_dropped: AtomicBool,
    bytes_offered: AtomicU64,
    splitter: ReplySplitter,
    /// Whether the connection ends with an orderly close, whatever has happened to it.
    never_resets: AtomicBool,
}

/// Waits for `room` in the send buffer, and fails after `STALL_TIMEOUT`.
pub(crate) async fn unless_stalled<T>(room: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let stalled = |_| io::Error::new(io::ErrorKind::TimedOut, "the peer stopped reading");
    tokio::time::timeout(STALL_TIMEOUT, room).await.map_err(stalled)?
}

impl Socket {
    fn endpoints(&self) -> io::Result<[SocketAddr; 2]> {
        match self {
            Self::Kernel(socket) => socket.endpoints(),
            Self::Tap(socket) => socket.endpoints(),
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
        let [mut local, mut peer] = socket.endpoints()?;
        // This keeps the zone of a link-local IPv6 address.
        local.set_ip(local.ip().to_canonical());
        peer.set_ip(peer.ip().to_canonical());
        let counted_connection = network.count_connection();
        let shaper = ConnectionShaper::new(shaper);
        let is_dropped = AtomicBool::new(false);
        Ok(Self {
            socket,
            local,
            peer,
            counted_connection,
            host,
            shaper,
            is_dropped,
            bytes_offered: AtomicU64::new(0),
            splitter: ReplySplitter::default(),
            never_resets: AtomicBool::new(false),
        })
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
        match &self.socket {
            Socket::Kernel(socket) => socket.is_broken(),
            Socket::Tap(socket) => socket.endpoints().is_err(),
        }
    }

    /// Listens on another port of the address that the peer reached us at.
    pub fn listen_beside(&self, port: u16) -> io::Result<Listener> {
        let mut listener = Listener::open(&self.counted_connection.0, Some(self.local), port)?;
        listener.host = self.host.clone();
        listener.shaper = self.shaper.shared.clone();
        Ok(listener)
    }

    /// Connects to another port of the peer.
    pub async fn connect_back(&self, port: u16) -> io::Result<Self> {
        let network = &self.counted_connection.0;
        let to = SocketAddr::new(self.peer.ip(), port);
        let socket = Socket::connect(network, self.local.ip(), to).await?;
        Self::new(network, socket, self.host.clone(), self.shaper.shared.clone())
    }

    /// Waits for data, and gives 0 at the end of the stream. Loses nothing if it is cancelled.
    pub async fn read(&self, buf: &mut [u8]) -> io::Result<usize> {
        tokio::task::coop::consume_budget().await;
        self.shaper.ready_to_receive().await;
        let count = match &self.socket {
            Socket::Kernel(socket) => socket.read(buf).await?,
            Socket::Tap(socket) => socket.read(buf).await?,
        };
        self.note_received(count);
        Ok(count)
    }

    fn note_received(&self, count: usize) {
        self.host.count_received(count as u64);
        self.shaper.received(count as u64);
    }

    /// Reads the data that have arrived, without waiting, even if the runtime has not seen them yet. The TAP stack
    /// receives only through the runtime, and always gives `None`.
    pub fn read_now(&self, buf: &mut [u8]) -> io::Result<Option<usize>> {
        match &self.socket {
            Socket::Kernel(socket) if !self.shaper.is_active() => {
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
        self.send_with(data, false, || {}).await
    }

    /// Like [`Self::send`], and calls `before_end` just before the last bytes go out. No fault of the link can hold
    /// them back any more, not even one that `before_end` switches on.
    #[doc(hidden)]
    pub async fn send_announced(&self, data: &[u8], before_end: impl Fn()) -> io::Result<()> {
        self.send_with(data, false, before_end).await
    }

    /// Says that a reply begins with the next bytes that are sent, so that a fault can cut it into pieces.
    #[doc(hidden)]
    pub fn begin_reply(&self) {
        self.splitter.begin_reply(self.shaper.shared.piece_size());
    }

    /// Makes the connection end with an orderly close, even if a fault drops it or a reset is asked for.
    #[doc(hidden)]
    pub fn never_reset(&self) {
        self.never_resets.store(true, Relaxed);
    }

    /// Whether any fault of the link is switched on.
    #[doc(hidden)]
    pub fn is_shaped(&self) -> bool {
        self.shaper.is_active()
    }

    /// The most bytes that the peer can have received: those sent, and those of a write that was cut short.
    #[doc(hidden)]
    pub fn bytes_offered(&self) -> u64 {
        self.bytes_offered.load(Relaxed)
    }

    /// Whether [`Self::send_prefix`] saves a segment. If not, it is faster to copy the prefix and the rest together.
    #[doc(hidden)]
    pub fn can_hold_back(&self) -> bool {
        crate::system::sockets::CAN_HOLD_BACK
    }

    /// Sends `data` in one segment with whatever is sent next, where the system can hold it back.
    pub async fn send_prefix(&self, data: &[u8]) -> io::Result<()> {
        self.send_with(data, !self.splitter.is_splitting(), || {}).await
    }

    async fn send_with(&self, data: &[u8], more_follows: bool, before_end: impl Fn()) -> io::Result<()> {
        self.send_shaped(0..data.len() as u64, before_end, |part| {
            self.write(&data[part.start as usize..part.end as usize], more_follows)
        })
        .await
    }

    /// Sends `range` by calling `send`, in the parts and at the rate that the shaper allows.
    async fn send_shaped<F>(
        &self,
        mut range: Range<u64>,
        before_end: impl Fn(),
        send: impl Fn(Range<u64>) -> F,
    ) -> io::Result<()>
    where
        F: Future<Output = io::Result<()>>,
    {
        while !range.is_empty() && !self.is_dropped.load(Relaxed) {
            let wanted = self.splitter.next_piece(range.end - range.start).await;
            let (bytes, drops_connection) = self.shaper.admit(wanted).await;
            if range.start + bytes == range.end {
                before_end();
            }
            self.bytes_offered.fetch_add(bytes, Relaxed);
            send(range.start..range.start + bytes).await?;
            self.host.count_sent(bytes);
            range.start += bytes;
            if drops_connection {
                self.drop_by_fault().await;
            }
        }
        if self.is_dropped.load(Relaxed) { Err(io::ErrorKind::ConnectionReset.into()) } else { Ok(()) }
    }

    /// Marks the connection as dropped by a fault. A reset discards what is unsent, so the peer first gets up to a
    /// second to receive the bytes before the drop.
    async fn drop_by_fault(&self) {
        self.host.note("the connection is dropped by a fault");
        self.is_dropped.store(true, Relaxed);
        self.reset_on_drop(true);
        let deadline = Instant::now() + Duration::from_secs(1);
        while self.has_backlog() && Instant::now() < deadline {
            sleep(Duration::from_millis(2)).await;
        }
    }

    async fn write(&self, mut data: &[u8], more_follows: bool) -> io::Result<()> {
        while !data.is_empty() {
            let count = match &self.socket {
                Socket::Kernel(socket) => socket.send_some(data, more_follows).await?,
                Socket::Tap(socket) => unless_stalled(socket.send_some(data)).await?,
            };
            data = &data[count..];
        }
        Ok(())
    }

    /// How many further bytes must be sent before the peer has its own copy of all earlier bytes. `None` where
    /// [`Self::send_file`] does not work.
    pub fn lending_depth(&self) -> Option<u64> {
        if matches!(self.socket, Socket::Kernel(_)) { crate::system::lending_depth() } else { None }
    }

    /// Sends part of a file without copying it. The file's pages should be cached, or this waits
    /// for the disk. The peer gets the pages as they are when it reads them, not as they are now.
    pub async fn send_file(&self, file: &File, range: Range<u64>) -> io::Result<()> {
        self.send_file_announced(file, range, || {}).await
    }

    /// Like [`Self::send_file`], and calls `before_end` as [`Self::send_announced`] does.
    #[doc(hidden)]
    pub async fn send_file_announced(&self, file: &File, range: Range<u64>, before_end: impl Fn()) -> io::Result<()> {
        match &self.socket {
            Socket::Kernel(socket) => self.send_shaped(range, before_end, |part| socket.send_file(file, part)).await,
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
        let reset = (reset || self.is_dropped.load(Relaxed)) && !self.never_resets.load(Relaxed);
        match &self.socket {
            Socket::Kernel(socket) => socket.reset_on_drop(reset),
            Socket::Tap(socket) => socket.reset_on_drop(reset),
        }
    }
}
