//! A file's SHA-256, worked out beside its transfer.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use sha2::{Digest, Sha256};

const BUFFER: usize = 512 << 10;
const BUFFERS: usize = 8;

/// A short file needs no thread.
#[derive(Default)]
pub(super) struct Hasher {
    buffer: Vec<u8>,
    worker: Option<Worker>,
}

struct Worker {
    full: SyncSender<Vec<u8>>,
    empty: Receiver<Vec<u8>>,
    thread: JoinHandle<Sha256>,
}

impl Worker {
    fn start() -> Self {
        let (full, work) = sync_channel::<Vec<u8>>(BUFFERS);
        let (done, empty) = sync_channel(BUFFERS + 1);
        (1..BUFFERS).for_each(|_| _ = done.send(Vec::new()));
        let add = move |digest: Sha256, mut buffer: Vec<u8>| {
            let digest = digest.chain_update(&buffer);
            buffer.clear();
            _ = done.send(buffer);
            digest
        };
        Self { full, empty, thread: thread::spawn(move || work.into_iter().fold(Sha256::new(), add)) }
    }
}

impl Hasher {
    pub fn add(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= BUFFER {
            let worker = self.worker.get_or_insert_with(Worker::start);
            // If the thread has gone, `finish` says why.
            _ = worker.full.send(std::mem::take(&mut self.buffer));
            self.buffer = worker.empty.recv().unwrap_or_default();
        }
    }

    pub fn finish(self) -> String {
        let so_far = self.worker.map_or_else(Sha256::new, |Worker { full, thread, .. }| {
            drop(full);
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        hex::encode(so_far.chain_update(self.buffer).finalize())
    }
}
