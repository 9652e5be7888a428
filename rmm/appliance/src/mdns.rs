//! Announcing the front panel by mDNS (RFC 6762 and 6763).

use std::net::IpAddr;

use mdns_sd::{IfKind, ServiceDaemon, ServiceInfo};
use rmm_device::Identity;

/// Seconds between looks for interfaces and addresses that have come or gone.
const POLL: u32 = 1;

/// All that is announced. The token is never part of it.
#[derive(Clone, PartialEq, Eq)]
pub struct Announcement {
    title: String,
    name: String,
    /// The addresses to announce. If it is empty, every IPv4 address of the machine is announced.
    addresses: Vec<IpAddr>,
    port: u16,
}

impl Announcement {
    /// Returns `None` for a panel that only this machine reaches.
    pub fn new(identity: &Identity, mut addresses: Vec<IpAddr>, port: u16) -> Option<Self> {
        if addresses.iter().all(IpAddr::is_loopback) {
            return None;
        }
        addresses.retain(|address| !address.is_unspecified());
        let title = format!("{} {}", identity.product, identity.serial);
        Some(Self { title, name: rmm_web::local_name(identity), addresses, port })
    }

    fn publish(&self) -> mdns_sd::Result<Responder> {
        let responder = Responder(ServiceDaemon::new()?);
        let name = format!("{}.", self.name);
        let mut service = ServiceInfo::new(
            "_http._tcp.local.",
            &self.title,
            &name,
            &self.addresses[..],
            self.port,
            &[("path", "/")][..],
        )?;
        responder.0.set_ip_check_interval(POLL)?;
        responder.0.disable_interface(IfKind::All)?;
        if self.addresses.is_empty() {
            service = service.enable_addr_auto();
            responder.0.enable_interface(IfKind::IPv4)?;
            responder.0.disable_interface(IfKind::LoopbackV4)?;
        }
        for &address in &self.addresses {
            responder.0.enable_interface(address)?;
        }
        responder.0.register(service)?;
        Ok(responder)
    }
}

/// A running responder, which takes its records back when it is dropped.
struct Responder(ServiceDaemon);

impl Drop for Responder {
    fn drop(&mut self) {
        // Its thread answers at once, unless it has ended already.
        if let Ok(done) = self.0.shutdown() {
            let _ = done.recv_timeout(std::time::Duration::from_secs(1));
        }
    }
}

#[derive(Default)]
pub struct Mdns {
    announcement: Option<Announcement>,
    responder: Option<Responder>,
}

impl Mdns {
    /// Makes this announcement in place of the last, and returns the name that is announced.
    pub fn announce(&mut self, announcement: Option<Announcement>) -> Option<String> {
        if announcement != self.announcement {
            self.responder = None;
            if let Some(announcement) = &announcement {
                match announcement.publish() {
                    Ok(responder) => self.responder = Some(responder),
                    Err(error) => tracing::warn!("the front panel is not announced by mDNS: {error}"),
                }
            }
            self.announcement = announcement;
        }
        match &self.announcement {
            Some(announcement) if self.responder.is_some() => Some(announcement.name.clone()),
            _ => None,
        }
    }
}
