//! Many datagrams in one system call, by Linux's UDP_GRO and UDP_SEGMENT. They are of one length, but for the last.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use tokio::net::UdpSocket;

/// Asks the kernel to hand over datagrams in runs. One that cannot gives single datagrams.
pub fn ask_for(socket: &UdpSocket) {
    let _ = setsockopt(socket, sockopt::UdpGroSegment, &true);
}

/// Receives a run, and returns its whole length, its sender, and the length of each datagram. Never waits.
pub fn receive(socket: &UdpSocket, buf: &mut [u8]) -> io::Result<(usize, SocketAddr, usize)> {
    let mut parts = [IoSliceMut::new(buf)];
    let mut control = nix::cmsg_space!(i32);
    let got = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let each = got.cmsgs()?.find_map(|message| match message {
        ControlMessageOwned::UdpGroSegments(length) => usize::try_from(length).ok(),
        _ => None,
    });
    let from = got.address.and_then(|it| {
        let v4 = it.as_sockaddr_in().map(|&it| SocketAddr::from(it));
        v4.or(it.as_sockaddr_in6().map(|&it| SocketAddr::from(it)))
    });
    Ok((got.bytes, from.ok_or(io::ErrorKind::InvalidData)?, each.unwrap_or(got.bytes)))
}

/// Sends `datagrams` as a run, each but the last of the length `each`. Never waits.
pub fn send(socket: &UdpSocket, datagrams: &[u8], each: u16, to: SocketAddr) -> io::Result<()> {
    let control = [ControlMessage::UdpGsoSegments(&each)];
    let to = SockaddrStorage::from(to);
    sendmsg(socket.as_raw_fd(), &[IoSlice::new(datagrams)], &control, MsgFlags::empty(), Some(&to))?;
    Ok(())
}
