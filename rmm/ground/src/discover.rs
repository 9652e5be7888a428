//! Finding modules by SLP (10.9.3.2.c).

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use rmm_os::errors::is_socket_timeout;
use rmm_os::sockets;
use rmm_slp::user::{SERVICE_TYPES, UserAgent};
use serde::Serialize;
use socket2::{Domain, SockRef, Socket, Type};

use crate::{Address, printable};

const MAX_FOUND: usize = 10_000;
/// How often each request is sent, since any may be lost.
const ROUNDS: u32 = 4;
/// After asking this many agents we read their replies, before those overflow the socket.
const AGENTS_PER_BATCH: usize = 32;

pub struct Search {
    /// Agents to ask one by one.
    pub unicast: Vec<SocketAddr>,
    /// Whether to ask the multicast group on every interface too.
    pub multicast: bool,
    pub scopes: String,
    pub time: Duration,
}

#[derive(Clone, Debug, Serialize)]
pub struct Found {
    pub url: String,
    pub address: String,
    pub telnet: u16,
    pub product: Option<String>,
    pub serial: Option<String>,
    pub capacity_gb: Option<u64>,
    #[serde(skip)]
    agent: SocketAddr,
    /// The URL as the agent spelled it.
    #[serde(skip)]
    raw_url: String,
    #[serde(skip)]
    is_described: bool,
}

struct Searcher<'a> {
    socket: UdpSocket,
    user_agent: UserAgent<'a>,
    /// The modules found so far, by address and Telnet port.
    found: BTreeMap<(Option<IpAddr>, String, u16), Found>,
}

/// Searches for modules, and returns them in the order of their addresses.
pub fn discover(search: &Search) -> io::Result<Vec<Found>> {
    let is_local = !search.multicast && search.unicast.iter().all(|agent| agent.ip().is_loopback());
    let socket = if search.unicast.iter().any(SocketAddr::is_ipv6) {
        bind_dual_stack()?
    } else if is_local {
        UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?
    } else {
        UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?
    };
    sockets::ignore_unreachable_peers(&socket)?;
    socket.set_multicast_ttl_v4(32)?;
    SockRef::from(&socket).set_recv_buffer_size(1 << 20)?;
    let interfaces = if search.multicast { if_addrs::get_if_addrs()? } else { Vec::new() };
    let local_ips = interfaces.iter().filter_map(|it| if let IpAddr::V4(ip) = it.ip() { Some(ip) } else { None });
    let user_agent = UserAgent { xid: (rmm_net::random() as u16).max(1), scopes: &search.scopes };
    let mut searcher = Searcher { socket, user_agent, found: BTreeMap::new() };
    for round in 0..ROUNDS {
        let responders: Vec<_> = searcher.found.values().map(|found| found.agent.ip()).collect();
        // Most agents answer the service type's first spelling, so the other spellings wait for the second round.
        let types = &SERVICE_TYPES[..if round == 0 { 1 } else { SERVICE_TYPES.len() }];
        for ip in local_ips.clone().filter(|ip| !ip.is_loopback()) {
            if SockRef::from(&searcher.socket).set_multicast_if_v4(&ip).is_ok() {
                let group = (rmm_slp::GROUP, rmm_slp::PORT).into();
                for kind in types {
                    searcher.send(&user_agent.multicast_request(kind, &responders), group);
                }
            }
        }
        let answered: std::collections::HashSet<_> = searcher.found.values().map(|found| found.agent).collect();
        let silent: Vec<_> = search.unicast.iter().filter(|agent| !answered.contains(agent)).collect();
        for batch in silent.chunks(AGENTS_PER_BATCH) {
            for &&agent in batch {
                for kind in types {
                    searcher.send(&user_agent.service_request(kind), agent);
                }
            }
            searcher.receive_replies(Duration::from_millis(1))?;
        }
        for found in searcher.found.values().filter(|found| !found.is_described) {
            searcher.request_attributes(found);
        }
        searcher.receive_replies(search.time / ROUNDS)?;
    }
    Ok(searcher.found.into_values().collect())
}

fn bind_dual_stack() -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.set_only_v6(false)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)).into())?;
    Ok(socket.into())
}

impl Searcher<'_> {
    /// Sends a request. A failure is only logged, so that the agent counts as one that does not answer.
    fn send(&self, message: &[u8], to: SocketAddr) {
        if let Err(error) = self.socket.send_to(message, sockets::destination(to, || self.socket.local_addr())) {
            tracing::debug!("cannot ask {to}: {error}");
        }
    }

    fn request_attributes(&self, found: &Found) {
        self.send(&self.user_agent.attribute_request(&found.raw_url), found.agent);
    }

    fn receive_replies(&mut self, time: Duration) -> io::Result<()> {
        let deadline = Instant::now() + time;
        let mut buffer = [0; 2048];
        while let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
            self.socket.set_read_timeout(Some(left))?;
            match self.socket.recv_from(&mut buffer) {
                Ok((length, mut agent)) => {
                    agent.set_ip(agent.ip().to_canonical());
                    self.handle_reply(&buffer[..length], agent);
                }
                Err(error) if is_socket_timeout(&error) || error.kind() == io::ErrorKind::Interrupted => {}
                // No reply of an agent is that long.
                Err(error) if sockets::is_overlong_datagram(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn handle_reply(&mut self, message: &[u8], agent: SocketAddr) {
        for raw_url in self.user_agent.urls(message).unwrap_or_default() {
            let Ok(Address::Module(at)) = raw_url.parse() else { continue };
            let url = printable(&raw_url);
            let mut address = printable(&at.host);
            let telnet = at.port.unwrap_or(rmm_net::TELNET_PORT);
            // A link-local address is of no use without the interface that it was found on.
            if let SocketAddr::V6(agent) = agent
                && address.parse().is_ok_and(|it: Ipv6Addr| it.is_unicast_link_local())
            {
                address = format!("{address}%{}", agent.scope_id());
            }
            let key = (address.parse().ok(), address.clone(), telnet);
            if !self.found.contains_key(&key) && self.found.len() < MAX_FOUND {
                let found = Found {
                    url,
                    address,
                    telnet,
                    product: None,
                    serial: None,
                    capacity_gb: None,
                    agent,
                    raw_url,
                    is_described: false,
                };
                self.request_attributes(&found);
                self.found.insert(key, found);
            }
        }
        // A reply does not say which URL it is about, so it is used only if its agent has just one.
        let mut modules_of_agent = self.found.values_mut().filter(|found| found.agent == agent);
        if let Some(attributes) = self.user_agent.attributes(message)
            && let Some(found) = modules_of_agent.next()
            && modules_of_agent.next().is_none()
        {
            let value = |tag: &str| {
                attributes.iter().find(|(name, _)| name.eq_ignore_ascii_case(tag)).map(|(_, value)| printable(value))
            };
            found.product = value("Product");
            found.serial = value("SerialNo");
            found.is_described = true;
            found.capacity_gb = value("Capacity").and_then(|gigabytes| gigabytes.parse().ok());
        }
    }
}
