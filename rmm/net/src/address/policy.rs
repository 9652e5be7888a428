//! Which addresses the module uses (10.9.3.2.b): a lease, or after ten seconds without one the static
//! address and a link-local one, each unless another host has it. No I/O happens here.

use std::time::{Duration, Instant};

use super::claim::{Claim, QUICK_PROBES};
use super::dhcp::Client;
use super::frame::{Arp, Frame, Mac};
use super::{Addresses, Assignment, Profile};

const FALLBACK_AFTER: Duration = Duration::from_secs(10);
/// How long before [`FALLBACK_AFTER`] the probes for the static address begin, so that they end in time.
const STATIC_LEAD: Duration = QUICK_PROBES.saturating_mul(5);
/// How long before [`FALLBACK_AFTER`] the probes for a link-local address begin.
const LINK_LOCAL_LEAD: Duration = Duration::from_millis(7500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Choice {
    /// The module has had no address since this moment.
    Waiting(Instant),
    Leased,
    Static,
}

pub(crate) struct Policy {
    mac: Mac,
    pub client: Client,
    pub fallback: Assignment,
    pub wants_link_local: bool,
    choice: Choice,
    /// When the link last came up.
    link_up: Instant,
    fixed: Option<Claim>,
    link_local: Option<Claim>,
    /// The static address from before `.RMMIP`, while the new one is probed for.
    former: Option<Assignment>,
}

impl Policy {
    pub fn new(mac: Mac, profile: Profile, now: Instant) -> Self {
        Self {
            mac,
            client: Client::new(mac, profile.vendor_class, now),
            fallback: profile.fallback,
            wants_link_local: true,
            choice: Choice::Waiting(now),
            link_up: now,
            fixed: None,
            link_local: None,
            former: None,
        }
    }

    pub fn link_came_up(&mut self, now: Instant) {
        self.client.link_came_up(now);
        self.link_up = now;
        for claim in self.fixed.iter_mut().chain(&mut self.link_local) {
            claim.probe_again(now);
        }
        if let Choice::Waiting(since) = &mut self.choice {
            *since = now;
        }
    }

    /// The addresses to use now. A host that is connected to one that is no lease is never cut off.
    pub fn poll(&mut self, now: Instant, has_hosts: bool) -> Addresses {
        self.client.poll(now);
        self.choice = match (self.choice, self.client.assignment()) {
            (Choice::Static, Some(_)) if has_hosts => Choice::Static,
            (_, Some(_)) => Choice::Leased,
            // After a change of cable, the ten seconds include the tries to confirm the old lease.
            (Choice::Leased, None) => {
                Choice::Waiting(if now < self.link_up + 2 * FALLBACK_AFTER { self.link_up } else { now })
            }
            (Choice::Waiting(since), None) if now >= since + FALLBACK_AFTER => Choice::Static,
            (unchanged, None) => unchanged,
        };
        self.keep_claims(now);
        let fixed = self.fixed.as_ref().and_then(Claim::held);
        let link_local = self.link_local.as_ref().and_then(Claim::held);
        match self.choice {
            Choice::Waiting(_) => Addresses::default(),
            Choice::Leased => Addresses { main: self.client.assignment(), link_local: None },
            Choice::Static => Addresses { main: fixed.or(self.former), link_local },
        }
    }

    fn keep_claims(&mut self, now: Instant) {
        let mac = self.mac;
        let is_static = self.is_static();
        let is_due =
            |lead| is_static || matches!(self.choice, Choice::Waiting(since) if now + lead >= since + FALLBACK_AFTER);
        let wants_fixed = is_due(STATIC_LEAD);
        let wants_link_local =
            is_due(LINK_LOCAL_LEAD) && self.wants_link_local && !self.fallback.address().is_link_local();
        if let Some(old) = self.fixed.take_if(|claim| claim.wanted != self.fallback) {
            self.former = old.held().or(self.former);
        }
        if !wants_fixed {
            self.fixed = None;
        } else if self.fixed.is_none() {
            self.fixed = Some(Claim::fixed(mac, self.fallback, now));
        }
        if !wants_link_local {
            self.link_local = None;
        } else if self.link_local.is_none() {
            self.link_local = Some(Claim::link_local(mac, now));
        }
        for claim in self.fixed.iter_mut().chain(&mut self.link_local) {
            claim.poll(now, is_static, &mut self.client.outbox);
        }
        if !self.fixed.as_ref().is_some_and(Claim::is_undecided) {
            self.former = None;
        }
    }

    pub fn is_static(&self) -> bool {
        self.choice == Choice::Static
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        match Frame::parse(bytes) {
            Some(Frame::Dhcp(station, message)) => self.client.receive(station, message, now),
            Some(Frame::Arp(arp)) => self.hear(arp, now),
            None => {}
        }
    }

    fn hear(&mut self, arp: Arp, now: Instant) {
        self.client.hear(arp, now);
        for claim in self.fixed.iter_mut().chain(&mut self.link_local) {
            claim.hear(arp, now, &mut self.client.outbox);
        }
        // The stack knows nothing yet of a lease that waits for the hosts to leave, but its server
        // must reach us to renew it. And our own stack answers no probe.
        let is_for_lease =
            arp.is_request && self.client.assignment().is_some_and(|held| held.address() == arp.target.1);
        if is_for_lease && (self.is_static() || arp.sender.1.is_unspecified()) && arp.sender.0 != self.mac {
            let reply = Arp { is_request: false, sender: (self.mac, arp.target.1), target: arp.sender };
            self.client.outbox.push(reply.emit());
        }
    }
}
