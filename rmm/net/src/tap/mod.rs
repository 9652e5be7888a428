//! Our own stack: smoltcp over a TAP device. One task moves frames; sockets share its lock.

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
use tokio::io::unix::AsyncFd;
use tokio::sync::{Notify, mpsc};

use crate::address::{Addresses, Arp, is_for_client};
pub(crate) use sockets::{Connection, Port, UdpPort};

const MAX_FRAME: usize = 1514;
/// How many frames are moved in one direction before other tasks get a turn.
const BATCH: usize = 64;
const SEND_BUFFER: usize = 256 << 10;
const RECEIVE_BUFFER: usize = 128 << 10;
/// How many connections to one port may wait to be accepted.
const BACKLOG: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A datagram that has lost a fragment holds one of 32 places for so long.
const REASSEMBLY_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_CLOSING: usize = 256;
const KEEPALIVE: Duration = Duration::from_secs(30);
/// How often deadlines are looked at when nothing else happens.
const IDLE_POLL: Duration = Duration::from_secs(1);

/// The TAP device as smoltcp sees it, with at most one frame waiting to be taken in.
struct Wire {
    tap: Arc<AsyncFd<tun_tap::Iface>>,
    incoming: Vec<u8>,
    outgoing: Vec<u8>,
}

struct Incoming<'a>(&'a mut Vec<u8>);
struct Outgoing<'a>(&'a tun_tap::Iface, &'a mut Vec<u8>);

impl phy::RxToken for Incoming<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, take: F) -> R {
        let result = take(self.0);
        self.0.clear();
        result
    }
}

impl phy::TxToken for Outgoing<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, fill: F) -> R {
        self.1.resize(length, 0);
        let result = fill(self.1);
        // A device that is down loses the frame, as an unplugged cable would.
        let _ = self.0.send(self.1);
        result
    }
}

impl phy::Device for Wire {
    type RxToken<'a> = Incoming<'a>;
    type TxToken<'a> = Outgoing<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Incoming<'_>, Outgoing<'_>)> {
        (!self.incoming.is_empty())
            .then(|| (Incoming(&mut self.incoming), Outgoing(self.tap.get_ref(), &mut self.outgoing)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Outgoing<'_>> {
        Some(Outgoing(self.tap.get_ref(), &mut self.outgoing))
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
    acceptor: Option<Waker>,
}

struct State {
    wire: Wire,
    interface: Interface,
    sockets: SocketSet<'static>,
    ports: HashMap<u16, Backlog>,
    /// Sockets that nobody holds any more, and when we give up on their last bytes.
    closing: VecDeque<(SocketHandle, Instant)>,
}

pub(crate) struct Stack {
    state: Mutex<State>,
    tap: Arc<AsyncFd<tun_tap::Iface>>,
    /// Wakes the task when a socket has something to send.
    work: Notify,
    started: std::time::Instant,
}

impl Stack {
    /// Opens the TAP device `name`. Also returns the frames that the address manager must see.
    pub fn open(name: &str, mac: [u8; 6]) -> io::Result<(Arc<Self>, mpsc::Receiver<Vec<u8>>)> {
        if !(1..=15).contains(&name.len()) || name.contains(['%', '\0']) {
            return Err(io::Error::other("an interface's name has 1 to 15 characters, and no %"));
        }
        let tap = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tap)?;
        tap.set_non_blocking()?;
        let tap = Arc::new(crate::watch::watch(tap)?);
        let mut wire = Wire { tap: tap.clone(), incoming: Vec::new(), outgoing: Vec::new() };
        let mut config = Config::new(EthernetAddress(mac).into());
        config.random_seed = u64::from(crate::random()) << 32 | u64::from(crate::random());
        let mut interface = Interface::new(config, &mut wire, Instant::ZERO);
        interface.set_reassembly_timeout(REASSEMBLY_TIMEOUT.into());
        let state = State {
            wire,
            interface,
            sockets: SocketSet::new(Vec::new()),
            ports: HashMap::new(),
            closing: VecDeque::new(),
        };
        let stack =
            Arc::new(Self { state: Mutex::new(state), tap, work: Notify::new(), started: std::time::Instant::now() });
        let (sender, frames) = mpsc::channel(BATCH);
        tokio::spawn(stack.clone().drive(sender));
        Ok((stack, frames))
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.started.elapsed().into()
    }

    pub fn send_frame(&self, frame: &[u8]) -> io::Result<()> {
        self.tap.get_ref().send(frame).map(drop)
    }

    /// Replaces the stack's addresses, and aborts the connections to those that go.
    pub fn assign(&self, addresses: Addresses) -> io::Result<()> {
        let State { interface, sockets, .. } = &mut *self.state.lock();
        let stays = |local: IpEndpoint| addresses.iter().any(|it| local.addr == it.address().into());
        let connections = sockets.iter_mut().filter_map(|(_, socket)| tcp::Socket::downcast_mut(socket));
        for socket in connections {
            if !socket.local_endpoint().is_some_and(stays) {
                socket.abort();
            }
        }
        interface.update_ip_addrs(|own| {
            *own = addresses.iter().map(|new| Ipv4Cidr::new(new.address(), new.prefix()).into()).collect();
        });
        interface.routes_mut().remove_default_ipv4_route();
        if let Some(gateway) = addresses.main.and_then(Assignment::gateway) {
            interface.routes_mut().add_default_ipv4_route(gateway).map_err(io::Error::other)?;
        }
        self.work.notify_one();
        Ok(())
    }

    async fn drive(self: Arc<Self>, manager: mpsc::Sender<Vec<u8>>) {
        loop {
            let (is_drained, delay) = self.state.lock().turn(self.now(), &manager);
            if !is_drained || delay.is_zero() {
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                biased;
                () = self.work.notified() => {}
                ready = self.tap.readable() => match ready {
                    // The next turn reads until there is nothing left.
                    Ok(mut ready) => ready.clear_ready(),
                    Err(error) => return tracing::error!("the TAP device is gone: {error}"),
                },
                () = tokio::time::sleep(delay) => {}
            }
        }
    }
}

fn new_socket() -> tcp::Socket<'static> {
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

/// For a ping, the ARP reply that its sender would give. smoltcp drops an echo reply if it has to
/// ask first, which would lose the first ping of a host that knows us from DHCP.
fn arp_reply_for_ping(frame: &[u8], interface: &Interface) -> Option<Vec<u8>> {
    let frame = EthernetFrame::new_checked(frame).ok().filter(|frame| frame.ethertype() == EthernetProtocol::Ipv4)?;
    let packet =
        Ipv4Packet::new_checked(frame.payload()).ok().filter(|packet| packet.next_header() == IpProtocol::Icmp)?;
    let own = if interface.has_ip_addr(packet.dst_addr()) { packet.dst_addr() } else { interface.ipv4_addr()? };
    Some(
        Arp { is_request: false, sender: (frame.src_addr().0, packet.src_addr()), target: (frame.dst_addr().0, own) }
            .emit(),
    )
}

impl State {
    fn socket(&mut self, handle: SocketHandle) -> &mut tcp::Socket<'static> {
        self.sockets.get_mut(handle)
    }

    /// Moves a batch of frames each way. Says whether the device has no more, and how long nothing needs doing.
    fn turn(&mut self, now: Instant, manager: &mpsc::Sender<Vec<u8>>) -> (bool, Duration) {
        let mut taken = 0;
        while taken < BATCH && self.take_frame(now, manager) {
            taken += 1;
        }
        let is_drained = taken < BATCH;
        for _ in 0..BATCH {
            if self.interface.poll_egress(now, &mut self.wire, &mut self.sockets) == PollResult::None {
                break;
            }
        }
        self.tidy(now);
        (is_drained, self.interface.poll_delay(now, &self.sockets).map_or(IDLE_POLL, Duration::from).min(IDLE_POLL))
    }

    /// Takes in one frame from the device, and says whether there was one.
    fn take_frame(&mut self, now: Instant, manager: &mpsc::Sender<Vec<u8>>) -> bool {
        self.wire.incoming.resize(MAX_FRAME, 0);
        let received = self.wire.tap.get_ref().recv(&mut self.wire.incoming);
        self.wire.incoming.truncate(*received.as_ref().unwrap_or(&0));
        let frame = &self.wire.incoming;
        if let Some(is_arp) = is_for_client(frame) {
            // A manager that is behind loses the frame; DHCP and ARP both repeat themselves.
            let _ = manager.try_send(frame.clone());
            if !is_arp {
                return true;
            }
        }
        if let Some((peer, port)) = connection_request(frame) {
            self.make_room_for(peer, port, now);
        } else if let Some(reply) = arp_reply_for_ping(frame, &self.interface) {
            let frame = std::mem::replace(&mut self.wire.incoming, reply);
            self.interface.poll_ingress_single(now, &mut self.wire, &mut self.sockets);
            self.wire.incoming = frame;
        }
        self.interface.poll_ingress_single(now, &mut self.wire, &mut self.sockets);
        received.is_ok()
    }

    /// A smoltcp socket takes one connection, so one is made for each request as it comes.
    fn make_room_for(&mut self, peer: IpEndpoint, port: u16, now: Instant) {
        let Some(backlog) = self.ports.get_mut(&port).filter(|backlog| backlog.waiting.len() < BACKLOG) else { return };
        let is_repeat = self.sockets.iter().filter_map(|(_, socket)| tcp::Socket::downcast(socket)).any(|socket| {
            socket.remote_endpoint() == Some(peer) && socket.local_endpoint().is_some_and(|local| local.port == port)
        });
        let mut socket = new_socket();
        if !is_repeat && socket.listen(port).is_ok() {
            backlog.waiting.push((self.sockets.add(socket), now + HANDSHAKE_TIMEOUT.into()));
        }
    }

    /// Removes the sockets that have ended or timed out, and wakes whoever waits to accept one.
    fn tidy(&mut self, now: Instant) {
        let sockets = &mut self.sockets;
        for backlog in self.ports.values_mut() {
            backlog.waiting.retain(|&(handle, deadline)| {
                let keeps = match sockets.get::<tcp::Socket<'_>>(handle).state() {
                    tcp::State::Closed | tcp::State::Listen => false,
                    tcp::State::SynReceived => now < deadline,
                    _ => {
                        if let Some(acceptor) = backlog.acceptor.take() {
                            acceptor.wake();
                        }
                        true
                    }
                };
                if !keeps {
                    sockets.remove(handle);
                }
                keeps
            });
        }
        let excess = self.closing.len().saturating_sub(MAX_CLOSING);
        let mut position = 0;
        self.closing.retain(|&(handle, deadline)| {
            let socket = sockets.get::<tcp::Socket<'_>>(handle);
            position += 1;
            // A socket that was aborted keeps its peer until the reset has gone out.
            let is_over = socket.state() == tcp::State::TimeWait || socket.remote_endpoint().is_none();
            let keeps = !is_over && now < deadline && position > excess;
            if !keeps {
                sockets.remove(handle);
            }
            keeps
        });
    }

    /// Lets go of a socket, which lives on until its last bytes or its reset have been sent.
    fn release(&mut self, handle: SocketHandle, reset: bool, now: Instant) {
        if reset {
            self.socket(handle).abort()
        } else {
            self.socket(handle).close()
        }
        self.closing.push_back((handle, now + STALL_TIMEOUT.into()));
    }
}
