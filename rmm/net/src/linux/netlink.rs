//! Changes and restores the settings of one network interface.

use std::io;

use futures_util::TryStreamExt;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use rtnetlink::packet_route::route::RouteMessage;
use rtnetlink::{Handle, LinkUnspec, RouteMessageBuilder};
use rustix::io::Errno;

use crate::AttachError;
use crate::address::Addresses;

/// The MTU that 10.9.3.2.a asks for.
const MTU: u32 = 1500;
/// A metric worse than any that a network manager gives, so the host's own default route stays in use.
const ROUTE_METRIC: u32 = 20_000;
const MAX_LABEL_LEN: usize = 15;

pub(crate) struct Interface {
    handle: Handle,
    pub index: u32,
    pub mac: [u8; 6],
    /// The label that marks our address, so that an address left behind by a crash is recognized.
    label: String,
    /// The link's settings before any change.
    original: LinkMessage,
    is_changed: bool,
    route: Option<RouteMessage>,
}

fn to_io_error(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    }
}

impl Interface {
    pub async fn find(name: &str) -> Result<Self, AttachError> {
        let (connection, handle, _) = rtnetlink::new_connection().map_err(AttachError::io(name))?;
        tokio::spawn(connection);
        let original = std::pin::pin!(handle.link().get().match_name(name).execute()).try_next().await.ok().flatten();
        let original = original.ok_or_else(|| AttachError::NoSuchInterface(name.into()))?;
        let mac = original.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Address(bytes) => <[u8; 6]>::try_from(&bytes[..]).ok(),
            _ => None,
        });
        let mac = match mac {
            Some(mac) if original.header.link_layer_type == LinkLayerType::Ether => mac,
            _ => return Err(AttachError::NotEthernet(name.into())),
        };
        let mut label = format!("{name}:rmm");
        if label.len() > MAX_LABEL_LEN {
            label = "rmm".into();
        }
        Ok(Self { handle, index: original.header.index, mac, label, original, is_changed: false, route: None })
    }

    async fn addresses(&self) -> io::Result<Vec<AddressMessage>> {
        let mut stream = std::pin::pin!(self.handle.address().get().set_link_index_filter(self.index).execute());
        let mut all = Vec::new();
        while let Some(address) = stream.try_next().await.map_err(to_io_error)? {
            all.push(address);
        }
        Ok(all)
    }

    fn has_our_label(&self, address: &AddressMessage) -> bool {
        address.attributes.contains(&AddressAttribute::Label(self.label.clone()))
    }

    /// Describes how another program has configured the interface, if one has. IPv6 addresses are ignored, since the
    /// kernel assigns those itself.
    pub async fn describe_other_configuration(&self) -> io::Result<Option<String>> {
        if self.original.attributes.iter().any(|attribute| matches!(attribute, LinkAttribute::Controller(_))) {
            return Ok(Some("is part of a bridge or a bond".into()));
        }
        let addresses = self.addresses().await?;
        Ok(addresses
            .iter()
            .filter(|address| !self.has_our_label(address))
            .flat_map(|address| &address.attributes)
            .find_map(|attribute| match attribute {
                AddressAttribute::Local(address) if address.is_ipv4() => {
                    Some(format!("already has the address {address}"))
                }
                _ => None,
            }))
    }

    async fn set_link(&mut self, is_up: bool, mtu: Option<u32>) -> io::Result<()> {
        let link = LinkUnspec::new_with_index(self.index);
        let link = if is_up { link.up() } else { link.down() };
        let link = if let Some(mtu) = mtu { link.mtu(mtu) } else { link };
        self.handle.link().set(link.build()).execute().await.map_err(to_io_error)?;
        self.is_changed = true;
        Ok(())
    }

    /// Sets the interface up with the standard MTU, and removes any address that a crashed run has left.
    pub async fn take_over(&mut self) -> io::Result<()> {
        self.set_link(true, Some(MTU)).await?;
        self.assign(Addresses::default()).await
    }

    /// Sets the interface up. That needs no rights if the interface is up already.
    pub async fn bring_up(&mut self) -> io::Result<()> {
        if self.original.header.flags.contains(LinkFlags::Up) { Ok(()) } else { self.set_link(true, None).await }
    }

    /// Whether the link is up, or `None` if the interface has gone. A new interface of the same name does not count.
    pub async fn has_carrier(&self) -> Option<bool> {
        let link = std::pin::pin!(self.handle.link().get().match_index(self.index).execute()).try_next().await;
        match link.map_err(to_io_error) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NODEV) => None,
            link => {
                Some(link.ok().flatten().is_some_and(|it| it.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp)))
            }
        }
    }

    /// Replaces our addresses and route. Connections to an address that stays are not interrupted.
    pub async fn assign(&mut self, addresses: Addresses) -> io::Result<()> {
        if let Some(route) = self.route.take() {
            // The kernel has dropped the route already if the link was down meanwhile.
            let _ = self.handle.route().del(route).execute().await;
        }
        for old in self.addresses().await?.into_iter().filter(|address| self.has_our_label(address)) {
            self.handle.address().del(old).execute().await.map_err(to_io_error)?;
        }
        for assignment in addresses.iter() {
            let mut request = self.handle.address().add(self.index, assignment.address().into(), assignment.prefix());
            request.message_mut().attributes.push(AddressAttribute::Label(self.label.clone()));
            match request.execute().await.map_err(to_io_error) {
                // With `--force-interface`, another program may have given the interface the same address.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                result => result?,
            }
        }
        if let Some(gateway) = addresses.main.and_then(|main| main.gateway()) {
            let route = RouteMessageBuilder::<std::net::Ipv4Addr>::new()
                .gateway(gateway)
                .output_interface(self.index)
                .priority(ROUTE_METRIC)
                .build();
            match self.handle.route().add(route.clone()).execute().await {
                Ok(()) => self.route = Some(route),
                Err(error) => tracing::warn!("cannot add the route by {gateway}: {}", to_io_error(error)),
            }
        }
        Ok(())
    }

    /// Restores the interface's original settings.
    pub async fn restore(&mut self) -> io::Result<()> {
        self.assign(Addresses::default()).await?;
        let mtu = self.original.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Mtu(mtu) => Some(*mtu),
            _ => None,
        });
        if self.is_changed {
            self.set_link(self.original.header.flags.contains(LinkFlags::Up), mtu).await
        } else {
            Ok(())
        }
    }
}
