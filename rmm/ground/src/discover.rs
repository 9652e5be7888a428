//! Finding modules by SLP (10.9.3.2.c).

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use rmm_slp::user::{Asker, SERVICE_TYPES};
use serde::Serialize;
use socket2::{Domain, SockRef, Socket, Type};

use crate::{Address, printable};

const MAX_FOUND: usize = 10_000;
/// Requests are repeated, since any may be lost.
const ROUNDS: u32 = 4;
/// Replies are taken after each this many requests, before they overflow the socket.
const BATCH: usize = 32;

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
    /// As the agent spelled it.
    #[serde(skip)]
    raw_url: String,
    #[serde(skip)]
    is_described: bool,
}

struct Searcher<'a> {
    socket: UdpSocket,
    asker: Asker<'a>,
    /// By address and Telnet port.
    found: BTreeMap<(Option<IpAddr>, String, u16), Found>,
}

/// In the order of their addresses.
pub fn discover(search: &Search) -> io::Result<Vec<Found>> {
    let is_local = !search.multicast && search.unicast.iter().all(|agent| agent.ip().is_loopback());
    let socket = match search.unicast.iter().any(SocketAddr::is_ipv6) {
        true => for_both_families()?,
        false => UdpSocket::bind((if is_local { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED }, 0))?,
    };
    socket.set_multicast_ttl_v4(32)?;
    SockRef::from(&socket).set_recv_buffer_size(1 << 20)?;
    let interfaces = if search.multicast { if_addrs::get_if_addrs()? } else { Vec::new() };
    let own = interfaces.iter().filter_map(|it| if let IpAddr::V4(own) = it.ip() { Some(own) } else { None });
    let asker = Asker { xid: (rmm_net::random() as u16).max(1), scopes: &search.scopes };
    let mut searcher = Searcher { socket, asker, found: BTreeMap::new() };
    for round in 0..ROUNDS {
        let responders: Vec<_> = searcher.found.values().map(|found| found.agent.ip()).collect();
        // Most answer the first spelling, so the others wait for the second round.
        let types = &SERVICE_TYPES[..if round == 0 { 1 } else { SERVICE_TYPES.len() }];
        for own in own.clone().filter(|own| !own.is_loopback()) {
            if SockRef::from(&searcher.socket).set_multicast_if_v4(&own).is_ok() {
                let group = (rmm_slp::GROUP, rmm_slp::PORT).into();
                for kind in types.iter() {
                    searcher.send(&asker.multicast_request(kind, &responders), group);
                }
            }
        }
        let answered: std::collections::HashSet<_> = searcher.found.values().map(|found| found.agent).collect();
        let silent: Vec<_> = search.unicast.iter().filter(|agent| !answered.contains(agent)).collect();
        for batch in silent.chunks(BATCH) {
            for &&agent in batch.iter() {
                for kind in types.iter() {
                    searcher.send(&asker.service_request(kind), agent);
                }
            }
            searcher.listen(Duration::from_millis(1))?;
        }
        for found in searcher.found.values().filter(|found| !found.is_described) {
            searcher.ask_about(found);
        }
        searcher.listen(search.time / ROUNDS)?;
    }
    Ok(searcher.found.into_values().collect())
}

fn for_both_families() -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.set_only_v6(false)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)).into()).map(|()| socket.into())
}

impl Searcher<'_> {
    /// An agent that cannot be reached is one that does not answer.
    fn send(&self, message: &[u8], to: SocketAddr) {
        if let Err(error) = self.socket.send_to(message, to) {
            tracing::debug!("cannot ask {to}: {error}");
        }
    }

    fn ask_about(&self, found: &Found) {
        self.send(&self.asker.attribute_request(&found.raw_url), found.agent);
    }

    fn listen(&mut self, time: Duration) -> io::Result<()> {
        let deadline = Instant::now() + time;
        let mut buffer = [0; 2048];
        while let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
            self.socket.set_read_timeout(Some(left))?;
            match self.socket.recv_from(&mut buffer) {
                Ok((length, mut agent)) => {
                    agent.set_ip(agent.ip().to_canonical());
                    self.hear(&buffer[..length], agent);
                }
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn hear(&mut self, message: &[u8], agent: SocketAddr) {
        for raw_url in self.asker.urls(message).unwrap_or_default() {
            let Ok(Address::Module(at)) = raw_url.parse() else { continue };
            let url = printable(&raw_url);
            let mut address = printable(&at.host);
            let telnet = at.port.unwrap_or(rmm_net::TELNET_PORT);
            // Such an address is of no use without the interface that it was found on.
            if let (SocketAddr::V6(agent), Ok(true)) =
                (agent, address.parse().map(|it: Ipv6Addr| it.is_unicast_link_local()))
            {
                address = format!("{address}%{}", agent.scope_id());
            }
            let key = (address.parse().ok(), address.clone(), telnet);
            if !self.found.contains_key(&key) && self.found.len() < MAX_FOUND {
                let (product, serial, capacity_gb, is_described) = Default::default();
                let found = Found { url, address, telnet, product, serial, capacity_gb, agent, raw_url, is_described };
                self.ask_about(&found);
                self.found.insert(key, found);
            }
        }
        // A reply does not say which URL it is about, so a directory agent's many stay undescribed.
        let mut asked = self.found.values_mut().filter(|found| found.agent == agent);
        if let (Some(attributes), Some(found), None) = (self.asker.attributes(message), asked.next(), asked.next()) {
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
