//! Sends and receives runs: many datagrams in one system call, by Linux's UDP_GRO and UDP_SEGMENT. All datagrams of a
//! run but the last have the same length.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Asks the kernel to hand over datagrams in runs. A kernel without UDP_GRO keeps giving single datagrams.
pub fn enable(socket: &UdpSocket) {
    let _ = setsockopt(socket, sockopt::UdpGroSegment, &true);
}

/// Receives a run, and returns its whole length, its sender, and the length of each datagram. Never waits.
pub fn receive(socket: &UdpSocket, buf: &mut [u8]) -> io::Result<(usize, SocketAddr, usize)> {
    socket.try_io(Interest::READABLE, || receive_now(socket, buf))
}

fn receive_now(socket: &UdpSocket, buf: &mut [u8]) -> io::Result<(usize, SocketAddr, usize)> {
    let mut parts = [IoSliceMut::new(buf)];
    let mut control = nix::cmsg_space!(i32);
    let received = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let segment_size = received.cmsgs()?.find_map(|message| match message {
        ControlMessageOwned::UdpGroSegments(length) => usize::try_from(length).ok(),
        _ => None,
    });
    let from = received.address.and_then(|it| {
        let v4 = it.as_sockaddr_in().map(|&it| SocketAddr::from(it));
        v4.or(it.as_sockaddr_in6().map(|&it| SocketAddr::from(it)))
    });
    Ok((received.bytes, from.ok_or(io::ErrorKind::InvalidData)?, segment_size.unwrap_or(received.bytes)))
}

/// Sends `datagrams` as a run, each but the last of the length `segment_size`. Never waits.
pub fn send(socket: &UdpSocket, datagrams: &[u8], segment_size: u16, to: SocketAddr) -> io::Result<()> {
    let control = [ControlMessage::UdpGsoSegments(&segment_size)];
    let to = SockaddrStorage::from(to);
    sendmsg(socket.as_raw_fd(), &[IoSlice::new(datagrams)], &control, MsgFlags::empty(), Some(&to))?;
    Ok(())
}
