//! Which address the module uses (10.9.3.2.b): a lease, or after ten seconds without one the static
//! address. No I/O happens here.

use std::time::{Duration, Instant};

use super::dhcp::Client;
use super::frame::{Arp, Frame, Mac};
use super::{Assignment, Profile};

const FALLBACK_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Choice {
    /// No address, since this moment.
    Waiting(Instant),
    Leased,
    Static,
}

pub(crate) struct Policy {
    mac: Mac,
    pub client: Client,
    pub fallback: Assignment,
    choice: Choice,
    /// When the link last came up.
    link_up: Instant,
    has_warned: bool,
}

impl Policy {
    pub fn new(mac: Mac, profile: Profile, now: Instant) -> Self {
        let client = Client::new(mac, profile.vendor_class, now);
        Self { mac, client, fallback: profile.fallback, choice: Choice::Waiting(now), link_up: now, has_warned: false }
    }

    pub fn link_came_up(&mut self, now: Instant) {
        self.client.link_came_up(now);
        self.link_up = now;
        if let Choice::Waiting(since) = &mut self.choice {
            *since = now;
        }
    }

    /// The address to use now. A host that is connected to the static one is never cut off.
    pub fn poll(&mut self, now: Instant, has_hosts: bool) -> Option<Assignment> {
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
        match self.choice {
            Choice::Waiting(_) => None,
            Choice::Leased => self.client.assignment(),
            Choice::Static => Some(self.fallback),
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
        if !self.is_static() || arp.sender.0 == self.mac {
            return;
        }
        // The standard leaves us no other address to take.
        if arp.sender.1 == self.fallback.address() && !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("another host uses {} too; change ours with .RMMIP, or run a DHCP server", arp.sender.1);
        }
        // The stack knows nothing yet of a lease that waits for the hosts to leave, but its server
        // must reach us to renew it.
        if arp.is_request && self.client.assignment().is_some_and(|held| held.address() == arp.target.1) {
            self.client
                .outbox
                .push(Arp { is_request: false, sender: (self.mac, arp.target.1), target: arp.sender }.emit());
        }
    }
}
