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

pub(crate) struct Wire {
    pub to: SocketAddr,
    /// Its own, so that a receiver takes each destination for a source of its own.
    pub socket: Datagrams,
    /// Whether datagrams are gathered for one system call. A capture on this machine may show those as one, so it
    /// is only for a stream that needs it.
    pub gathers: bool,
    /// Datagrams that wait to be sent together. All but the last are `each` bytes long.
    run: Vec<u8>,
    each: usize,
    opened: Instant,
    /// The last send has failed, so no send waits for the socket until one has succeeded.
    is_failing: bool,
    shared: Arc<Shared>,
}

impl Wire {
    pub fn new(socket: Datagrams, to: SocketAddr, shared: Arc<Shared>) -> Self {
        Self { to, socket, gathers: false, run: Vec::new(), each: 0, opened: Instant::now(), is_failing: false, shared }
    }

    pub fn flush(&mut self) {
        let is_sent = self.run.len() > self.each && self.socket.try_send_run(&self.run, self.each, self.to).is_ok();
        for datagram in self.run.chunks(self.each.max(1)).filter(|_| !is_sent) {
            let send = if self.is_failing { Datagrams::try_send } else { Datagrams::send_blocking };
            let sent = send(&self.socket, datagram, self.to);
            self.is_failing = sent.is_err();
            sent.unwrap_or_else(|error| self.tell(datagram.len(), &error));
        }
        self.run.clear();
    }

    fn tell(&self, bytes: usize, error: &io::Error) {
        let text = format_args!("cannot send to {}: {error}; does --bind name an address that reaches it?", self.to);
        self.shared.lose(bytes, text);
    }
}

impl Link for Wire {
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
