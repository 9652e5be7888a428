//! Getting and keeping the module's address. DHCP and ARP go as raw frames, so one state machine
//! serves both stacks.

mod dhcp;
mod frame;
mod policy;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_wire::Assignment;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;

use crate::netlink::Interface;
use crate::{Network, kernel, tap};
use frame::Mac;
pub(crate) use frame::{Arp, is_for_client};
use policy::Policy;

/// How often timers and the carrier are looked at.
const TICK: Duration = Duration::from_millis(100);
/// For an address that could not be set.
const RETRY: Duration = Duration::from_secs(10);

pub struct Profile {
    /// DHCP option 60.
    pub vendor_class: String,
    /// The static address.
    pub fallback: Assignment,
}

pub(crate) enum Link {
    Kernel(kernel::Frames),
    Tap(Arc<tap::Stack>, mpsc::Receiver<Vec<u8>>),
}

impl Link {
    /// `None` if there is nothing to be had now, as while the interface is down.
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
            sent.unwrap_or_else(|error| tracing::debug!("a DHCP or ARP frame was not sent: {error}"));
        }
    }
}

/// The task that manages an interface's address.
pub struct Manager {
    fallback: watch::Sender<Assignment>,
    task: JoinHandle<io::Result<()>>,
}

impl Manager {
    pub(crate) fn start(network: Network, interface: Interface, link: Link, mac: Mac, profile: Profile) -> Self {
        let (fallback, changes) = watch::channel(profile.fallback);
        let policy = Policy::new(mac, profile, Instant::now());
        Self { fallback, task: tokio::spawn(manage(network, interface, link, mac, policy, changes)) }
    }

    pub fn set_fallback(&self, fallback: Assignment) {
        self.fallback.send_replace(fallback);
    }

    /// Returns once the interface has been removed, as a USB adapter may be.
    pub async fn lost(&self) {
        self.fallback.closed().await;
    }

    /// Releases the lease, and takes our settings back.
    pub async fn stop(self) -> io::Result<()> {
        drop(self.fallback);
        self.task.await?
    }
}

async fn manage(
    network: Network,
    mut interface: Interface,
    mut link: Link,
    mac: Mac,
    mut policy: Policy,
    mut fallback: watch::Receiver<Assignment>,
) -> io::Result<()> {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut applied, mut had_carrier, mut must_apply) = (None, true, false);
    let mut failed_at = None::<Instant>;
    loop {
        tokio::select! {
            changed = fallback.changed() => match changed {
                Ok(()) => policy.fallback = *fallback.borrow(),
                Err(_) => break,
            },
            Some(frame) = link.receive() => policy.receive(&frame, Instant::now()),
            _ = ticks.tick() => {
                let Some(has_carrier) = interface.has_carrier().await else { return Ok(()) };
                must_apply |= failed_at.take_if(|at| at.elapsed() >= RETRY).is_some();
                if has_carrier != std::mem::replace(&mut had_carrier, has_carrier) {
                    tracing::info!("the link is {}", if has_carrier { "up" } else { "down" });
                    if has_carrier {
                        policy.link_came_up(Instant::now());
                        // Routes do not outlive an interface that was set down.
                        must_apply |= applied.is_some();
                    }
                }
            }
        }
        let wanted = policy.poll(Instant::now(), network.has_connections());
        if std::mem::take(&mut must_apply) || wanted != applied {
            let result = match &link {
                Link::Kernel(_) => interface.assign(wanted).await,
                Link::Tap(stack, _) => stack.assign(wanted),
            };
            match (&result, wanted) {
                (Err(error), _) => tracing::error!("cannot change the address: {error}"),
                (Ok(()), None) => tracing::warn!("the module has no address now"),
                (Ok(()), Some(new)) => {
                    tracing::info!("the address is {new} ({})", if policy.is_static() { "static" } else { "DHCP" })
                }
            }
            (applied, failed_at) = (wanted, result.is_err().then(Instant::now));
            let address = wanted.filter(|_| result.is_ok()).map(Assignment::address);
            policy.client.outbox.extend(address.map(|address| Arp::announcement(mac, address).emit()));
            network.set_address(address.map(Into::into));
        }
        link.send_all(&mut policy.client.outbox);
    }
    policy.client.release(Instant::now());
    link.send_all(&mut policy.client.outbox);
    interface.restore().await
}
