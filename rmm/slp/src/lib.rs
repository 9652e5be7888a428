//! The SLPv2 service agent of 10.9.3.2.c (RFC 2608). It advertises this module and nothing else.
//! [`user`] has the messages of a host that looks for modules.

mod agent;
mod compat;
mod limiter;
mod predicate;
mod registrar;
pub mod user;
mod wire;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_net::{Admission, Datagrams, Listener, Network, Stream};

pub use agent::Service;
use limiter::RateLimiter;
use registrar::Registrar;

pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 253);
pub const PORT: u16 = 427;
/// The most bytes that we send or accept in one datagram.
const MAX_DATAGRAM: usize = 1400;
const MAX_STREAM_MESSAGE: usize = 16 << 10;
const STREAM_TIMEOUT: Duration = Duration::from_secs(30);
const TICK_INTERVAL: Duration = Duration::from_millis(250);

/// The TCP and the UDP socket of one port.
#[derive(Clone)]
pub struct Sockets {
    listener: Listener,
    datagrams: Arc<Datagrams>,
    network: Network,
    advertised: Option<IpAddr>,
}

impl Sockets {
    pub fn open(network: &Network, port: u16) -> io::Result<Self> {
        let (listener, datagrams) = network.listen_with_datagrams(port, |port| network.datagrams(port, GROUP))?;
        Ok(Self { listener, datagrams, network: network.clone(), advertised: None })
    }

    /// Puts `address` in every URL, instead of the local address that the host reached.
    #[must_use]
    pub fn advertising(self, address: Option<IpAddr>) -> Self {
        Self { advertised: address, ..self }
    }

    fn address_for(&self, peer: SocketAddr) -> Option<IpAddr> {
        self.advertised.or_else(|| self.network.address_for(peer))
    }

    pub fn port(&self) -> u16 {
        self.listener.port()
    }
}

/// Serves until the future is dropped, and then withdraws its registrations. `service` is called for each request, and
/// must not wait.
pub async fn serve(
    sockets: Sockets,
    admission: Admission,
    directory_agents: Vec<SocketAddr>,
    service: impl Fn() -> Service + Send + Sync + 'static,
) {
    let service = Arc::new(service);
    let over_tcp = sockets.listener.clone().serve("slp", admission.clone(), b"", |stream| {
        let service = service.clone();
        let local_address = sockets.advertised.unwrap_or(stream.local().ip());
        async move { serve_connection(&stream, local_address, &*service).await }
    });
    let group = sockets.datagrams.has_multicast().then_some(SocketAddr::from((GROUP, PORT)));
    let mut udp = UdpServer { sockets: &sockets, registrar: Registrar::new(directory_agents, group, Instant::now()) };
    tokio::join!(over_tcp, udp.run(&admission, &*service));
}

async fn serve_connection(
    stream: &Stream,
    local_address: IpAddr,
    service: &(impl Fn() -> Service + ?Sized),
) -> io::Result<()> {
    let mut input = Vec::new();
    let mut buffer = [0; 2048];
    let mut deadline = tokio::time::Instant::now() + STREAM_TIMEOUT;
    loop {
        match wire::stated_length(&input) {
            Some(length) if !(wire::MIN_LENGTH..=MAX_STREAM_MESSAGE).contains(&length) => {
                return Err(io::Error::other(format!("a message says that it has {length} bytes")));
            }
            Some(length) if length <= input.len() => {
                let reply = service().answer(&input[..length], local_address, false);
                stream.send(&reply.unwrap_or_default()).await?;
                input.drain(..length);
                deadline = tokio::time::Instant::now() + STREAM_TIMEOUT;
            }
            _ => match tokio::time::timeout_at(deadline, stream.read(&mut buffer)).await.unwrap_or(Ok(0))? {
                0 => return Ok(()),
                count => input.extend(&buffer[..count]),
            },
        }
    }
}

struct UdpServer<'a> {
    sockets: &'a Sockets,
    registrar: Registrar,
}

impl UdpServer<'_> {
    async fn run(&mut self, admission: &Admission, service: &(impl Fn() -> Service + ?Sized)) {
        let sockets = self.sockets;
        let datagrams = &self.sockets.datagrams;
        let mut group_addresses = Vec::new();
        let mut limiter = RateLimiter::default();
        let mut ticks = tokio::time::interval(TICK_INTERVAL);
        let mut buffer = [0; MAX_DATAGRAM];
        loop {
            tokio::select! {
                Ok(received) = datagrams.receive(&mut buffer) => {
                    let message = &buffer[..received.length];
                    let from = received.from;
                    let now = Instant::now();
                    if !admission.allows(from.ip()) || !limiter.admits(from.ip(), now) {
                        continue;
                    }
                    let service = service();
                    self.registrar.receive(message, from, &service, now);
                    let reply = sockets
                        .address_for(from)
                        .and_then(|local_address| service.answer(message, local_address, received.is_multicast));
                    if let Some(reply) = reply && reply.len() <= MAX_DATAGRAM {
                        datagrams.send(&reply, from);
                    }
                }
                _ = ticks.tick() => {
                    let previous_addresses = std::mem::replace(&mut group_addresses, datagrams.group_addresses());
                    if group_addresses.iter().any(|address| !previous_addresses.contains(address)) {
                        self.registrar.search_again(Instant::now());
                    }
                    for (message, to) in self.registrar.poll(&service(), |peer| sockets.address_for(peer), Instant::now()) {
                        datagrams.send(&message, to);
                    }
                }
            }
        }
    }
}

impl Drop for UdpServer<'_> {
    fn drop(&mut self) {
        for (message, to) in self.registrar.deregistrations() {
            self.sockets.datagrams.send(&message, to);
        }
    }
}
