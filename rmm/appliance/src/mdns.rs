//! Announcing the front panel by mDNS (RFC 6762 and 6763).

use std::net::IpAddr;

use mdns_sd::{IfKind, ServiceDaemon, ServiceInfo};
use rmm_device::Identity;

/// The interval between checks for added or removed interfaces and addresses.
const IP_CHECK_SECONDS: u32 = 1;

/// The contents of an mDNS announcement. It never includes the token.
#[derive(Clone, PartialEq, Eq)]
pub struct Announcement {
    title: String,
    name: String,
    /// The addresses to announce. If it is empty, every IPv4 address of the machine is announced.
    addresses: Vec<IpAddr>,
    port: u16,
}

impl Announcement {
    /// Builds the announcement for a panel. Returns `None` if the panel listens only on loopback.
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
        responder.0.set_ip_check_interval(IP_CHECK_SECONDS)?;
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

/// A running responder, which withdraws its records when it is dropped.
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
    /// Replaces the current announcement, and returns the announced host name, if there is one.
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
