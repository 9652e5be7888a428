//! The socket of one UDP destination.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_net::{Datagrams, MAX_DATAGRAM};
use rmm_stream::Link;

use crate::outlets::SharedOutletState;

/// The most datagrams in one system call. The pacer allows no longer burst.
const MAX_BATCH: usize = 32;

pub(crate) struct UdpLink {
    pub to: SocketAddr,
    /// The destination's own socket, so that a receiver sees each destination's stream as a separate source.
    pub socket: Datagrams,
    /// Whether datagrams are batched into one system call. A capture on this machine may show a batch as one datagram,
    /// so only fast streams are batched.
    pub is_batching: bool,
    /// Datagrams that wait to be sent together. All but the last are `datagram_len` bytes long.
    batch: Vec<u8>,
    datagram_len: usize,
    opened: Instant,
    /// Whether the last send failed. Sends are then non-blocking until one succeeds.
    is_failing: bool,
    shared: Arc<SharedOutletState>,
}

impl UdpLink {
    pub fn new(socket: Datagrams, to: SocketAddr, shared: Arc<SharedOutletState>) -> Self {
        Self {
            to,
            socket,
            is_batching: false,
            batch: Vec::new(),
            datagram_len: 0,
            opened: Instant::now(),
            is_failing: false,
            shared,
        }
    }

    pub fn flush(&mut self) {
        let is_sent = self.batch.len() > self.datagram_len
            && self.socket.try_send_run(&self.batch, self.datagram_len, self.to).is_ok();
        if !is_sent {
            for datagram in self.batch.chunks(self.datagram_len.max(1)) {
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
        self.batch.clear();
    }

    fn report_loss(&self, bytes: usize, error: &io::Error) {
        let text = format_args!("cannot send to {}: {error}; does --bind name an address that reaches it?", self.to);
        self.shared.report_loss(bytes, text);
    }
}

impl Link for UdpLink {
    fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    fn send_after(&mut self, wait: Duration, datagram: &[u8]) {
        if !wait.is_zero() || datagram.len() > self.datagram_len {
            self.flush();
            std::thread::sleep(wait);
        }
        if self.batch.is_empty() {
            self.datagram_len = datagram.len();
        }
        self.batch.extend_from_slice(datagram);
        if !self.is_batching
            || datagram.len() < self.datagram_len
            || self.batch.len() + self.datagram_len > MAX_DATAGRAM.min(MAX_BATCH * self.datagram_len)
        {
            self.flush();
        }
    }
}
