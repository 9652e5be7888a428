//! Claiming an address without a DHCP server: probing for it, announcing it and defending it (RFC 5227, and RFC 3927
//! for a link-local address). No I/O happens here.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use rmm_wire::Assignment;

use super::frame::{Arp, BROADCAST, Mac};

const PROBES: u32 = 3;
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(2);
const DEFEND_INTERVAL: Duration = Duration::from_secs(10);
/// After this many conflicts, the claim is retried only once a minute.
const MAX_CONFLICTS: u32 = 10;
const RATE_LIMIT_INTERVAL: Duration = Duration::from_secs(60);
/// The time between the probes for the static address, as for a lease. With the RFC's times, `.RESET` would take seven
/// seconds.
pub(super) const STATIC_PROBE_INTERVAL: Duration = Duration::from_millis(300);
const STATIC_RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// The state of the claim to one static or link-local address.
pub(super) struct Claim {
    mac: Mac,
    pub wanted: Assignment,
    /// Chooses link-local addresses, or `None` for a static address. The seed is the MAC address, so each start tries
    /// the same addresses.
    rng: Option<fastrand::Rng>,
    is_held: bool,
    /// How many probes this round has sent. It is one more than [`PROBES`] once nobody has objected.
    probes: u32,
    next_probe_at: Instant,
    second_announcement_at: Option<Instant>,
    defended_at: Option<Instant>,
    conflicts: u32,
}

fn random_link_local(rng: &mut fastrand::Rng) -> Assignment {
    Assignment::new(Ipv4Addr::new(169, 254, rng.u8(1..=254), rng.u8(..)), 16, None).unwrap_or_default()
}

fn random_delay() -> Duration {
    Duration::from_millis((crate::random() % 1000).into())
}

impl Claim {
    pub fn for_static(mac: Mac, wanted: Assignment, now: Instant) -> Self {
        Self {
            mac,
            wanted,
            rng: None,
            is_held: false,
            probes: 0,
            next_probe_at: now,
            second_announcement_at: None,
            defended_at: None,
            conflicts: 0,
        }
    }

    /// A claim to a link-local address. Its probes take up to seven seconds.
    pub fn link_local(mac: Mac, now: Instant) -> Self {
        let mut rng = fastrand::Rng::with_seed(mac.iter().fold(0, |seed, &byte| seed << 8 | u64::from(byte)));
        let first = Self::for_static(mac, random_link_local(&mut rng), now + random_delay());
        Self { rng: Some(rng), ..first }
    }

    pub fn held(&self) -> Option<Assignment> {
        self.is_held.then_some(self.wanted)
    }

    /// Whether the first round of probes is still under way.
    pub fn is_undecided(&self) -> bool {
        !self.is_held && self.conflicts == 0
    }

    /// Begins a new round of probes, since the cable may lead to another network now. An address that is held stays
    /// in use unless someone objects.
    pub fn probe_again(&mut self, now: Instant) {
        self.probes = 0;
        self.next_probe_at = now;
    }

    /// Sends the probes and the second announcement when they are due. The first announcement is made by the caller
    /// that sets the address.
    pub fn poll(&mut self, now: Instant, may_use_address: bool, outbox: &mut Vec<Vec<u8>>) {
        let address = self.wanted.address();
        if self.probes <= PROBES && now >= self.next_probe_at {
            if self.probes < PROBES {
                outbox.push(Arp::probe(self.mac, address).emit());
            }
            self.probes += 1;
            self.next_probe_at = now
                + match self.rng {
                    None => STATIC_PROBE_INTERVAL,
                    Some(_) if self.probes < PROBES => Duration::from_secs(1) + random_delay(),
                    Some(_) => Duration::from_secs(2),
                };
        }
        if self.probes > PROBES && may_use_address && !self.is_held {
            self.is_held = true;
            self.second_announcement_at = Some(now + ANNOUNCE_INTERVAL);
        }
        if self.second_announcement_at.take_if(|at| now >= *at).is_some() && self.is_held {
            outbox.push(Arp::announcement(self.mac, address).emit());
        }
    }

    pub fn receive_arp(&mut self, arp: Arp, now: Instant, outbox: &mut Vec<Vec<u8>>) {
        let address = self.wanted.address();
        let (station, claimed) = arp.sender;
        let asks_for_address = arp.is_request && arp.target.1 == address;
        // Two modules that are switched on together probe together. One of them must still get the static address.
        let is_rival = asks_for_address && claimed.is_unspecified() && (self.rng.is_some() || station < self.mac);
        let may_defend =
            self.is_held && self.probes > PROBES && self.defended_at.is_none_or(|at| now >= at + DEFEND_INTERVAL);
        if station == self.mac || (self.probes == 0 && !self.is_held) {
            // The frame is ignored: the module sent it, or the round of probes has yet to begin.
        } else if claimed == address && may_defend {
            self.defended_at = Some(now);
            outbox.push(Arp::announcement(self.mac, address).emit());
        } else if claimed == address || (is_rival && !self.is_held) {
            self.handle_conflict(station, now);
        } else if asks_for_address && self.is_held && (self.rng.is_some() || claimed.is_unspecified()) {
            // The TAP stack answers no probe, and RFC 3927 (2.5) wants every host to hear of a link-local address.
            let mut reply = Arp { is_request: false, sender: (self.mac, address), target: arp.sender }.emit();
            reply[..6].copy_from_slice(&BROADCAST);
            outbox.push(reply);
        }
    }

    fn handle_conflict(&mut self, station: Mac, now: Instant) {
        if self.rng.is_none() && (self.is_held || self.conflicts == 0) {
            let address = self.wanted.address();
            let station = station.map(|byte| format!("{byte:02x}")).join(":");
            tracing::warn!(
                "{address} belongs to the host {station}, so the module does without it until that has left; \
                 give one of them another address with .RMMIP, or run a DHCP server"
            );
        }
        if let Some(rng) = &mut self.rng {
            self.wanted = random_link_local(rng);
        }
        self.is_held = false;
        self.probes = 0;
        self.defended_at = None;
        self.conflicts = self.conflicts.saturating_add(1);
        self.next_probe_at = now
            + match self.rng {
                _ if self.conflicts > MAX_CONFLICTS => RATE_LIMIT_INTERVAL,
                None => STATIC_RETRY_INTERVAL,
                Some(_) => random_delay(),
            };
    }
}
