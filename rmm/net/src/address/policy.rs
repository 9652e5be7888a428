//! Chooses the module's addresses (10.9.3.2.b): a DHCP lease or, after ten seconds without a lease, the static address
//! and a link-local address, each unless another host has it. No I/O happens here.

use std::time::{Duration, Instant};

use super::claim::{Claim, STATIC_PROBE_INTERVAL};
use super::dhcp::Client;
use super::frame::{Arp, Frame, Mac};
use super::{Addresses, Assignment, Profile};

const FALLBACK_AFTER: Duration = Duration::from_secs(10);
/// How long before [`FALLBACK_AFTER`] the probes for the static address begin, so that they end in time.
const STATIC_LEAD: Duration = STATIC_PROBE_INTERVAL.saturating_mul(5);
/// How long before [`FALLBACK_AFTER`] the probes for a link-local address begin.
const LINK_LOCAL_LEAD: Duration = Duration::from_millis(7500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum AddressState {
    /// The module has had no address since this moment.
    Waiting(Instant),
    Leased,
    Static,
}

/// The state machine that chooses between a lease, the static address and a link-local address.
pub(crate) struct Policy {
    mac: Mac,
    pub client: Client,
    pub fallback: Assignment,
    pub wants_link_local: bool,
    state: AddressState,
    /// When the link last came up.
    link_up_at: Instant,
    static_claim: Option<Claim>,
    link_local_claim: Option<Claim>,
    /// The static address from before `.RMMIP`. It stays in use while the new address is probed for.
    previous_static: Option<Assignment>,
}

impl Policy {
    pub fn new(mac: Mac, profile: Profile, now: Instant) -> Self {
        Self {
            mac,
            client: Client::new(mac, profile.vendor_class, now),
            fallback: profile.fallback,
            wants_link_local: true,
            state: AddressState::Waiting(now),
            link_up_at: now,
            static_claim: None,
            link_local_claim: None,
            previous_static: None,
        }
    }

    pub fn link_came_up(&mut self, now: Instant) {
        self.client.link_came_up(now);
        self.link_up_at = now;
        for claim in self.static_claim.iter_mut().chain(&mut self.link_local_claim) {
            claim.probe_again(now);
        }
        if let AddressState::Waiting(since) = &mut self.state {
            *since = now;
        }
    }

    /// Advances the timers, and returns the addresses to use now. While hosts are connected to a static or link-local
    /// address, a new lease does not replace that address.
    pub fn poll(&mut self, now: Instant, has_hosts: bool) -> Addresses {
        self.client.poll(now);
        self.state = match (self.state, self.client.assignment()) {
            (AddressState::Static, Some(_)) if has_hosts => AddressState::Static,
            (_, Some(_)) => AddressState::Leased,
            // After a change of cable, the ten seconds include the tries to confirm the old lease.
            (AddressState::Leased, None) => {
                AddressState::Waiting(if now < self.link_up_at + 2 * FALLBACK_AFTER { self.link_up_at } else { now })
            }
            (AddressState::Waiting(since), None) if now >= since + FALLBACK_AFTER => AddressState::Static,
            (unchanged, None) => unchanged,
        };
        self.update_claims(now);
        let static_address = self.static_claim.as_ref().and_then(Claim::held);
        let link_local = self.link_local_claim.as_ref().and_then(Claim::held);
        match self.state {
            AddressState::Waiting(_) => Addresses::default(),
            AddressState::Leased => Addresses { main: self.client.assignment(), link_local: None },
            AddressState::Static => Addresses { main: static_address.or(self.previous_static), link_local },
        }
    }

    fn update_claims(&mut self, now: Instant) {
        let mac = self.mac;
        let is_static = self.is_static();
        let is_due = |lead| {
            is_static || matches!(self.state, AddressState::Waiting(since) if now + lead >= since + FALLBACK_AFTER)
        };
        let wants_static = is_due(STATIC_LEAD);
        let wants_link_local =
            is_due(LINK_LOCAL_LEAD) && self.wants_link_local && !self.fallback.address().is_link_local();
        if let Some(old) = self.static_claim.take_if(|claim| claim.wanted != self.fallback) {
            self.previous_static = old.held().or(self.previous_static);
        }
        if !wants_static {
            self.static_claim = None;
        } else if self.static_claim.is_none() {
            self.static_claim = Some(Claim::for_static(mac, self.fallback, now));
        }
        if !wants_link_local {
            self.link_local_claim = None;
        } else if self.link_local_claim.is_none() {
            self.link_local_claim = Some(Claim::link_local(mac, now));
        }
        for claim in self.static_claim.iter_mut().chain(&mut self.link_local_claim) {
            claim.poll(now, is_static, &mut self.client.outbox);
        }
        if !self.static_claim.as_ref().is_some_and(Claim::is_undecided) {
            self.previous_static = None;
        }
    }

    pub fn is_static(&self) -> bool {
        self.state == AddressState::Static
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        match Frame::parse(bytes) {
            Some(Frame::Dhcp(station, message)) => self.client.receive(station, message, now),
            Some(Frame::Arp(arp)) => self.receive_arp(arp, now),
            None => {}
        }
    }

    fn receive_arp(&mut self, arp: Arp, now: Instant) {
        self.client.receive_arp(arp, now);
        for claim in self.static_claim.iter_mut().chain(&mut self.link_local_claim) {
            claim.receive_arp(arp, now, &mut self.client.outbox);
        }
        // ARP for the leased address is answered here in two cases. While hosts use the static address, the lease is
        // not configured, yet the DHCP server must reach it to renew it. And the TAP stack ignores ARP probes.
        let is_for_lease =
            arp.is_request && self.client.assignment().is_some_and(|held| held.address() == arp.target.1);
        if is_for_lease && (self.is_static() || arp.sender.1.is_unspecified()) && arp.sender.0 != self.mac {
            let reply = Arp { is_request: false, sender: (self.mac, arp.target.1), target: arp.sender };
            self.client.outbox.push(reply.emit());
        }
    }
}
