//! Reading a request's body from a thread that may block.

use std::io::{self, Read};

use axum::body::{Body, BodyDataStream, Bytes};
use futures_util::StreamExt;
use rmm_jobs::add::CHUNK;
use rmm_wire::STALL_TIMEOUT;
use tokio::runtime::Handle;
use tokio::time::Instant;

/// A blocking reader of a request's body. An upload locks other writers out of the media, so it must not be too slow:
/// each [`CHUNK`] must arrive within [`STALL_TIMEOUT`].
pub(crate) struct RequestBody {
    stream: BodyDataStream,
    runtime: Handle,
    /// The bytes that have been received but not read yet.
    unread: Bytes,
    received: u64,
    /// When the next full chunk is due. `None` until we begin to wait for it.
    deadline: Option<Instant>,
    /// The error's text if the body ends before it has been read.
    if_cut_short: &'static str,
}

impl RequestBody {
    pub fn new(body: Body, if_cut_short: &'static str) -> Self {
        Self {
            stream: body.into_data_stream(),
            runtime: Handle::current(),
            unread: Bytes::new(),
            received: 0,
            deadline: None,
            if_cut_short,
        }
    }

    fn receive(&mut self) -> Option<Bytes> {
        let piece = self.runtime.block_on(async {
            let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + STALL_TIMEOUT);
            tokio::time::timeout_at(deadline, self.stream.next()).await.ok()??.ok()
        })?;
        let chunks_before = self.received / CHUNK;
        self.received += piece.len() as u64;
        if self.received / CHUNK > chunks_before {
            self.deadline = None;
        }
        Some(piece)
    }
}

impl Read for RequestBody {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let Some(piece) = self.receive() else {
                return Err(io::Error::other(self.if_cut_short));
            };
            self.unread = piece;
        }
        let count = buf.len().min(self.unread.len());
        buf[..count].copy_from_slice(&self.unread.split_to(count));
        Ok(count)
    }
}
