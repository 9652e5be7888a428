//! Getting and keeping the module's address. DHCP and ARP go as raw frames, so one state machine
//! serves both stacks.

mod cable;
mod claim;
mod dhcp;
mod frame;
mod policy;
#[cfg(test)]
mod tests;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_wire::Assignment;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;

use crate::system::{FrameSocket, Interface};
use crate::{Network, tap};
pub use dhcp::MAX_TIME_SERVERS;
use frame::Mac;
pub(crate) use frame::{Arp, SERVER_PORT, classify_frame};
use policy::Policy;

/// How often timers and the carrier are checked.
const TICK: Duration = Duration::from_millis(100);
/// The wait before we try again to set an address that could not be set.
const ASSIGN_RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// The settings with which a managed interface gets its address.
pub struct Profile {
    /// The vendor class identifier, which is DHCP option 60.
    pub vendor_class: String,
    /// The static address.
    pub fallback: Assignment,
}

/// A [`Profile`], with the host name that a DHCP server is told.
#[doc(hidden)]
pub struct NamedProfile {
    pub profile: Profile,
    pub host_name: Option<String>,
}

impl From<Profile> for NamedProfile {
    fn from(profile: Profile) -> Self {
        Self { profile, host_name: None }
    }
}

/// The addresses of a managed interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Addresses {
    /// A lease, or the static address.
    pub main: Option<Assignment>,
    pub link_local: Option<Assignment>,
}

impl Addresses {
    /// The addresses, the main one first. Both stacks use the first as the source address if the destination is in
    /// neither network, as for a multicast group.
    pub fn iter(self) -> impl Iterator<Item = Assignment> {
        self.main.into_iter().chain(self.link_local)
    }

    fn log(self, is_static: bool) {
        let main = self.main.map(|it| format!("{it} ({})", if is_static { "static" } else { "DHCP" }));
        let all: Vec<_> = main.into_iter().chain(self.link_local.map(|it| format!("{it} (link-local)"))).collect();
        if all.is_empty() {
            tracing::warn!("the module has no address now");
        } else {
            tracing::info!("the address is {}", all.join(", and "));
        }
    }
}

/// The addresses that the module claims when it has no lease.
#[derive(Clone, Copy)]
struct Fallback {
    static_address: Assignment,
    wants_link_local: bool,
}

/// Sends and receives the raw DHCP and ARP frames, on either stack.
pub(crate) enum FrameLink {
    Kernel(FrameSocket),
    Tap(Arc<tap::Stack>, mpsc::Receiver<Vec<u8>>),
}

impl FrameLink {
    /// Receives the next frame. Returns `None` if receiving fails, as it does while the interface is down.
    async fn receive(&mut self) -> Option<Vec<u8>> {
        match self {
            Self::Kernel(frames) => frames.receive().await.ok(),
            Self::Tap(_, frames) => frames.recv().await,
        }
    }

    fn send_all(&self, frames: &mut Vec<Vec<u8>>) {
        for frame in frames.drain(..) {
            let sent = match self {
                Self::Kernel(frames) => frames.send(&frame),
                Self::Tap(stack, _) => stack.send_frame(&frame),
            };
            if let Err(error) = sent {
                tracing::debug!("a DHCP or ARP frame was not sent: {error}");
            }
        }
    }
}

/// The task that manages an interface's address.
pub struct Manager {
    fallback: watch::Sender<Fallback>,
    time_servers: watch::Receiver<Vec<Ipv4Addr>>,
    task: JoinHandle<io::Result<()>>,
}

impl Manager {
    pub(crate) fn start(
        network: Network,
        interface: Interface,
        link: FrameLink,
        mac: Mac,
        named: NamedProfile,
    ) -> Self {
        let NamedProfile { profile, host_name } = named;
        let (fallback, changes) = watch::channel(Fallback { static_address: profile.fallback, wants_link_local: true });
        let (server_sender, time_servers) = watch::channel(Vec::new());
        let mut policy = Policy::new(mac, profile, Instant::now());
        policy.client.host_name = host_name;
        let task = tokio::spawn(manage(network, interface, link, mac, policy, changes, server_sender));
        Self { fallback, time_servers, task }
    }

    /// Manages a cable to one host, with a DHCP server on `socket`.
    pub(crate) fn on_cable(
        network: Network,
        interface: Interface,
        socket: UdpSocket,
        static_address: Assignment,
    ) -> Self {
        let (fallback, changes) = watch::channel(Fallback { static_address, wants_link_local: false });
        let (_, time_servers) = watch::channel(Vec::new());
        Self { fallback, time_servers, task: tokio::spawn(cable::manage(network, interface, socket, changes)) }
    }

    pub fn set_fallback(&self, fallback: Assignment) {
        self.fallback.send_modify(|it| it.static_address = fallback);
    }

    /// Sets whether a link-local address is claimed beside the static address. The default is `true`.
    pub fn set_link_local(&self, is_wanted: bool) {
        self.fallback.send_modify(|it| it.wants_link_local = is_wanted);
    }

    /// Subscribes to the NTP servers of the lease that is in use.
    #[doc(hidden)]
    pub fn time_servers(&self) -> watch::Receiver<Vec<Ipv4Addr>> {
        self.time_servers.clone()
    }

    /// Returns once the interface has been removed, as a USB adapter may be.
    pub async fn lost(&self) {
        self.fallback.closed().await;
    }

    /// Releases the lease, and restores the interface's original settings.
    pub async fn stop(self) -> io::Result<()> {
        drop(self.fallback);
        self.task.await?
    }
}

async fn manage(
    network: Network,
    mut interface: Interface,
    mut link: FrameLink,
    mac: Mac,
    mut policy: Policy,
    mut fallback: watch::Receiver<Fallback>,
    time_servers: watch::Sender<Vec<Ipv4Addr>>,
) -> io::Result<()> {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut applied = Addresses::default();
    let mut had_carrier = true;
    let mut must_apply = false;
    let mut failed_at = None::<Instant>;
    loop {
        tokio::select! {
            changed = fallback.changed() => match changed {
                Ok(()) => {
                    let wanted = *fallback.borrow();
                    policy.fallback = wanted.static_address;
                    policy.wants_link_local = wanted.wants_link_local;
                }
                Err(_) => break,
            },
            Some(frame) = link.receive() => policy.receive(&frame, Instant::now()),
            _ = ticks.tick() => {
                let Some(has_carrier) = interface.has_carrier().await else { return Ok(()) };
                must_apply |= failed_at.take_if(|at| at.elapsed() >= ASSIGN_RETRY_INTERVAL).is_some();
                if has_carrier != had_carrier {
                    had_carrier = has_carrier;
                    tracing::info!("the link is {}", if has_carrier { "up" } else { "down" });
                    if has_carrier {
                        policy.link_came_up(Instant::now());
                        // Routes do not outlive an interface that was set down.
                        must_apply |= applied != Addresses::default();
                    }
                }
            }
        }
        let wanted = policy.poll(Instant::now(), network.has_connections());
        if std::mem::take(&mut must_apply) || wanted != applied {
            let result = match &link {
                FrameLink::Kernel(_) => interface.assign(wanted).await,
                FrameLink::Tap(stack, _) => stack.assign(wanted),
            };
            match &result {
                Err(error) => tracing::error!("cannot change the address: {error}"),
                Ok(()) => wanted.log(policy.is_static()),
            }
            applied = wanted;
            failed_at = result.is_err().then(Instant::now);
            let usable = if result.is_ok() { wanted } else { Addresses::default() };
            policy.client.outbox.extend(usable.iter().map(|it| Arp::announcement(mac, it.address()).emit()));
            network.set_addresses(usable);
        }
        let servers = if policy.is_static() { Vec::new() } else { policy.client.time_servers() };
        if servers != *time_servers.borrow() {
            time_servers.send_replace(servers);
        }
        link.send_all(&mut policy.client.outbox);
    }
    policy.client.release(Instant::now());
    link.send_all(&mut policy.client.outbox);
    interface.restore().await
}
