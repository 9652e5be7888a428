//! The socket of one UDP destination.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_net::{Datagrams, MAX_DATAGRAM};
use rmm_stream::Link;

use crate::outlets::Shared;

/// The most datagrams in one system call. The pacer allows no longer burst.
const MAX_RUN: usize = 32;

pub(crate) struct UdpLink {
    pub to: SocketAddr,
    /// Each destination has a socket of its own, so that a receiver takes each for a separate source.
    pub socket: Datagrams,
    /// Whether datagrams are gathered for one system call. A capture on this machine may show those as one, so it
    /// is only for a stream that needs it.
    pub gathers: bool,
    /// Datagrams that wait to be sent together. All but the last are `each` bytes long.
    run: Vec<u8>,
    each: usize,
    opened: Instant,
    /// Whether the last send has failed. No send then waits for the socket until one has succeeded.
    is_failing: bool,
    shared: Arc<Shared>,
}

impl UdpLink {
    pub fn new(socket: Datagrams, to: SocketAddr, shared: Arc<Shared>) -> Self {
        Self { to, socket, gathers: false, run: Vec::new(), each: 0, opened: Instant::now(), is_failing: false, shared }
    }

    pub fn flush(&mut self) {
        let is_sent = self.run.len() > self.each && self.socket.try_send_run(&self.run, self.each, self.to).is_ok();
        if !is_sent {
            for datagram in self.run.chunks(self.each.max(1)) {
                let sent = if self.is_failing {
                    self.socket.try_send(datagram, self.to)
                } else {
                    self.socket.send_blocking(datagram, self.to)
                };
                self.is_failing = sent.is_err();
                if let Err(error) = sent {
                    self.report_loss(datagram.len(), &error);
                }
            }
        }
        self.run.clear();
    }

    fn report_loss(&self, bytes: usize, error: &io::Error) {
        let text = format_args!("cannot send to {}: {error}; does --bind name an address that reaches it?", self.to);
        self.shared.lose(bytes, text);
    }
}

impl Link for UdpLink {
    fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    fn send_after(&mut self, wait: Duration, datagram: &[u8]) {
        if !wait.is_zero() || datagram.len() > self.each {
            self.flush();
            std::thread::sleep(wait);
        }
        if self.run.is_empty() {
            self.each = datagram.len();
        }
        self.run.extend_from_slice(datagram);
        if !self.gathers
            || datagram.len() < self.each
            || self.run.len() + self.each > MAX_DATAGRAM.min(MAX_RUN * self.each)
        {
            self.flush();
        }
    }
}
