//! Sockets of the TAP stack.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use rmm_wire::STALL_TIMEOUT;
use smoltcp::iface::{Interface, SocketHandle};
use smoltcp::socket::{tcp, udp};
use smoltcp::wire::{HardwareAddress, IpAddress, IpEndpoint};

use super::{Backlog, KEEPALIVE, Stack, State, new_tcp_socket};
use crate::Received;
use crate::address::Arp;

/// A datagram that has waited this long for its peer to answer ARP is dropped.
const UDP_TIMEOUT: std::time::Duration = std::time::Duration::from_millis(500);
/// When a datagram has waited this long, we send an ARP request ourselves.
const ARP_DELAY: std::time::Duration = std::time::Duration::from_millis(20);

fn to_endpoint(address: SocketAddr) -> io::Result<IpEndpoint> {
    let SocketAddr::V4(address) = address else { return Err(ErrorKind::Unsupported.into()) };
    Ok((*address.ip(), address.port()).into())
}

fn to_socket_address(IpEndpoint { addr: IpAddress::Ipv4(ip), port }: IpEndpoint) -> SocketAddr {
    SocketAddrV4::new(ip, port).into()
}

/// A random port of the dynamic range.
fn random_port() -> u16 {
    crate::random() as u16 | 0xC000
}

/// A listening TCP port.
pub(crate) struct TcpPort {
    stack: Arc<Stack>,
    pub number: u16,
}

impl TcpPort {
    pub fn open(stack: &Arc<Stack>, requested_port: u16) -> io::Result<Self> {
        let mut state = stack.state.lock();
        let mut candidates = (0..100).map(|_| if requested_port == 0 { random_port() } else { requested_port });
        let number = candidates.find(|port| !state.ports.contains_key(port)).ok_or(ErrorKind::AddrInUse)?;
        state.ports.insert(number, Backlog::default());
        Ok(Self { stack: stack.clone(), number })
    }

    pub async fn accept(&self) -> io::Result<Connection> {
        let handle = poll_fn(|context| {
            let State { ports, sockets, .. } = &mut *self.stack.state.lock();
            let backlog = ports.entry(self.number).or_default();
            backlog.accept_waker = Some(context.waker().clone());
            let ready =
                backlog.waiting.iter().position(|&(handle, _)| sockets.get::<tcp::Socket<'_>>(handle).may_send());
            match ready {
                Some(at) => Poll::Ready(backlog.waiting.remove(at).0),
                None => Poll::Pending,
            }
        });
        Ok(Connection::new(&self.stack, handle.await))
    }
}

impl Drop for TcpPort {
    fn drop(&mut self) {
        let mut state = self.stack.state.lock();
        for (handle, _) in state.ports.remove(&self.number).unwrap_or_default().waiting {
            state.release(handle, true, self.stack.now());
        }
        self.stack.wake_task.notify_one();
    }
}

pub(crate) struct Connection {
    stack: Arc<Stack>,
    handle: SocketHandle,
    resets_on_drop: AtomicBool,
}

impl Connection {
    fn new(stack: &Arc<Stack>, handle: SocketHandle) -> Self {
        let mut state = stack.state.lock();
        state.socket(handle).set_keep_alive(Some(KEEPALIVE.into()));
        state.socket(handle).set_timeout(Some(STALL_TIMEOUT.into()));
        Self { stack: stack.clone(), handle, resets_on_drop: AtomicBool::new(false) }
    }

    pub async fn connect(stack: &Arc<Stack>, to: SocketAddr) -> io::Result<Self> {
        let handle = {
            let mut socket = new_tcp_socket();
            let mut state = stack.state.lock();
            socket.connect(state.interface.context(), to_endpoint(to)?, random_port()).map_err(io::Error::other)?;
            state.sockets.add(socket)
        };
        let connection = Self::new(stack, handle);
        stack.wake_task.notify_one();
        connection
            .wait_for(tcp::Socket::register_send_waker, |socket| match socket.state() {
                tcp::State::SynSent | tcp::State::SynReceived => None,
                tcp::State::Closed => Some(Err(ErrorKind::ConnectionRefused.into())),
                _ => Some(Ok(())),
            })
            .await?;
        Ok(connection)
    }

    /// Waits until `attempt` gives a result.
    async fn wait_for<T>(
        &self,
        register: fn(&mut tcp::Socket<'static>, &Waker),
        mut attempt: impl FnMut(&mut tcp::Socket<'static>) -> Option<io::Result<T>>,
    ) -> io::Result<T> {
        let result = poll_fn(|context| {
            let mut state = self.stack.state.lock();
            let socket = state.socket(self.handle);
            if let Some(result) = attempt(socket) {
                return Poll::Ready(result);
            }
            register(socket, context.waker());
            Poll::Pending
        })
        .await;
        self.stack.wake_task.notify_one();
        result
    }

    pub fn endpoints(&self) -> io::Result<[SocketAddr; 2]> {
        let mut state = self.stack.state.lock();
        let socket = state.socket(self.handle);
        let local = socket.local_endpoint().ok_or(ErrorKind::NotConnected)?;
        let remote = socket.remote_endpoint().ok_or(ErrorKind::NotConnected)?;
        Ok([to_socket_address(local), to_socket_address(remote)])
    }

    pub async fn read(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.wait_for(tcp::Socket::register_recv_waker, |socket| match socket.recv_slice(buf) {
            Ok(0) => None,
            Ok(count) => Some(Ok(count)),
            Err(tcp::RecvError::Finished) => Some(Ok(0)),
            Err(tcp::RecvError::InvalidState) => Some(Err(ErrorKind::ConnectionReset.into())),
        })
        .await
    }

    pub async fn send_some(&self, data: &[u8]) -> io::Result<usize> {
        self.wait_for(tcp::Socket::register_send_waker, |socket| match socket.send_slice(data) {
            Ok(0) => None,
            result => Some(result.map_err(|_| ErrorKind::ConnectionReset.into())),
        })
        .await
    }

    pub fn reset_on_drop(&self, reset: bool) {
        self.resets_on_drop.store(reset, Ordering::Relaxed);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.stack.state.lock().release(self.handle, *self.resets_on_drop.get_mut(), self.stack.now());
        self.stack.wake_task.notify_one();
    }
}

pub(crate) struct UdpPort {
    pub port: u16,
    stack: Arc<Stack>,
    handle: SocketHandle,
    queue_state: parking_lot::Mutex<SendQueueState>,
}

struct SendQueueState {
    /// When a datagram was last seen to leave.
    last_progress: smoltcp::time::Instant,
    /// The bytes that were queued after the last send.
    queued_bytes: usize,
    /// Whether we have sent an ARP request since a datagram last left.
    has_sent_arp: bool,
}

impl UdpPort {
    /// Opens `port`, with a buffer of `buffer_size` bytes in each direction.
    pub fn open(stack: &Arc<Stack>, port: u16, group: Option<Ipv4Addr>, buffer_size: usize) -> io::Result<Self> {
        let buffer =
            || udp::PacketBuffer::new(vec![udp::PacketMetadata::EMPTY; buffer_size / 512], vec![0; buffer_size]);
        let port = if port == 0 { random_port() } else { port };
        let mut socket = udp::Socket::new(buffer(), buffer());
        let mut state = stack.state.lock();
        socket.bind(port).map_err(io::Error::other)?;
        if let Some(group) = group {
            state.interface.join_multicast_group(group).map_err(io::Error::other)?;
        }
        let queue_state = SendQueueState { last_progress: stack.now(), queued_bytes: 0, has_sent_arp: false }.into();
        Ok(Self { port, stack: stack.clone(), handle: state.sockets.add(socket), queue_state })
    }

    pub async fn receive(&self, buf: &mut [u8]) -> io::Result<Received> {
        poll_fn(|context| {
            let mut state = self.stack.state.lock();
            let socket = state.sockets.get_mut::<udp::Socket<'_>>(self.handle);
            let Ok((data, metadata)) = socket.recv() else {
                socket.register_recv_waker(context.waker());
                return Poll::Pending;
            };
            let length = data.len().min(buf.len());
            buf[..length].copy_from_slice(&data[..length]);
            let is_multicast = metadata.local_address.is_some_and(|to| !to.is_unicast());
            Poll::Ready(Ok(Received { length, from: to_socket_address(metadata.endpoint), is_multicast }))
        })
        .await
    }

    pub fn send(&self, data: &[u8], to: SocketAddr) -> io::Result<()> {
        let state = &mut *self.stack.state.lock();
        let socket = state.sockets.get_mut::<udp::Socket<'_>>(self.handle);
        // smoltcp keeps a datagram until its peer answers ARP, and all later ones wait behind it. So a datagram that is
        // still queued after the timeout is dropped.
        let SendQueueState { last_progress, queued_bytes, has_sent_arp } = &mut *self.queue_state.lock();
        let now = self.stack.now();
        if socket.send_queue() < (*queued_bytes).max(1) {
            *last_progress = now;
            *queued_bytes = socket.send_queue();
            *has_sent_arp = false;
        } else if now > *last_progress + UDP_TIMEOUT.into() {
            let port = socket.endpoint();
            socket.close();
            socket.bind(port).map_err(io::Error::other)?;
            *last_progress = now;
            *has_sent_arp = false;
        } else if now > *last_progress + ARP_DELAY.into() && !*has_sent_arp {
            *has_sent_arp = true;
            // smoltcp sends only one ARP request a second for all sockets, and a socket with a dead peer uses them all
            // up.
            if let Some(frame) = arp_request(&state.interface, to) {
                let _ = self.stack.send_frame(&frame);
            }
        }
        socket.send_slice(data, to_endpoint(to)?).map_err(|error| match error {
            udp::SendError::BufferFull => ErrorKind::WouldBlock.into(),
            error => io::Error::other(error),
        })?;
        *queued_bytes = socket.send_queue();
        self.stack.wake_task.notify_one();
        Ok(())
    }

    pub fn has_unsent(&self) -> bool {
        self.stack.state.lock().sockets.get::<udp::Socket<'_>>(self.handle).send_queue() > 0
    }
}

/// An ARP request for the next hop toward `to`.
fn arp_request(interface: &Interface, to: SocketAddr) -> Option<Vec<u8>> {
    let HardwareAddress::Ethernet(mac) = interface.hardware_addr();
    let IpAddress::Ipv4(to) = to_endpoint(to).ok()?.addr;
    let is_neighbour = interface.ip_addrs().iter().any(|network| network.contains_addr(&to.into()));
    let IpAddress::Ipv4(hop) =
        if is_neighbour { to.into() } else { interface.routes().get_default_ipv4_route()?.via_router };
    Some(
        Arp { is_request: true, sender: (mac.0, interface.get_source_address_ipv4(&hop)?), target: ([0; 6], hop) }
            .emit(),
    )
}

impl Drop for UdpPort {
    fn drop(&mut self) {
        self.stack.state.lock().sockets.remove(self.handle);
    }
}
