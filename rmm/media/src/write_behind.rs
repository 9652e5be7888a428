//! Writing a long file while its next bytes are still being fetched.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

const BUFFER: usize = 1 << 20;
const BUFFERS: usize = 4;
const SYNC_EVERY: u64 = 24 << 20;

/// Appends to a file on one thread, and syncs it on another, so that the disk is at work all the while. A short
/// file needs neither.
pub struct WriteBehind {
    file: Arc<File>,
    /// Where `buffer` goes.
    offset: u64,
    buffer: Vec<u8>,
    worker: Option<Worker>,
    sync_every: u64,
}

struct Worker {
    full: SyncSender<(Vec<u8>, u64)>,
    empty: Receiver<Vec<u8>>,
    thread: JoinHandle<io::Result<()>>,
}

fn join(thread: JoinHandle<io::Result<()>>) -> io::Result<()> {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Worker {
    fn start(file: Arc<File>, sync_every: u64) -> io::Result<Self> {
        let (full, work) = sync_channel::<(Vec<u8>, u64)>(BUFFERS);
        let (done, empty) = sync_channel(BUFFERS + 1);
        (1..BUFFERS).for_each(|_| _ = done.send(Vec::new()));
        let write = move || {
            let mut syncing = None;
            let mut unsynced = 0;
            for (buffer, offset) in work {
                file.write_all_at(&buffer, offset)?;
                unsynced += buffer.len() as u64;
                _ = done.send(buffer);
                if unsynced >= sync_every {
                    syncing.take().map_or(Ok(()), join)?;
                    let file = file.clone();
                    syncing = Some(thread::Builder::new().spawn(move || file.sync_data())?);
                    unsynced = 0;
                }
            }
            syncing.map_or(Ok(()), join)
        };
        Ok(Self { full, empty, thread: thread::Builder::new().name("write".into()).spawn(write)? })
    }
}

impl WriteBehind {
    /// At most this much of what it has written is not yet synced.
    pub const MAX_UNSYNCED: u64 = 2 * (SYNC_EVERY + BUFFER as u64);

    /// For a `file` of `size` bytes, which is not open for appending.
    pub fn new(file: File, size: u64) -> Self {
        Self { file: Arc::new(file), offset: size, buffer: Vec::new(), worker: None, sync_every: SYNC_EVERY }
    }

    /// Leaves it to the kernel when to write, which is faster where nobody will go on from a part of the file. It
    /// must be called before the first append, and [`Self::MAX_UNSYNCED`] then does not hold.
    pub fn never_sync(&mut self) {
        self.sync_every = u64::MAX;
    }

    pub fn size(&self) -> u64 {
        self.offset + self.buffer.len() as u64
    }

    /// An error may be that of an earlier call. After one, the file's end is not known.
    pub fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while self.buffer.len() + bytes.len() >= BUFFER {
            let front;
            (front, bytes) = bytes.split_at(BUFFER - self.buffer.len());
            self.buffer.extend_from_slice(front);
            let worker = self.worker.take().map_or_else(|| Worker::start(self.file.clone(), self.sync_every), Ok)?;
            let sent = worker.full.send((std::mem::take(&mut self.buffer), self.offset));
            self.offset += BUFFER as u64;
            let Some(empty) = sent.ok().and_then(|()| worker.empty.recv().ok()) else {
                return join(worker.thread);
            };
            self.buffer = empty;
            self.worker = Some(worker);
            self.buffer.clear();
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// The file, with all that was appended. Its end is not synced.
    pub fn flushed(&mut self) -> io::Result<&File> {
        if let Some(Worker { full, thread, .. }) = self.worker.take() {
            drop(full);
            join(thread)?;
        }
        self.file.write_all_at(&self.buffer, self.offset)?;
        self.offset = self.size();
        self.buffer.clear();
        Ok(&self.file)
    }

    /// Cuts the file to `size`, and gives `take` what that takes off.
    pub fn cut(&mut self, size: u64, mut take: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        if let Some(kept) = size.checked_sub(self.offset) {
            return take(self.buffer.drain(kept as usize..).as_slice());
        }
        let end = self.size();
        let mut buffer = vec![0; BUFFER];
        for part in crate::chunks(size..end, BUFFER as u64) {
            let buffer = &mut buffer[..(part.end - part.start) as usize];
            self.flushed()?.read_exact_at(buffer, part.start)?;
            take(buffer)?;
        }
        self.offset = size;
        self.file.set_len(size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_appended_and_cut_arrives_in_order() {
        let bytes: Vec<u8> = (0..5_000_003u32).map(|n| (n % 251) as u8).collect();
        let mut out = WriteBehind::new(tempfile::tempfile().unwrap(), 0);
        let mut taken = Vec::new();
        for part in bytes.chunks(70_001) {
            out.append(part).unwrap();
        }
        for size in [5_000_000, 1_000_000] {
            out.cut(size, |part| io::Write::write_all(&mut taken, part)).unwrap();
        }
        assert!(taken == [&bytes[5_000_000..], &bytes[1_000_000..5_000_000]].concat());
        out.append(&bytes[1_000_000..]).unwrap();
        assert!(std::fs::read(crate::direct::path_of(out.flushed().unwrap())).unwrap() == bytes);
    }

    #[test]
    fn a_full_disk_is_an_error() {
        let mut out = WriteBehind::new(File::options().write(true).open("/dev/full").unwrap(), 0);
        let result = out.append(&vec![0; 3 * BUFFER]).and_then(|()| out.flushed().map(drop));
        assert_eq!(result.unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}
