//! Raw Ethernet frames for DHCP and ARP, which must work before the interface has an address.

use std::io::{self, Read};
use std::net::Ipv4Addr;

use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::kernel::Scope;

/// Classic BPF that passes ARP, and UDP to port 68. Without it we would get a copy of every download.
const FILTER: [SockFilter; 10] = [
    SockFilter::new(0x28, 0, 0, 12),     // the EtherType:
    SockFilter::new(0x15, 6, 0, 0x0806), // ARP passes,
    SockFilter::new(0x15, 0, 6, 0x0800), // and only IPv4 goes on;
    SockFilter::new(0x30, 0, 0, 23),     // its protocol:
    SockFilter::new(0x15, 0, 4, 17),     // only UDP goes on;
    SockFilter::new(0xB1, 0, 0, 14),     // past the IP header,
    SockFilter::new(0x48, 0, 0, 16),     // the destination port:
    SockFilter::new(0x15, 0, 1, 68),     // only the DHCP client's passes.
    SockFilter::new(0x06, 0, 0, 0xFFFF),
    SockFilter::new(0x06, 0, 0, 0),
];

pub(crate) struct FrameSocket {
    socket: AsyncFd<Socket>,
    /// A socket on the DHCP client's port, which is never read. It keeps the kernel from answering a server's reply
    /// with "port unreachable".
    _client_port: Option<Socket>,
}

impl FrameSocket {
    pub fn open(name: &str, index: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(&FILTER)?;
        socket.bind(&link_address(index, libc::ETH_P_ALL as u16))?;
        let scope = Scope::of_interface(name, index);
        let client_port = scope.bind(Type::DGRAM, (Ipv4Addr::UNSPECIFIED, 68).into(), true).ok();
        Ok(Self { socket: super::watch::register_for_reading(socket)?, _client_port: client_port })
    }

    pub async fn receive(&self) -> io::Result<Vec<u8>> {
        let mut frame = vec![0; 2048];
        let length = self.socket.async_io(Interest::READABLE, |mut socket| socket.read(&mut frame)).await?;
        frame.truncate(length);
        Ok(frame)
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.socket.get_ref().send(frame).map(drop)
    }
}

/// Opens a packet socket that receives the frames of one EtherType on an interface. Each read gives one frame without
/// its Ethernet header, and never waits.
#[doc(hidden)]
pub fn open_packet_socket(index: u32, ether_type: u16) -> io::Result<std::fs::File> {
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
    socket.bind(&link_address(index, ether_type))?;
    Ok(std::os::fd::OwnedFd::from(socket).into())
}

/// The address of one protocol on one interface. No safe wrapper builds a `sockaddr_ll`.
#[allow(unsafe_code)]
fn link_address(index: u32, protocol: u16) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: the storage has room for any address, all zeros is a valid `sockaddr_ll`, and the
    // length is that of the family that we set.
    unsafe {
        let address = storage.view_as::<libc::sockaddr_ll>();
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = protocol.to_be();
        address.sll_ifindex = index as i32;
        SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32)
    }
}
