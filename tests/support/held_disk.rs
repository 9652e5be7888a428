//! A disk in memory that can hold a job still in the middle of its work, while it serves hosts.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rmm::{Backing, Memory, Storage};

use super::{PATIENCE, wait_until};

/// The names of the module's threads that run jobs.
const JOBS: [&str; 4] = ["erase", "sanitize", "initialize", "built-in test"];

pub struct HeldDisk {
    pub memory: Memory,
    /// The reads, writes and syncs that jobs may still make.
    allowance: AtomicUsize,
    is_holding: AtomicBool,
    was_waited_for: AtomicBool,
    must_hold_writes: AtomicBool,
    has_held_a_write: AtomicBool,
}

impl HeldDisk {
    pub fn new(image: Vec<u8>) -> Arc<Self> {
        Arc::new(Self {
            memory: Memory::new(image),
            allowance: usize::MAX.into(),
            is_holding: false.into(),
            was_waited_for: false.into(),
            must_hold_writes: false.into(),
            has_held_a_write: false.into(),
        })
    }

    pub fn hold_jobs_after(&self, operations: usize) {
        self.allowance.store(operations, SeqCst);
    }

    /// Returns once a job that was held has gone on.
    pub fn release_jobs(&self) {
        self.allowance.store(usize::MAX, SeqCst);
        wait_until("the job goes on", || !self.is_holding());
        assert!(!self.was_waited_for.load(SeqCst), "something has waited for a job");
    }

    /// Sets whether a write, even a host's, is held before it reaches the memory.
    pub fn hold_writes(&self, must_hold: bool) {
        self.must_hold_writes.store(must_hold, SeqCst);
    }

    pub fn wait_for_held_write(&self) {
        wait_until("a write is held", || self.has_held_a_write.load(SeqCst));
    }

    pub fn is_holding(&self) -> bool {
        self.is_holding.load(SeqCst)
    }

    pub fn wait_for_held_job(&self) {
        wait_until("a job is held", || self.is_holding());
    }

    /// Blocks a job's thread while its allowance is used up, and slows every other thread a little.
    fn wait_if_held(&self) {
        if !std::thread::current().name().is_some_and(|name| JOBS.contains(&name)) {
            // Long enough for a pull to fall between two writes of one change.
            std::thread::sleep(Duration::from_micros(200));
            return;
        }
        let started = Instant::now();
        while self.allowance.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_err() {
            self.is_holding.store(true, SeqCst);
            // A test that is stuck behind the job cannot release it. So the job goes on, and the test then fails.
            if started.elapsed() > PATIENCE {
                self.was_waited_for.store(true, SeqCst);
                self.allowance.store(usize::MAX, SeqCst);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        self.is_holding.store(false, SeqCst);
    }
}

impl Storage for HeldDisk {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.wait_if_held();
        self.memory.read_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.wait_if_held();
        if self.must_hold_writes.load(SeqCst) {
            self.has_held_a_write.store(true, SeqCst);
            wait_until("the write may go on", || !self.must_hold_writes.load(SeqCst));
        }
        self.memory.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.wait_if_held();
        Ok(())
    }
}

impl Backing for HeldDisk {
    fn describe(&self) -> io::Result<rmm::Description> {
        Ok(rmm::Description { file_id: Some("held".into()), size: self.size(), ..Default::default() })
    }
}
