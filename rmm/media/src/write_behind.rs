//! Writing a long file while its next bytes are still being fetched.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use rmm_os::file::FileAt;

const BUFFER_SIZE: usize = 1 << 20;
const BUFFER_COUNT: usize = 4;
const SYNC_EVERY: u64 = 24 << 20;

/// Appends to a file on one thread, and syncs it on another, so that the disk stays busy. A short file needs neither
/// thread.
pub struct WriteBehind {
    file: Arc<File>,
    /// The offset in the file at which `buffer` belongs.
    offset: u64,
    buffer: Vec<u8>,
    worker: Option<Worker>,
    buffer_size: usize,
    sync_every: u64,
    /// The first write that failed. The file lacks bytes from there on, so every later call fails too.
    failure: Option<io::Error>,
}

struct Worker {
    full_buffers: SyncSender<(Vec<u8>, u64)>,
    empty_buffers: Receiver<Vec<u8>>,
    thread: JoinHandle<io::Result<()>>,
}

fn join(thread: JoinHandle<io::Result<()>>) -> io::Result<()> {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Worker {
    fn start(file: Arc<File>, sync_every: u64) -> io::Result<Self> {
        let (full_buffers, to_write) = sync_channel::<(Vec<u8>, u64)>(BUFFER_COUNT);
        let (recycle, empty_buffers) = sync_channel(BUFFER_COUNT + 1);
        for _ in 1..BUFFER_COUNT {
            let _ = recycle.send(Vec::new());
        }
        let write = move || {
            let mut syncing = None;
            let mut unsynced = 0;
            for (buffer, offset) in to_write {
                file.write_all_at(&buffer, offset)?;
                unsynced += buffer.len() as u64;
                let _ = recycle.send(buffer);
                if unsynced >= sync_every {
                    if let Some(earlier) = syncing.take() {
                        join(earlier)?;
                    }
                    let file = file.clone();
                    syncing = Some(thread::Builder::new().spawn(move || file.sync_data())?);
                    unsynced = 0;
                }
            }
            match syncing {
                Some(last) => join(last),
                None => Ok(()),
            }
        };
        Ok(Self { full_buffers, empty_buffers, thread: thread::Builder::new().name("write".into()).spawn(write)? })
    }

    /// Queues `buffer` to be written at `offset`. Returns an empty buffer, or `None` if the thread has ended with an
    /// error.
    fn exchange(&self, buffer: Vec<u8>, offset: u64) -> Option<Vec<u8>> {
        self.full_buffers.send((buffer, offset)).ok()?;
        let mut empty = self.empty_buffers.recv().ok()?;
        empty.clear();
        Some(empty)
    }

    /// Waits until all is written.
    fn finish(self) -> io::Result<()> {
        drop(self.full_buffers);
        join(self.thread)
    }
}

impl WriteBehind {
    /// The most bytes that may be written but not yet synced.
    pub const MAX_UNSYNCED: u64 = 2 * (SYNC_EVERY + BUFFER_SIZE as u64);

    /// Starts appending to `file`, which has `size` bytes and must not be open in append mode.
    pub fn new(file: File, size: u64) -> Self {
        let file = Arc::new(file);
        Self {
            file,
            offset: size,
            buffer: Vec::new(),
            worker: None,
            buffer_size: BUFFER_SIZE,
            sync_every: SYNC_EVERY,
            failure: None,
        }
    }

    /// Turns off the periodic syncs, which is faster when a partial file will never be resumed. Must be called before
    /// the first append. [`Self::MAX_UNSYNCED`] then does not hold.
    pub fn never_sync(&mut self) {
        self.sync_every = u64::MAX;
    }

    /// Takes a quarter of the usual memory, for a program that writes many files at once. Must be called before the first
    /// append.
    #[doc(hidden)]
    pub fn use_small_buffers(&mut self) {
        self.buffer_size = BUFFER_SIZE / 4;
    }

    /// The size of the file, with the buffered bytes. After a failure, only the bytes that have reached the file count.
    pub fn size(&self) -> u64 {
        self.offset + self.buffer.len() as u64
    }

    /// Appends `bytes`. An error may come from an earlier write. After an error, every call fails.
    pub fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.check_no_failure()?;
        while self.buffer.len() + bytes.len() >= self.buffer_size {
            let (front, rest) = bytes.split_at(self.buffer_size - self.buffer.len());
            bytes = rest;
            self.buffer.extend_from_slice(front);
            let result = self.queue_buffer();
            self.record_failure(result)?;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Gives the full buffer to the thread that writes.
    fn queue_buffer(&mut self) -> io::Result<()> {
        let worker = match self.worker.take() {
            Some(worker) => worker,
            None => Worker::start(self.file.clone(), self.sync_every)?,
        };
        let Some(empty) = worker.exchange(std::mem::take(&mut self.buffer), self.offset) else {
            return worker.finish();
        };
        self.offset += self.buffer_size as u64;
        self.buffer = empty;
        self.worker = Some(worker);
        Ok(())
    }

    /// Writes out all appended bytes, and returns the file. The last bytes are not synced.
    pub fn flushed(&mut self) -> io::Result<&File> {
        self.check_no_failure()?;
        let result = self.write_rest();
        self.record_failure(result)?;
        Ok(&self.file)
    }

    fn write_rest(&mut self) -> io::Result<()> {
        if let Some(worker) = self.worker.take() {
            worker.finish()?;
        }
        self.file.write_all_at(&self.buffer, self.offset)?;
        self.offset = self.size();
        self.buffer.clear();
        Ok(())
    }

    fn record_failure(&mut self, result: io::Result<()>) -> io::Result<()> {
        if let Err(error) = result {
            self.offset = self.file.metadata().map_or(0, |found| found.len().min(self.size()));
            self.buffer.clear();
            self.failure = Some(error);
        }
        self.check_no_failure()
    }

    fn check_no_failure(&self) -> io::Result<()> {
        let Some(failure) = &self.failure else { return Ok(()) };
        Err(match failure.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::new(failure.kind(), failure.to_string()),
        })
    }

    /// Truncates the file to `size`, and passes the removed bytes to `on_removed`.
    pub fn cut(&mut self, size: u64, mut on_removed: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        self.check_no_failure()?;
        if let Some(kept) = size.checked_sub(self.offset) {
            return on_removed(self.buffer.drain(kept as usize..).as_slice());
        }
        let mut buffer = vec![0; BUFFER_SIZE];
        for part in crate::chunks(size..self.size(), BUFFER_SIZE as u64) {
            let buffer = &mut buffer[..(part.end - part.start) as usize];
            self.flushed()?.read_exact_at(buffer, part.start)?;
            on_removed(buffer)?;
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
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut out = WriteBehind::new(file.reopen().unwrap(), 0);
        for part in bytes.chunks(70_001) {
            out.append(part).unwrap();
        }
        let mut removed = Vec::new();
        for size in [5_000_000, 1_000_000] {
            out.cut(size, |part| io::Write::write_all(&mut removed, part)).unwrap();
        }
        assert!(removed == [&bytes[5_000_000..], &bytes[1_000_000..5_000_000]].concat());
        out.append(&bytes[1_000_000..]).unwrap();
        out.flushed().unwrap();
        assert!(std::fs::read(&file).unwrap() == bytes);
    }

    #[test]
    fn after_a_failed_write_nothing_succeeds_and_no_lost_byte_is_counted() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut out = WriteBehind::new(File::open(&file).unwrap(), 0);
        assert!(out.append(&vec![1; 10 * BUFFER_SIZE]).is_err());
        assert!(out.flushed().is_err());
        assert!(out.append(b"more").is_err());
        assert_eq!(out.size(), 0);
    }

    #[cfg(unix)]
    #[test]
    fn a_full_disk_is_an_error() {
        let mut out = WriteBehind::new(File::options().write(true).open("/dev/full").unwrap(), 0);
        // Whether `append` already returns the error depends on how far the writing thread has come.
        let _ = out.append(&vec![0; 3 * BUFFER_SIZE]);
        assert_eq!(out.flushed().unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}
