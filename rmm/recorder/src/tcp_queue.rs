//! The queue of packets for one TCP reader, and the task that empties it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rmm_device::Media;
use rmm_net::Stream;
use tokio::sync::{Notify, mpsc};

/// How often the task looks for a sanitize, or for a reader that has gone.
const WATCH: Duration = Duration::from_millis(50);
/// Beyond this a reader misses packets.
const MAX_QUEUED: usize = 16 << 20;
/// What a packet takes in the queue beside its bytes.
const OVERHEAD: usize = 64;
/// Small packets are sent together, up to this size.
const GATHERED: usize = 64 << 10;

/// The connection is closed, after the packets that it is owed, when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct TcpQueue {
    pub to: SocketAddr,
    queue: mpsc::UnboundedSender<Arc<[u8]>>,
    queued: Arc<AtomicUsize>,
    given_up: Arc<Notify>,
}

impl TcpQueue {
    /// A sanitize resets the connection, and with it goes whatever was still queued.
    pub fn open(stream: Stream, media: Arc<Media>) -> (Self, impl Future<Output = io::Result<()>>) {
        let (queue, packets) = mpsc::unbounded_channel();
        let epoch = media.epoch();
        let handle = Self { to: stream.peer(), queue, queued: Arc::default(), given_up: Arc::default() };
        let queued = handle.queued.clone();
        let given_up = handle.given_up.clone();
        let task = async move {
            let is_sanitized = || media.epoch().sanitized_since(epoch);
            let sanitize = async {
                while !is_sanitized() {
                    tokio::time::sleep(WATCH).await;
                }
            };
            tokio::select! {
                sent = pass_on(packets, &queued, &stream, is_sanitized) => sent?,
                () = sanitize => {}
                () = given_up.notified() => stream.reset_on_drop(true),
            }
            if is_sanitized() {
                stream.reset_on_drop(true);
            }
            Ok(())
        };
        (handle, task)
    }

    /// Says whether there was room. A reader that has gone needs none.
    pub fn push(&self, packet: Arc<[u8]>) -> bool {
        let has_room = self.queued() < MAX_QUEUED;
        if has_room {
            self.queued.fetch_add(packet.len() + OVERHEAD, SeqCst);
            let _ = self.queue.send(packet);
        }
        has_room || self.is_closed()
    }

    /// The bytes that the socket does not have yet.
    pub fn queued(&self) -> usize {
        self.queued.load(SeqCst)
    }

    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.queue.same_channel(&other.queue)
    }

    pub fn give_up(&self) {
        self.given_up.notify_one();
    }
}

async fn pass_on(
    mut packets: mpsc::UnboundedReceiver<Arc<[u8]>>,
    queued: &AtomicUsize,
    stream: &Stream,
    must_end: impl Fn() -> bool,
) -> io::Result<()> {
    // A reader may close its own half at once, as `nc -N` does.
    let mut ignored = [0; 256];
    let mut is_open = true;
    loop {
        tokio::select! {
            packet = packets.recv() => {
                let Some(first) = packet else { return Ok(()) };
                if must_end() {
                    return Ok(());
                }
                let mut bytes = first.to_vec();
                let mut count = 1;
                while bytes.len() < GATHERED && let Ok(next) = packets.try_recv() {
                    bytes.extend_from_slice(&next);
                    count += 1;
                }
                stream.send(&bytes).await?;
                queued.fetch_sub(bytes.len() + count * OVERHEAD, SeqCst);
            }
            count = stream.read(&mut ignored), if is_open => is_open = count? > 0,
            // If it has closed both halves, the keep-alive finds that out.
            () = tokio::time::sleep(WATCH), if !is_open => if stream.is_gone() {
                return Err(io::ErrorKind::ConnectionReset.into());
            },
        }
    }
}
