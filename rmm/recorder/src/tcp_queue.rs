//! The queue of packets for one TCP reader, and the task that empties it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rmm_device::Media;
use rmm_net::Stream;
use tokio::sync::{Notify, mpsc};

/// How often the task checks for a sanitize, or for a disconnected reader.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The most bytes queued for a reader. Further packets are dropped.
const MAX_QUEUED: usize = 16 << 20;
/// The bytes of bookkeeping counted for each queued packet.
const PACKET_OVERHEAD: usize = 64;
/// Small packets are sent together, up to this size.
const BATCH_LEN: usize = 64 << 10;

/// A handle to one TCP reader's queue. When the last clone is dropped, the queued packets are sent and the connection
/// is closed.
#[derive(Clone)]
pub(crate) struct TcpQueue {
    pub to: SocketAddr,
    queue: mpsc::UnboundedSender<Arc<[u8]>>,
    queued: Arc<AtomicUsize>,
    abort_signal: Arc<Notify>,
}

impl TcpQueue {
    /// Creates the queue and the task that sends from it. A sanitize resets the connection and discards the queue.
    pub fn open(stream: Stream, media: Arc<Media>) -> (Self, impl Future<Output = io::Result<()>>) {
        let (queue, packets) = mpsc::unbounded_channel();
        let epoch = media.epoch();
        let handle = Self { to: stream.peer(), queue, queued: Arc::default(), abort_signal: Arc::default() };
        let queued = handle.queued.clone();
        let abort_signal = handle.abort_signal.clone();
        let task = async move {
            let is_sanitized = || media.epoch().sanitized_since(epoch);
            let until_sanitized = async {
                while !is_sanitized() {
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
            };
            tokio::select! {
                sent = send_queued(packets, &queued, &stream, is_sanitized) => sent?,
                () = until_sanitized => {}
                () = abort_signal.notified() => stream.reset_on_drop(true),
            }
            if is_sanitized() {
                stream.reset_on_drop(true);
            }
            Ok(())
        };
        (handle, task)
    }

    /// Queues `packet`. Returns false if it was dropped because the queue is full and the reader is still connected.
    pub fn push(&self, packet: Arc<[u8]>) -> bool {
        let has_room = self.queued() < MAX_QUEUED;
        if has_room {
            self.queued.fetch_add(packet.len() + PACKET_OVERHEAD, SeqCst);
            let _ = self.queue.send(packet);
        }
        has_room || self.is_closed()
    }

    /// The bytes not yet written to the socket.
    pub fn queued(&self) -> usize {
        self.queued.load(SeqCst)
    }

    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    pub fn is_same_queue(&self, other: &Self) -> bool {
        self.queue.same_channel(&other.queue)
    }

    /// Resets the connection, and discards the queued packets.
    pub fn abort(&self) {
        self.abort_signal.notify_one();
    }
}

async fn send_queued(
    mut packets: mpsc::UnboundedReceiver<Arc<[u8]>>,
    queued: &AtomicUsize,
    stream: &Stream,
    must_stop: impl Fn() -> bool,
) -> io::Result<()> {
    // A reader may close its own half at once, as `nc -N` does.
    let mut ignored = [0; 256];
    let mut is_open = true;
    loop {
        tokio::select! {
            packet = packets.recv() => {
                let Some(first) = packet else { return Ok(()) };
                if must_stop() {
                    return Ok(());
                }
                let mut bytes = first.to_vec();
                let mut count = 1;
                while bytes.len() < BATCH_LEN && let Ok(next) = packets.try_recv() {
                    bytes.extend_from_slice(&next);
                    count += 1;
                }
                stream.send(&bytes).await?;
                queued.fetch_sub(bytes.len() + count * PACKET_OVERHEAD, SeqCst);
            }
            count = stream.read(&mut ignored), if is_open => is_open = count? > 0,
            // If the reader has closed both halves, the keep-alive detects that.
            () = tokio::time::sleep(POLL_INTERVAL), if !is_open => if stream.is_gone() {
                return Err(io::ErrorKind::ConnectionReset.into());
            },
        }
    }
}
