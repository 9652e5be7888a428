//! The DHCP client (RFC 2131), with address conflict detection (RFC 5227). Frames and the time go
//! in, and frames come out.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use dhcproto::v4::{DhcpOption, Message, MessageType, Opcode, OptionCode};
use dhcproto::{Decodable, Encodable};
use rmm_wire::Assignment;

use super::frame::{self, Arp, BROADCAST, Mac};

/// The wait before the first retry. It is half of the RFC's example, so that three tries fit in before the static
/// address is taken.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(64);
/// The longest wait between tries to confirm a lease. All tries must be over before the probes for the static address
/// are due.
const CONFIRM_RETRY: Duration = Duration::from_millis(2500);
const REQUEST_TRIES: u32 = 3;
const PROBES: u32 = 3;
const PROBE_INTERVAL: Duration = Duration::from_millis(300);
/// The wait after a DECLINE (3.1), and how often an address is defended (RFC 5227, 2.4).
const CONFLICT_INTERVAL: Duration = Duration::from_secs(10);
const SHORTEST_RENEWAL_RETRY: Duration = Duration::from_secs(60);
const SHORTEST_LEASE_SECONDS: u32 = 2;
/// The shortest message that is sent. Old relays drop shorter messages (RFC 1542).
const MIN_MESSAGE_LEN: usize = 300;
/// Where the options begin, after the fixed fields and the magic cookie.
const OPTIONS_OFFSET: usize = 240;
/// How many of a lease's NTP servers are kept.
#[doc(hidden)]
pub const MAX_TIME_SERVERS: usize = 3;
const NO_ADDRESS: Ipv4Addr = Ipv4Addr::UNSPECIFIED;

#[derive(Clone, Copy, Debug)]
struct Lease {
    assignment: Assignment,
    /// The MAC address that the ACK came from, and the server's IP address.
    server: (Mac, Ipv4Addr),
    renew_at: Instant,
    rebind_at: Instant,
    expires_at: Instant,
    time_servers: [Option<Ipv4Addr>; MAX_TIME_SERVERS],
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    Selecting,
    /// Asking `server` for `address`. With no server, this is the RFC's INIT-REBOOT.
    Requesting {
        address: Ipv4Addr,
        server: Option<Ipv4Addr>,
    },
    Probing(Lease),
    /// Holding a lease. This includes renewing and rebinding, which differ only in the time.
    Bound,
}

pub(crate) struct Client {
    mac: Mac,
    vendor_class: String,
    /// The name for the server's list of leases, which is option 12.
    pub host_name: Option<String>,
    phase: Phase,
    lease: Option<Lease>,
    xid: u32,
    /// When the current exchange began. A lease counts from there.
    exchange_started: Instant,
    tries: u32,
    next_step_at: Instant,
    defended_at: Option<Instant>,
    /// The frames that wait to be sent.
    pub outbox: Vec<Vec<u8>>,
}

impl Client {
    pub fn new(mac: Mac, vendor_class: String, now: Instant) -> Self {
        Self {
            mac,
            vendor_class,
            host_name: None,
            phase: Phase::Selecting,
            lease: None,
            xid: crate::random(),
            exchange_started: now,
            tries: 0,
            next_step_at: now,
            defended_at: None,
            outbox: Vec::new(),
        }
    }

    pub fn assignment(&self) -> Option<Assignment> {
        self.lease.map(|lease| lease.assignment)
    }

    /// The NTP servers that the lease names.
    pub fn time_servers(&self) -> Vec<Ipv4Addr> {
        self.lease.iter().flat_map(|lease| lease.time_servers).flatten().collect()
    }

    fn enter(&mut self, phase: Phase, at: Instant) {
        self.phase = phase;
        self.tries = 0;
        self.next_step_at = at;
        self.exchange_started = at;
    }

    fn start_over(&mut self, at: Instant) {
        self.lease = None;
        self.xid = crate::random();
        self.enter(Phase::Selecting, at);
    }

    /// Confirms the lease or starts over, since the cable may lead to another network now (3.7).
    pub fn link_came_up(&mut self, now: Instant) {
        match self.assignment() {
            Some(held) => self.enter(Phase::Requesting { address: held.address(), server: None }, now),
            None => self.start_over(now),
        }
    }

    pub fn poll(&mut self, now: Instant) {
        if self.lease.is_some_and(|lease| now >= lease.expires_at) {
            tracing::warn!("DHCP: the lease has expired");
            self.start_over(now);
        }
        if now < self.next_step_at {
            return;
        }
        let backoff = (FIRST_RETRY * (1 << self.tries.min(5))).min(LONGEST_RETRY);
        let mut wait = backoff + Duration::from_millis((crate::random() % 1000).into()) - Duration::from_millis(500);
        match (self.phase, self.lease) {
            (Phase::Requesting { .. }, _) if self.tries == REQUEST_TRIES => return self.start_over(now),
            (Phase::Requesting { address, server }, _) => {
                let mut options = vec![DhcpOption::RequestedIpAddress(address)];
                if let Some(server) = server {
                    options.push(DhcpOption::ServerIdentifier(server));
                }
                self.send(MessageType::Request, NO_ADDRESS, None, options, now);
                wait = wait.min(if server.is_some() { 2 * FIRST_RETRY } else { CONFIRM_RETRY });
            }
            (Phase::Probing(lease), _) if self.tries == PROBES => return self.bind(lease),
            (Phase::Probing(lease), _) => {
                self.outbox.push(Arp::probe(self.mac, lease.assignment.address()).emit());
                wait = PROBE_INTERVAL;
            }
            (Phase::Bound, Some(lease)) => {
                self.exchange_started = now;
                self.xid = crate::random();
                let (server, deadline) = if now < lease.rebind_at {
                    (Some(lease.server), lease.rebind_at)
                } else {
                    (None, lease.expires_at)
                };
                self.send(MessageType::Request, lease.assignment.address(), server, [], now);
                wait = ((deadline - now) / 2).max(SHORTEST_RENEWAL_RETRY).min(deadline - now);
            }
            (Phase::Selecting | Phase::Bound, _) => self.send(MessageType::Discover, NO_ADDRESS, None, [], now),
        }
        self.tries += 1;
        self.next_step_at = now + wait;
    }

    fn bind(&mut self, lease: Lease) {
        self.lease = Some(lease);
        self.enter(Phase::Bound, lease.renew_at);
    }

    pub fn receive(&mut self, station: Mac, bytes: &[u8], now: Instant) {
        let Some(message) = parse(bytes) else { return };
        if message.opcode() != Opcode::BootReply || message.xid() != self.xid || message.chaddr() != self.mac {
            return;
        }
        let Some(&DhcpOption::ServerIdentifier(server)) = message.opts().get(OptionCode::ServerIdentifier) else {
            return;
        };
        let expects_reply = match self.phase {
            Phase::Requesting { server: chosen, .. } => chosen.is_none_or(|chosen| chosen == server),
            Phase::Bound => self.tries > 0,
            Phase::Selecting | Phase::Probing(_) => false,
        };
        match (message.opts().msg_type(), self.parse_lease(&message, (station, server))) {
            (Some(MessageType::Offer), Some(lease)) if matches!(self.phase, Phase::Selecting) => {
                self.enter(Phase::Requesting { address: lease.assignment.address(), server: Some(server) }, now);
            }
            (Some(MessageType::Ack), Some(lease)) if expects_reply => {
                if self.assignment().map(Assignment::address) == Some(lease.assignment.address()) {
                    tracing::info!("DHCP: the lease is renewed");
                    self.bind(lease);
                } else {
                    self.lease = None;
                    self.enter(Phase::Probing(lease), now);
                }
            }
            (Some(MessageType::Nak), _) if expects_reply => {
                tracing::warn!("DHCP: {server} refuses our address");
                // A server that offers and then refuses must not make us spin.
                self.start_over(if self.lease.is_some() { now } else { now + FIRST_RETRY });
            }
            _ => {}
        }
    }

    fn parse_lease(&self, message: &Message, server: (Mac, Ipv4Addr)) -> Option<Lease> {
        let address = message.yiaddr();
        // A lease with no mask gets the mask of its address's class.
        let mut prefix = 8 * (1 + address.octets()[0].leading_ones().min(2) as u8);
        let mut gateway = None;
        let mut seconds = None;
        let mut renew = None;
        let mut rebind = None;
        let mut time_servers = [None; MAX_TIME_SERVERS];
        for (_, option) in message.opts().iter() {
            match option {
                DhcpOption::SubnetMask(mask) => prefix = ipnet::ipv4_mask_to_prefix(*mask).ok()?,
                DhcpOption::Router(routers) => gateway = routers.first().copied(),
                DhcpOption::AddressLeaseTime(value) => seconds = Some(*value.max(&SHORTEST_LEASE_SECONDS)),
                DhcpOption::Renewal(value) => renew = Some(*value),
                DhcpOption::Rebinding(value) => rebind = Some(*value),
                DhcpOption::NtpServers(servers) => time_servers = std::array::from_fn(|n| servers.get(n).copied()),
                _ => {}
            }
        }
        let lease_time = Duration::from_secs(seconds?.into());
        let duration_below = |value: Option<u32>, limit| {
            value.map(|value| Duration::from_secs(value.into())).filter(|&value| !value.is_zero() && value < limit)
        };
        let rebind = duration_below(rebind, lease_time).unwrap_or(lease_time / 8 * 7);
        let renew = duration_below(renew, rebind).unwrap_or((lease_time / 2).min(rebind));
        let assignment = Assignment::lenient(address, prefix, gateway).ok()?;
        Some(Lease {
            assignment,
            server,
            renew_at: self.exchange_started + renew,
            rebind_at: self.exchange_started + rebind,
            expires_at: self.exchange_started + lease_time,
            time_servers,
        })
    }

    /// Checks an ARP frame for an address conflict. A new address is declined at the first conflict, and an address in
    /// use at the second.
    pub fn receive_arp(&mut self, arp: Arp, now: Instant) {
        let (lease, is_new) = match (self.phase, self.lease) {
            (Phase::Probing(lease), _) => (lease, true),
            (_, Some(lease)) => (lease, false),
            _ => return,
        };
        let address = lease.assignment.address();
        let is_rival_probe = is_new && arp.sender.1 == NO_ADDRESS && arp.target.1 == address;
        if arp.sender.0 == self.mac || (arp.sender.1 != address && !is_rival_probe) {
            return;
        }
        if !is_new && self.defended_at.replace(now).is_none_or(|last| now > last + CONFLICT_INTERVAL) {
            return self.outbox.push(Arp::announcement(self.mac, address).emit());
        }
        tracing::warn!("DHCP: another host uses {address}, so it is declined");
        let options = [DhcpOption::RequestedIpAddress(address), DhcpOption::ServerIdentifier(lease.server.1)];
        self.send(MessageType::Decline, NO_ADDRESS, None, options, now);
        self.start_over(now + CONFLICT_INTERVAL);
    }

    pub fn release(&mut self, now: Instant) {
        if let Some(Lease { assignment, server, .. }) = self.lease.take() {
            self.send(
                MessageType::Release,
                assignment.address(),
                Some(server),
                [DhcpOption::ServerIdentifier(server.1)],
                now,
            );
        }
    }

    /// Queues a message for `server`, or as a broadcast if there is none.
    fn send(
        &mut self,
        kind: MessageType,
        client_address: Ipv4Addr,
        server: Option<(Mac, Ipv4Addr)>,
        options: impl IntoIterator<Item = DhcpOption>,
        now: Instant,
    ) {
        use OptionCode::{AddressLeaseTime, NtpServers, Rebinding, Renewal, Router, SubnetMask};
        let mut message = Message::new_with_id(self.xid, client_address, NO_ADDRESS, NO_ADDRESS, NO_ADDRESS, &self.mac);
        let mut all_options =
            vec![DhcpOption::MessageType(kind), DhcpOption::ClientIdentifier([&[1], &self.mac[..]].concat())];
        all_options.extend(options);
        // Table 5 of RFC 2131 forbids these fields in the other messages.
        if matches!(kind, MessageType::Discover | MessageType::Request) {
            message
                .set_secs(now.saturating_duration_since(self.exchange_started).as_secs().min(u16::MAX.into()) as u16);
            all_options.push(DhcpOption::ClassIdentifier(self.vendor_class.clone().into_bytes()));
            all_options.push(DhcpOption::ParameterRequestList(vec![
                SubnetMask,
                Router,
                AddressLeaseTime,
                Renewal,
                Rebinding,
                NtpServers,
            ]));
            all_options.extend(self.host_name.clone().map(DhcpOption::Hostname));
        }
        message.set_opts(all_options.into_iter().collect());
        if let Ok(mut bytes) = message.to_vec() {
            bytes.resize(bytes.len().max(MIN_MESSAGE_LEN), 0);
            self.outbox.push(frame::dhcp_frame(
                (self.mac, client_address),
                server.unwrap_or((BROADCAST, Ipv4Addr::BROADCAST)),
                &bytes,
            ));
        }
    }
}

/// Reads a DHCP message, if it is one for Ethernet.
pub(super) fn parse(bytes: &[u8]) -> Option<Message> {
    let (header, options) = bytes.split_at_checked(OPTIONS_OFFSET).filter(|(header, _)| header[1..3] == [1, 6])?;
    Message::from_bytes(&[header, &known_options(options)].concat()).ok()
}

/// Keeps only the well-formed options that this crate uses. dhcproto stops at the first option that it cannot read, so
/// one malformed, irrelevant option would hide the rest.
fn known_options(mut options: &[u8]) -> Vec<u8> {
    let mut known = Vec::new();
    loop {
        options = match options {
            [0, rest @ ..] => rest,
            [code @ 0..=254, length, rest @ ..] if usize::from(*length) <= rest.len() => {
                let (value, rest) = rest.split_at((*length).into());
                match (code, value) {
                    (53, [kind]) => known.extend([53, 1, *kind]),
                    (1 | 3 | 50 | 51 | 54 | 58 | 59, [a, b, c, d, ..]) => known.extend([*code, 4, *a, *b, *c, *d]),
                    (42, [_, _, _, _, ..]) if value.len() % 4 == 0 => known.extend([&[42, *length], value].concat()),
                    _ => {}
                }
                rest
            }
            _ => return [&known[..], &[255]].concat(),
        };
    }
}
