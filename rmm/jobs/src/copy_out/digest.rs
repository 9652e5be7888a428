//! A file's SHA-256, computed in parallel with its transfer.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use sha2::{Digest, Sha256};

const BUFFER_SIZE: usize = 512 << 10;
const BUFFER_COUNT: usize = 8;

/// Computes a SHA-256 on a separate thread, which starts only once the data have filled a buffer.
#[derive(Default)]
pub(super) struct Hasher {
    buffer: Vec<u8>,
    worker: Option<Worker>,
}

struct Worker {
    full_buffers: SyncSender<Vec<u8>>,
    empty_buffers: Receiver<Vec<u8>>,
    thread: JoinHandle<Sha256>,
}

impl Worker {
    fn start() -> Self {
        let (full_buffers, buffers_to_hash) = sync_channel::<Vec<u8>>(BUFFER_COUNT);
        let (used_buffers, empty_buffers) = sync_channel(BUFFER_COUNT + 1);
        for _ in 1..BUFFER_COUNT {
            let _ = used_buffers.send(Vec::new());
        }
        let thread = thread::spawn(move || {
            let mut digest = Sha256::new();
            for mut buffer in buffers_to_hash {
                digest.update(&buffer);
                buffer.clear();
                let _ = used_buffers.send(buffer);
            }
            digest
        });
        Self { full_buffers, empty_buffers, thread }
    }

    fn finish(self) -> Sha256 {
        drop(self.full_buffers);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Hasher {
    pub fn add(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= BUFFER_SIZE {
            let worker = self.worker.get_or_insert_with(Worker::start);
            // If the thread has gone, `finish` says why.
            let _ = worker.full_buffers.send(std::mem::take(&mut self.buffer));
            self.buffer = worker.empty_buffers.recv().unwrap_or_default();
        }
    }

    /// The sum, in hexadecimal.
    pub fn finish(self) -> String {
        let so_far = self.worker.map(Worker::finish).unwrap_or_default();
        hex::encode(so_far.chain_update(self.buffer).finalize())
    }
}
