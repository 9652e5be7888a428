//! A UDP port, on either stack.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use crate::network::Stack;
use crate::{Admission, ERROR_PAUSE, Network, kernel, tap};

/// The receive buffer for a stream, which holds a quarter of a second at 1 Gbit/s.
pub const STREAM_BUFFER: usize = 32 << 20;
/// The longest UDP payload over IPv4.
pub const MAX_DATAGRAM: usize = 65_507;
/// The longest UDP payload that fits one Ethernet frame.
const MAX_UNFRAGMENTED: usize = 1472;

enum Socket {
    Kernel(kernel::UdpPort),
    Tap(tap::UdpPort),
}

/// The length and origin of a received datagram, or of a run of datagrams.
pub struct Received {
    pub length: usize,
    pub from: SocketAddr,
    pub is_multicast: bool,
}

impl Received {
    /// Splits a run (several datagrams received at once) in `buf` into datagrams of `datagram_length` bytes. The last
    /// may be shorter. An empty run is one empty datagram.
    pub fn datagrams<'a>(&self, buf: &'a [u8], datagram_length: usize) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let run = &buf[..self.length];
        let datagram_length = datagram_length.max(1);
        let count = run.len().div_ceil(datagram_length).max(1);
        (0..count).map(move |index| &run[index * datagram_length..run.len().min((index + 1) * datagram_length)])
    }
}

/// An open UDP port.
pub struct Datagrams(Socket);

impl Datagrams {
    /// Opens `port`. On the TAP stack, each direction gets a buffer of `buffer_size` bytes.
    pub(crate) fn open(network: &Network, port: u16, group: Option<Ipv4Addr>, buffer_size: usize) -> io::Result<Self> {
        Ok(Self(match network.stack() {
            Stack::Kernel(scope) => Socket::Kernel(scope.udp(port, group)?),
            Stack::Tap(stack) => Socket::Tap(tap::UdpPort::open(stack, port, group, buffer_size)?),
        }))
    }

    pub fn port(&self) -> u16 {
        match &self.0 {
            Socket::Kernel(socket) => socket.port,
            Socket::Tap(socket) => socket.port,
        }
    }

    /// The longest datagram that can be sent. The TAP stack does not fragment.
    pub fn max_length(&self) -> usize {
        match &self.0 {
            Socket::Kernel(_) => MAX_DATAGRAM,
            Socket::Tap(_) => MAX_UNFRAGMENTED,
        }
    }

    /// Asks for a receive buffer of `bytes`. Returns the size that the kernel granted, if that is smaller.
    #[doc(hidden)]
    pub fn grow_receive_buffer(&self, bytes: usize) -> io::Result<Option<usize>> {
        match &self.0 {
            Socket::Kernel(socket) => {
                let granted = socket.grow_receive_buffer(bytes)?;
                Ok((granted < bytes).then_some(granted))
            }
            Socket::Tap(_) => Ok(None),
        }
    }

    pub fn has_multicast(&self) -> bool {
        match &self.0 {
            Socket::Kernel(socket) => socket.has_multicast,
            Socket::Tap(_) => true,
        }
    }

    /// The local addresses of the interfaces on which the port has joined its multicast group. Empty unless the port is
    /// bound to every address.
    pub fn group_addresses(&self) -> Vec<Ipv4Addr> {
        match &self.0 {
            Socket::Kernel(socket) => socket.group_addresses(),
            Socket::Tap(_) => Vec::new(),
        }
    }

    /// Waits for a datagram. Loses nothing if it is cancelled.
    pub async fn receive(&self, buf: &mut [u8]) -> io::Result<Received> {
        Ok(self.receive_run(buf).await?.0)
    }

    /// How often the kernel has dropped a datagram or a run of them, mostly because the receive buffer was full. Always
    /// 0 on the TAP stack.
    pub fn overflows(&self) -> u64 {
        if let Socket::Kernel(socket) = &self.0 { socket.overflows() } else { 0 }
    }

    /// Lets the kernel deliver several datagrams at once, as a run (UDP GRO). Only the `_run` methods then report the
    /// boundaries between datagrams.
    #[doc(hidden)]
    pub fn enable_runs(&self) {
        if let Socket::Kernel(socket) = &self.0 {
            socket.enable_runs();
        }
    }

    /// Receives a run: datagrams of one sender, back to back in `buf`. Also returns the length of every datagram but
    /// the last.
    pub async fn receive_run(&self, buf: &mut [u8]) -> io::Result<(Received, usize)> {
        tokio::task::coop::consume_budget().await;
        match &self.0 {
            Socket::Kernel(socket) => socket.receive(buf).await,
            Socket::Tap(socket) => {
                let received = socket.receive(buf).await?;
                let datagram_length = received.length;
                Ok((received, datagram_length))
            }
        }
    }

    /// Receives the next datagram from a host that `admission` allows. Errors are logged under the name `service`.
    pub async fn receive_admitted(&self, service: &str, admission: &Admission, buf: &mut [u8]) -> Received {
        self.receive_admitted_run(service, admission, buf).await.0
    }

    /// Like [`Self::receive_admitted`], but for a run as [`Self::receive_run`] gives it.
    pub async fn receive_admitted_run(
        &self,
        service: &str,
        admission: &Admission,
        buf: &mut [u8],
    ) -> (Received, usize) {
        loop {
            match self.receive_run(buf).await {
                Ok(run) if admission.allows(run.0.from.ip()) => return run,
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!("{service}: cannot receive: {error}");
                    tokio::time::sleep(ERROR_PAUSE).await;
                }
            }
        }
    }

    /// Sends without waiting. If the send buffer is full, the datagram is dropped.
    pub fn send(&self, data: &[u8], to: SocketAddr) {
        if let Err(error) = self.try_send(data, to) {
            tracing::debug!("a datagram to {to} was not sent: {error}");
        }
    }

    /// Sends, and blocks the thread for up to a second until there is room.
    pub fn send_blocking(&self, data: &[u8], to: SocketAddr) -> io::Result<()> {
        retry_for_a_second(|| self.try_send(data, to))
    }

    /// Blocks the thread for up to a second, until closing the port would lose nothing that was sent.
    pub fn flush_blocking(&self) -> io::Result<()> {
        retry_for_a_second(|| match &self.0 {
            Socket::Tap(socket) if socket.has_unsent() => Err(io::ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        })
    }

    /// Sends `datagrams` in one call, all or none. Every datagram but the last is `datagram_length` bytes long. Not
    /// every stack and network supports this. Never waits.
    pub fn try_send_run(&self, datagrams: &[u8], datagram_length: usize, to: SocketAddr) -> io::Result<()> {
        match &self.0 {
            Socket::Kernel(socket) => socket.send_run(datagrams, datagram_length, to),
            Socket::Tap(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Sends without waiting, and fails if there is no room.
    pub fn try_send(&self, data: &[u8], to: SocketAddr) -> io::Result<()> {
        match &self.0 {
            Socket::Kernel(socket) => socket.send(data, to),
            Socket::Tap(socket) => socket.send(data, to),
        }
    }
}

fn retry_for_a_second(attempt: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let mut blocked_since = None;
    loop {
        let result = attempt();
        let must_wait = result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        if !must_wait || blocked_since.get_or_insert_with(Instant::now).elapsed() > Duration::from_secs(1) {
            return result;
        }
        std::thread::sleep(Duration::from_micros(200));
    }
}
