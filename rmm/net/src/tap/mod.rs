//! The TAP stack: smoltcp in user space, over a TAP device. One task moves frames; sockets share its lock.

mod sockets;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use rmm_wire::{Assignment, STALL_TIMEOUT};
use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::phy::{self, DeviceCapabilities, Medium};
use smoltcp::socket::{AnySocket, tcp};
use smoltcp::time::Instant;
use smoltcp::wire::{
    EthernetAddress, EthernetFrame, EthernetProtocol, IpEndpoint, IpProtocol, Ipv4Cidr, Ipv4Packet, TcpPacket,
};
use tokio::sync::{Notify, mpsc};

use crate::address::{Addresses, Arp, classify_frame};
use crate::system::Tap;
pub(crate) use sockets::{Connection, TcpPort, UdpPort};

const MAX_FRAME: usize = 1514;
/// How many frames are moved in one direction before other tasks get a turn.
const FRAMES_PER_BATCH: usize = 64;
const SEND_BUFFER: usize = 256 << 10;
const RECEIVE_BUFFER: usize = 128 << 10;
/// How many connections to one port may wait to be accepted.
const BACKLOG: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a datagram with a missing fragment holds one of the 32 reassembly buffers.
const REASSEMBLY_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_CLOSING_SOCKETS: usize = 256;
const KEEPALIVE: Duration = Duration::from_secs(30);
/// How often deadlines are checked when nothing else happens.
const IDLE_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The TAP device as smoltcp sees it, with at most one frame waiting to be taken in.
struct TapDevice {
    tap: Arc<Tap>,
    incoming: Vec<u8>,
    outgoing: Vec<u8>,
}

struct ReceiveToken<'a>(&'a mut Vec<u8>);
struct TransmitToken<'a>(&'a Tap, &'a mut Vec<u8>);

impl phy::RxToken for ReceiveToken<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, take: F) -> R {
        let result = take(self.0);
        self.0.clear();
        result
    }
}

impl phy::TxToken for TransmitToken<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, fill: F) -> R {
        self.1.resize(length, 0);
        let result = fill(self.1);
        // A device that is down loses the frame, as an unplugged cable would.
        let _ = self.0.send(self.1);
        result
    }
}

impl phy::Device for TapDevice {
    type RxToken<'a> = ReceiveToken<'a>;
    type TxToken<'a> = TransmitToken<'a>;

    fn receive(&mut self, _: Instant) -> Option<(ReceiveToken<'_>, TransmitToken<'_>)> {
        (!self.incoming.is_empty())
            .then(|| (ReceiveToken(&mut self.incoming), TransmitToken(&self.tap, &mut self.outgoing)))
    }

    fn transmit(&mut self, _: Instant) -> Option<TransmitToken<'_>> {
        Some(TransmitToken(&self.tap, &mut self.outgoing))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ethernet;
        capabilities.max_transmission_unit = MAX_FRAME;
        capabilities
    }
}

#[derive(Default)]
struct Backlog {
    /// The connections that are not yet accepted, each with the time by which its handshake must be over.
    waiting: Vec<(SocketHandle, Instant)>,
    accept_waker: Option<Waker>,
}

struct State {
    device: TapDevice,
    interface: Interface,
    sockets: SocketSet<'static>,
    ports: HashMap<u16, Backlog>,
    /// Sockets that were dropped, each with the deadline for sending its last bytes.
    closing: VecDeque<(SocketHandle, Instant)>,
}

pub(crate) struct Stack {
    state: Mutex<State>,
    tap: Arc<Tap>,
    /// Wakes the task when a socket has something to send.
    wake_task: Notify,
    started: std::time::Instant,
}

impl Stack {
    /// Opens the TAP device `name`. Also returns the frames that the address manager must see.
    pub fn open(name: &str, mac: [u8; 6]) -> io::Result<(Arc<Self>, mpsc::Receiver<Vec<u8>>)> {
        if !(1..=15).contains(&name.len()) || name.contains(['%', '\0']) {
            return Err(io::Error::other("an interface's name has 1 to 15 characters, and no %"));
        }
        let tap = Arc::new(Tap::open(name)?);
        let mut device = TapDevice { tap: tap.clone(), incoming: Vec::new(), outgoing: Vec::new() };
        let mut config = Config::new(EthernetAddress(mac).into());
        config.random_seed = u64::from(crate::random()) << 32 | u64::from(crate::random());
        let mut interface = Interface::new(config, &mut device, Instant::ZERO);
        interface.set_reassembly_timeout(REASSEMBLY_TIMEOUT.into());
        let state = State {
            device,
            interface,
            sockets: SocketSet::new(Vec::new()),
            ports: HashMap::new(),
            closing: VecDeque::new(),
        };
        let stack = Arc::new(Self {
            state: Mutex::new(state),
            tap,
            wake_task: Notify::new(),
            started: std::time::Instant::now(),
        });
        let (sender, frames) = mpsc::channel(FRAMES_PER_BATCH);
        tokio::spawn(stack.clone().poll_forever(sender));
        Ok((stack, frames))
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.started.elapsed().into()
    }

    pub fn send_frame(&self, frame: &[u8]) -> io::Result<()> {
        self.tap.send(frame).map(drop)
    }

    /// Replaces the stack's addresses, and aborts the connections to addresses that are removed.
    pub fn assign(&self, addresses: Addresses) -> io::Result<()> {
        let State { interface, sockets, .. } = &mut *self.state.lock();
        let keeps_address = |local: IpEndpoint| addresses.iter().any(|it| local.addr == it.address().into());
        let connections = sockets.iter_mut().filter_map(|(_, socket)| tcp::Socket::downcast_mut(socket));
        for socket in connections {
            if !socket.local_endpoint().is_some_and(keeps_address) {
                socket.abort();
            }
        }
        interface.update_ip_addrs(|current| {
            *current = addresses.iter().map(|new| Ipv4Cidr::new(new.address(), new.prefix()).into()).collect();
        });
        interface.routes_mut().remove_default_ipv4_route();
        if let Some(gateway) = addresses.main.and_then(Assignment::gateway) {
            interface.routes_mut().add_default_ipv4_route(gateway).map_err(io::Error::other)?;
        }
        self.wake_task.notify_one();
        Ok(())
    }

    async fn poll_forever(self: Arc<Self>, manager: mpsc::Sender<Vec<u8>>) {
        loop {
            let (is_drained, delay) = self.state.lock().poll(self.now(), &manager);
            if !is_drained || delay.is_zero() {
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                biased;
                () = self.wake_task.notified() => {}
                // The next poll reads until there is nothing left.
                ready = self.tap.wait_for_frames() => if let Err(error) = ready {
                    return tracing::error!("the TAP device is gone: {error}");
                },
                () = tokio::time::sleep(delay) => {}
            }
        }
    }
}

fn new_tcp_socket() -> tcp::Socket<'static> {
    let mut socket =
        tcp::Socket::new(tcp::SocketBuffer::new(vec![0; RECEIVE_BUFFER]), tcp::SocketBuffer::new(vec![0; SEND_BUFFER]));
    socket.set_nagle_enabled(false);
    socket.set_ack_delay(None);
    socket.set_congestion_control(tcp::CongestionControl::Reno);
    socket
}

/// The sender and the port of a frame that asks for a TCP connection.
fn connection_request(frame: &[u8]) -> Option<(IpEndpoint, u16)> {
    let frame = EthernetFrame::new_checked(frame).ok().filter(|frame| frame.ethertype() == EthernetProtocol::Ipv4)?;
    let packet =
        Ipv4Packet::new_checked(frame.payload()).ok().filter(|packet| packet.next_header() == IpProtocol::Tcp)?;
    let segment = TcpPacket::new_checked(packet.payload()).ok().filter(|segment| segment.syn() && !segment.ack())?;
    Some(((packet.src_addr(), segment.src_port()).into(), segment.dst_port()))
}

/// Builds the ARP reply that the sender of a ping would give. smoltcp drops an echo reply if it has to ask first, which
/// would lose the first ping of a host that knows us from DHCP.
fn arp_reply_for_ping(frame: &[u8], interface: &Interface) -> Option<Vec<u8>> {
    let frame = EthernetFrame::new_checked(frame).ok().filter(|frame| frame.ethertype() == EthernetProtocol::Ipv4)?;
    let packet =
        Ipv4Packet::new_checked(frame.payload()).ok().filter(|packet| packet.next_header() == IpProtocol::Icmp)?;
    let local = if interface.has_ip_addr(packet.dst_addr()) { packet.dst_addr() } else { interface.ipv4_addr()? };
    Some(
        Arp { is_request: false, sender: (frame.src_addr().0, packet.src_addr()), target: (frame.dst_addr().0, local) }
            .emit(),
    )
}

impl State {
    fn socket(&mut self, handle: SocketHandle) -> &mut tcp::Socket<'static> {
        self.sockets.get_mut(handle)
    }

    /// Moves a batch of frames each way. Returns whether the device has no more frames, and the delay until the next
    /// poll is due.
    fn poll(&mut self, now: Instant, manager: &mpsc::Sender<Vec<u8>>) -> (bool, Duration) {
        let mut received_count = 0;
        while received_count < FRAMES_PER_BATCH && self.receive_frame(now, manager) {
            received_count += 1;
        }
        let is_drained = received_count < FRAMES_PER_BATCH;
        for _ in 0..FRAMES_PER_BATCH {
            if self.interface.poll_egress(now, &mut self.device, &mut self.sockets) == PollResult::None {
                break;
            }
        }
        self.prune_sockets(now);
        (
            is_drained,
            self.interface
                .poll_delay(now, &self.sockets)
                .map_or(IDLE_POLL_INTERVAL, Duration::from)
                .min(IDLE_POLL_INTERVAL),
        )
    }

    /// Receives one frame from the device, and returns whether there was one.
    fn receive_frame(&mut self, now: Instant, manager: &mpsc::Sender<Vec<u8>>) -> bool {
        self.device.incoming.resize(MAX_FRAME, 0);
        let received = self.device.tap.receive(&mut self.device.incoming);
        self.device.incoming.truncate(*received.as_ref().unwrap_or(&0));
        let frame = &self.device.incoming;
        if let Some(is_arp) = classify_frame(frame) {
            // A manager that is behind loses the frame; DHCP and ARP both repeat themselves.
            let _ = manager.try_send(frame.clone());
            if !is_arp {
                return true;
            }
        }
        if let Some((peer, port)) = connection_request(frame) {
            self.add_socket_for(peer, port, now);
        } else if let Some(reply) = arp_reply_for_ping(frame, &self.interface) {
            let frame = std::mem::replace(&mut self.device.incoming, reply);
            self.interface.poll_ingress_single(now, &mut self.device, &mut self.sockets);
            self.device.incoming = frame;
        }
        self.interface.poll_ingress_single(now, &mut self.device, &mut self.sockets);
        received.is_ok()
    }

    /// Adds a listening socket for a connection request, since a smoltcp socket takes only one connection.
    fn add_socket_for(&mut self, peer: IpEndpoint, port: u16, now: Instant) {
        let Some(backlog) = self.ports.get_mut(&port).filter(|backlog| backlog.waiting.len() < BACKLOG) else { return };
        let is_repeat = self.sockets.iter().filter_map(|(_, socket)| tcp::Socket::downcast(socket)).any(|socket| {
            socket.remote_endpoint() == Some(peer) && socket.local_endpoint().is_some_and(|local| local.port == port)
        });
        let mut socket = new_tcp_socket();
        if !is_repeat && socket.listen(port).is_ok() {
            backlog.waiting.push((self.sockets.add(socket), now + HANDSHAKE_TIMEOUT.into()));
        }
    }

    /// Removes the sockets that have ended or timed out, and wakes the tasks that wait to accept a connection.
    fn prune_sockets(&mut self, now: Instant) {
        let sockets = &mut self.sockets;
        for backlog in self.ports.values_mut() {
            backlog.waiting.retain(|&(handle, deadline)| {
                let is_kept = match sockets.get::<tcp::Socket<'_>>(handle).state() {
                    tcp::State::Closed | tcp::State::Listen => false,
                    tcp::State::SynReceived => now < deadline,
                    _ => {
                        if let Some(accept_waker) = backlog.accept_waker.take() {
                            accept_waker.wake();
                        }
                        true
                    }
                };
                if !is_kept {
                    sockets.remove(handle);
                }
                is_kept
            });
        }
        let excess = self.closing.len().saturating_sub(MAX_CLOSING_SOCKETS);
        let mut position = 0;
        self.closing.retain(|&(handle, deadline)| {
            let socket = sockets.get::<tcp::Socket<'_>>(handle);
            position += 1;
            // A socket that was aborted keeps its peer until the reset has gone out.
            let has_ended = socket.state() == tcp::State::TimeWait || socket.remote_endpoint().is_none();
            let is_kept = !has_ended && now < deadline && position > excess;
            if !is_kept {
                sockets.remove(handle);
            }
            is_kept
        });
    }

    /// Closes or resets a socket, which is kept until its last bytes or its reset have been sent.
    fn release(&mut self, handle: SocketHandle, reset: bool, now: Instant) {
        if reset {
            self.socket(handle).abort()
        } else {
            self.socket(handle).close()
        }
        self.closing.push_back((handle, now + STALL_TIMEOUT.into()));
    }
}
