//! Address management on a point-to-point link to one host, as in USB device mode. The module takes its static address,
//! and gives the host the neighbouring address by DHCP.

use std::io;
use std::net::Ipv4Addr;

use dhcproto::Encodable;
use dhcproto::v4::{DhcpOption, Message, MessageType, Opcode, OptionCode};
use ipnet::Ipv4Net;
use rmm_wire::Assignment;
use tokio::net::UdpSocket;
use tokio::sync::watch;

use super::frame::CLIENT_PORT;
use super::{Addresses, Fallback, TICK};
use crate::Network;
use crate::system::Interface;

/// The lease time. It is short, so that the host soon follows a new static address.
const LEASE_SECONDS: u32 = 60;
/// The length of a BOOTP message. Some hosts drop a shorter one.
const MIN_MESSAGE_LEN: usize = 300;

/// A DHCP server for one host. Its lease names no router and no name server, and the smallest possible network. So the
/// host's other networks stay as they are.
struct Server {
    /// The server's address and network.
    local: Ipv4Net,
    /// The hardware address of the first client since the link came up. Only this client is answered, in case the host
    /// bridges the cable to a LAN.
    client: Option<Vec<u8>>,
}

impl Server {
    fn new(address: Ipv4Addr) -> Self {
        let mut networks = (1..=30).rev().map(|prefix| Ipv4Net::new_assert(address, prefix));
        let local = networks.find(|it| ![it.network(), it.broadcast()].contains(&address));
        Self { local: local.unwrap_or(address.into()), client: None }
    }

    /// Answers a DHCP request. Returns the reply and its destination address.
    fn answer(&mut self, bytes: &[u8]) -> Option<(Vec<u8>, Ipv4Addr)> {
        let request = super::dhcp::parse(bytes).filter(|it| it.opcode() == Opcode::BootRequest)?;
        let local = self.local.addr();
        let no_address = Ipv4Addr::UNSPECIFIED;
        let lease = self.local.hosts().find(|host| *host != local)?;
        let address_option = |code| match request.opts().get(code) {
            Some(DhcpOption::ServerIdentifier(address) | DhcpOption::RequestedIpAddress(address)) => Some(*address),
            _ => None,
        };
        let is_for_this_server = address_option(OptionCode::ServerIdentifier).is_none_or(|server| server == local);
        if !is_for_this_server || self.client.get_or_insert_with(|| request.chaddr().into()) != request.chaddr() {
            return None;
        }
        let (kind, granted) = match request.opts().msg_type()? {
            MessageType::Discover => (MessageType::Offer, lease),
            MessageType::Request
                if address_option(OptionCode::RequestedIpAddress).unwrap_or(request.ciaddr()) == lease =>
            {
                (MessageType::Ack, lease)
            }
            MessageType::Request => (MessageType::Nak, no_address),
            _ => return None,
        };
        let mut reply =
            Message::new_with_id(request.xid(), no_address, granted, no_address, no_address, request.chaddr());
        let options = reply.set_opcode(Opcode::BootReply).set_flags(request.flags()).opts_mut();
        options.insert(DhcpOption::MessageType(kind));
        options.insert(DhcpOption::ServerIdentifier(local));
        if granted != no_address {
            options.insert(DhcpOption::SubnetMask(self.local.netmask()));
            options.insert(DhcpOption::AddressLeaseTime(LEASE_SECONDS));
        }
        let mut bytes = reply.to_vec().ok()?;
        bytes.resize(bytes.len().max(MIN_MESSAGE_LEN), 0);
        Some((bytes, if request.ciaddr() == lease && granted == lease { lease } else { Ipv4Addr::BROADCAST }))
    }
}

/// Keeps the static address on `interface` and answers DHCP on `socket`, until the manager stops or the interface is
/// removed.
pub(super) async fn manage(
    network: Network,
    mut interface: Interface,
    socket: UdpSocket,
    mut fallback: watch::Receiver<Fallback>,
) -> io::Result<()> {
    let mut ticks = tokio::time::interval(TICK);
    let mut request = [0; 1500];
    'address: loop {
        let mut server = Server::new(fallback.borrow_and_update().static_address.address());
        let main = Assignment::new(server.local.addr(), server.local.prefix_len(), None).map_err(io::Error::other)?;
        let addresses = Addresses { main: Some(main), link_local: None };
        interface.assign(addresses).await?;
        addresses.log(true);
        network.set_addresses(addresses);
        while fallback.borrow().static_address.address() == main.address() {
            tokio::select! {
                changed = fallback.changed() => if changed.is_err() { break 'address },
                Ok(length) = socket.recv(&mut request) => if let Some((reply, to)) = server.answer(&request[..length]) {
                    // If the reply is lost, the host asks again.
                    socket.send_to(&reply, (to, CLIENT_PORT)).await.ok();
                },
                _ = ticks.tick() => match interface.has_carrier().await {
                    Some(true) => {}
                    Some(false) => server.client = None,
                    None => return Ok(()),
                },
            }
        }
    }
    interface.restore().await
}

#[cfg(test)]
mod tests {
    use super::*;

    type Address = [u8; 4];

    /// Builds a request as RFC 2131 lays it out, from the client whose MAC address ends in `station`.
    fn request(station: u8, client_address: [u8; 4], options: &[u8]) -> Vec<u8> {
        let header = [
            &[1, 1, 6, 0, 9, 9, 9, 9, 0, 0, 0, 0][..],
            &client_address,
            &[0; 12],
            &[6, 0, 0, 0, 0, station],
            &[0; 202],
        ];
        [&header.concat()[..], &[99, 130, 83, 99], options, &[255]].concat()
    }

    /// Sends `request` to `server`. Returns the reply's offered address, sorted options and destination.
    fn answer(server: &mut Server, request: &[u8]) -> Option<(Address, Vec<Vec<u8>>, Address)> {
        let (reply, to) = server.answer(request)?;
        assert_eq!((reply[0], &reply[4..8], &reply[28..34]), (2, &request[4..8], &request[28..34]));
        let mut rest = &reply[240..];
        let mut options = Vec::new();
        while rest[0] != 255 {
            options.push(rest.split_off(..2 + usize::from(rest[1])).unwrap().to_vec());
        }
        options.sort();
        Some((reply[16..20].try_into().unwrap(), options, to.octets()))
    }

    #[test]
    fn the_first_host_gets_the_neighbouring_address_and_no_router() {
        let mut server = Server::new([10, 9, 3, 2].into());
        let lease_reply = |kind, to| {
            let options =
                [&[1, 4, 255, 255, 255, 252][..], &[51, 4, 0, 0, 0, 60], &[53, 1, kind], &[54, 4, 10, 9, 3, 2]];
            Some(([10, 9, 3, 1], options.map(Vec::from).into(), to))
        };
        assert_eq!(answer(&mut server, &request(1, [0; 4], &[53, 1, 1])), lease_reply(2, [255; 4]));
        assert_eq!(answer(&mut server, &request(1, [0; 4], &[53, 1, 3, 50, 4, 10, 9, 3, 1])), lease_reply(5, [255; 4]));
        assert_eq!(answer(&mut server, &request(1, [10, 9, 3, 1], &[53, 1, 3])), lease_reply(5, [10, 9, 3, 1]));

        let refusal = ([0; 4], vec![vec![53, 1, 6], vec![54, 4, 10, 9, 3, 2]], [255; 4]);
        assert_eq!(answer(&mut server, &request(1, [192, 168, 1, 7], &[53, 1, 3])), Some(refusal));
        assert_eq!(answer(&mut server, &request(1, [0; 4], &[53, 1, 3, 54, 4, 192, 168, 1, 1])), None);
        assert_eq!(answer(&mut server, &request(2, [0; 4], &[53, 1, 1])), None);
        assert!((0..240).all(|length| server.answer(&request(1, [0; 4], &[53, 1, 1])[..length]).is_none()));
    }

    #[test]
    fn the_network_is_the_smallest_in_which_the_address_is_a_hosts() {
        let network = |last| Server::new([192, 168, 4, last].into()).local.trunc().to_string();
        assert_eq!([1, 3, 20, 64].map(network), ["0/30", "0/29", "16/29", "0/25"].map(|it| format!("192.168.4.{it}")));
    }
}
