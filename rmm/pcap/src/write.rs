//! Writes UDP datagrams as Ethernet frames in a pcap file.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv6Addr};

use etherparse::PacketBuilder;
use pcap_file::Endianness;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriteError, PcapWriter};

use crate::Datagram;

/// Placeholder MAC addresses from the locally administered range, since the real ones are not known.
const SENDER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const RECEIVER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const HOP_LIMIT: u8 = 64;
const SNAPSHOT_LENGTH: u32 = 256 << 10;

pub struct Writer<W: Write> {
    file: PcapWriter<W>,
    frame: Vec<u8>,
}

fn io_error(error: PcapWriteError) -> io::Error {
    match error {
        PcapWriteError::Io(error) | PcapWriteError::FieldWriteFailed(_, error) => error,
        other => io::Error::other(other),
    }
}

fn as_v6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let header = PcapHeader { snaplen: SNAPSHOT_LENGTH, endianness: Endianness::Little, ..PcapHeader::default() };
        Ok(Self { file: PcapWriter::with_header(out, header).map_err(io_error)?, frame: Vec::new() })
    }

    pub fn write(&mut self, Datagram { time, from, to, payload }: Datagram<'_>) -> io::Result<()> {
        let source = from.ip().to_canonical();
        let destination = to.ip().to_canonical();
        // RFC 1112 and RFC 2464 give the MAC address of a multicast group.
        let receiver_mac = match (destination, as_v6(destination).octets()) {
            _ if !destination.is_multicast() => RECEIVER_MAC,
            (IpAddr::V4(_), [.., b, c, d]) => [0x01, 0x00, 0x5E, b & 0x7F, c, d],
            (IpAddr::V6(_), [.., a, b, c, d]) => [0x33, 0x33, a, b, c, d],
        };
        let ethernet = PacketBuilder::ethernet2(SENDER_MAC, receiver_mac);
        let ip = match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                ethernet.ipv4(source.octets(), destination.octets(), HOP_LIMIT)
            }
            _ => ethernet.ipv6(as_v6(source).octets(), as_v6(destination).octets(), HOP_LIMIT),
        };
        self.frame.clear();
        ip.udp(from.port(), to.port()).write(&mut self.frame, payload).map_err(io::Error::other)?;
        let frame = PcapPacket::new(time, self.frame.len() as u32, &self.frame).map_err(io::Error::other)?;
        self.file.write_packet(&frame).map_err(io_error)?;
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(io_error)
    }

    pub fn into_inner(self) -> W {
        self.file.into_inner()
    }
}
