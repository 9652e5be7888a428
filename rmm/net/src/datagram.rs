//! A UDP port, on either stack.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use crate::network::Stack;
use crate::{Network, kernel, tap};

enum Socket {
    Kernel(kernel::UdpPort),
    Tap(tap::UdpPort),
}

pub struct Received {
    pub length: usize,
    pub from: SocketAddr,
    pub is_multicast: bool,
}

pub struct Datagrams(Socket);

impl Datagrams {
    pub(crate) fn open(network: &Network, port: u16, group: Ipv4Addr) -> io::Result<Self> {
        Ok(Self(match network.stack() {
            Stack::Kernel(scope) => Socket::Kernel(scope.udp(port, group)?),
            Stack::Tap(stack) => Socket::Tap(tap::UdpPort::open(stack, port, group)?),
        }))
    }

    pub fn has_multicast(&self) -> bool {
        match &self.0 {
            Socket::Kernel(socket) => socket.has_multicast(),
            Socket::Tap(_) => true,
        }
    }

    /// Loses nothing if it is cancelled.
    pub async fn receive(&self, buf: &mut [u8]) -> io::Result<Received> {
        tokio::task::coop::consume_budget().await;
        match &self.0 {
            Socket::Kernel(socket) => socket.receive(buf).await,
            Socket::Tap(socket) => socket.receive(buf).await,
        }
    }

    /// Never waits: a datagram that there is no room for is lost, like any other.
    pub fn send(&self, data: &[u8], to: SocketAddr) {
        let result = match &self.0 {
            Socket::Kernel(socket) => socket.send(data, to),
            Socket::Tap(socket) => socket.send(data, to),
        };
        if let Err(error) = result {
            tracing::debug!("a datagram to {to} was not sent: {error}");
        }
    }
}
