//! Announcing the front panel by mDNS (RFC 6762 and 6763).

use std::net::IpAddr;

use mdns_sd::{IfKind, ServiceDaemon, ServiceInfo};
use rmm_device::Identity;

/// Seconds between looks for interfaces and addresses that have come or gone.
const POLL: u32 = 1;

/// All that is announced. The token is never part of it.
#[derive(Clone, PartialEq, Eq)]
pub struct Offer {
    title: String,
    name: String,
    /// Empty for every IPv4 address of the machine.
    addresses: Vec<IpAddr>,
    port: u16,
}

impl Offer {
    /// `None` for a panel that only this machine reaches.
    pub fn new(identity: &Identity, mut addresses: Vec<IpAddr>, port: u16) -> Option<Self> {
        let is_reachable = addresses.iter().any(|address| !address.is_loopback());
        addresses.retain(|address| !address.is_unspecified());
        let title = format!("{} {}", identity.product, identity.serial);
        is_reachable.then(|| Self { title, name: rmm_web::local_name(identity), addresses, port })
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
        self.addresses.iter().try_for_each(|&address| responder.0.enable_interface(address))?;
        responder.0.register(service).map(|()| responder)
    }
}

/// It takes its records back when it is dropped.
struct Responder(ServiceDaemon);

impl Drop for Responder {
    fn drop(&mut self) {
        // Its thread answers at once, unless it has ended already.
        let _ = self.0.shutdown().map(|done| done.recv_timeout(std::time::Duration::from_secs(1)));
    }
}

#[derive(Default)]
pub struct Mdns {
    offer: Option<Offer>,
    responder: Option<Responder>,
}

impl Mdns {
    /// Returns the name that is announced.
    pub fn announce(&mut self, offer: Option<Offer>) -> Option<String> {
        if offer != self.offer {
            self.responder = None;
            let complain = |error: &mdns_sd::Error| tracing::warn!("the front panel is not announced by mDNS: {error}");
            self.responder = offer.as_ref().and_then(|offer| offer.publish().inspect_err(complain).ok());
            self.offer = offer;
        }
        self.responder.as_ref().and(self.offer.as_ref()).map(|offer| offer.name.clone())
    }
}
