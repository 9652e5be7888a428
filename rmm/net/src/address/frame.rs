//! The Ethernet frames that DHCP and ARP travel in.

use std::net::Ipv4Addr;

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, EthernetAddress, EthernetFrame, EthernetProtocol, IpProtocol, Ipv4Packet,
    Ipv4Repr, UdpPacket, UdpRepr,
};

pub(crate) type Mac = [u8; 6];
pub(crate) const BROADCAST: Mac = [0xFF; 6];
pub(super) const CLIENT_PORT: u16 = 68;
pub(crate) const SERVER_PORT: u16 = 67;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Arp {
    pub is_request: bool,
    pub sender: (Mac, Ipv4Addr),
    pub target: (Mac, Ipv4Addr),
}

pub(crate) enum Frame<'a> {
    Arp(Arp),
    /// The sender's MAC address, and the DHCP message.
    Dhcp(Mac, &'a [u8]),
}

impl<'a> Frame<'a> {
    /// Reads an ARP frame or a DHCP reply. The UDP checksum is not checked, since virtual links deliver frames before
    /// anyone has filled it in.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let frame = EthernetFrame::new_checked(bytes).ok()?;
        match frame.ethertype() {
            EthernetProtocol::Arp => match ArpRepr::parse(&ArpPacket::new_checked(frame.payload()).ok()?).ok()? {
                ArpRepr::EthernetIpv4 {
                    operation,
                    source_hardware_addr,
                    source_protocol_addr,
                    target_hardware_addr,
                    target_protocol_addr,
                } => Some(Self::Arp(Arp {
                    is_request: operation == ArpOperation::Request,
                    sender: (source_hardware_addr.0, source_protocol_addr),
                    target: (target_hardware_addr.0, target_protocol_addr),
                })),
                _ => None,
            },
            EthernetProtocol::Ipv4 => {
                let packet = Ipv4Packet::new_checked(frame.payload()).ok();
                let packet =
                    packet.filter(|packet| packet.next_header() == IpProtocol::Udp && packet.frag_offset() == 0)?;
                let datagram = UdpPacket::new_checked(packet.payload())
                    .ok()
                    .filter(|datagram| datagram.dst_port() == CLIENT_PORT)?;
                Some(Self::Dhcp(frame.src_addr().0, datagram.payload()))
            }
            _ => None,
        }
    }
}

/// Classifies a frame for the address manager: `Some(true)` for ARP, `Some(false)` for a DHCP reply, and `None` for a
/// frame that the manager does not need.
pub(crate) fn classify_frame(bytes: &[u8]) -> Option<bool> {
    Frame::parse(bytes).map(|frame| matches!(frame, Frame::Arp(_)))
}

fn ethernet_frame(from: Mac, to: Mac, protocol: EthernetProtocol, payload: &[u8]) -> Vec<u8> {
    [&to[..], &from, &u16::from(protocol).to_be_bytes(), payload].concat()
}

impl Arp {
    pub fn emit(self) -> Vec<u8> {
        let repr = ArpRepr::EthernetIpv4 {
            operation: if self.is_request { ArpOperation::Request } else { ArpOperation::Reply },
            source_hardware_addr: EthernetAddress(self.sender.0),
            source_protocol_addr: self.sender.1,
            target_hardware_addr: EthernetAddress(self.target.0),
            target_protocol_addr: self.target.1,
        };
        let mut payload = vec![0; repr.buffer_len()];
        repr.emit(&mut ArpPacket::new_unchecked(&mut payload));
        ethernet_frame(
            self.sender.0,
            if self.is_request { BROADCAST } else { self.target.0 },
            EthernetProtocol::Arp,
            &payload,
        )
    }

    /// An ARP probe, which asks who has `address` without claiming it (RFC 5227).
    pub fn probe(mac: Mac, address: Ipv4Addr) -> Self {
        Self { is_request: true, sender: (mac, Ipv4Addr::UNSPECIFIED), target: ([0; 6], address) }
    }

    pub fn announcement(mac: Mac, address: Ipv4Addr) -> Self {
        Self { sender: (mac, address), ..Self::probe(mac, address) }
    }
}

/// Wraps a DHCP client's `message` in UDP, IPv4 and Ethernet.
pub(crate) fn dhcp_frame(from: (Mac, Ipv4Addr), to: (Mac, Ipv4Addr), message: &[u8]) -> Vec<u8> {
    let udp = UdpRepr { src_port: CLIENT_PORT, dst_port: SERVER_PORT };
    let checksums = ChecksumCapabilities::default();
    let payload_len = udp.header_len() + message.len();
    let ip = Ipv4Repr { src_addr: from.1, dst_addr: to.1, next_header: IpProtocol::Udp, payload_len, hop_limit: 64 };
    let mut bytes = vec![0; ip.buffer_len() + payload_len];
    let mut packet = Ipv4Packet::new_unchecked(&mut bytes);
    ip.emit(&mut packet, &checksums);
    let fill = |payload: &mut [u8]| payload.copy_from_slice(message);
    udp.emit(
        &mut UdpPacket::new_unchecked(packet.payload_mut()),
        &from.1.into(),
        &to.1.into(),
        message.len(),
        fill,
        &checksums,
    );
    ethernet_frame(from.0, to.0, EthernetProtocol::Ipv4, &bytes)
}
