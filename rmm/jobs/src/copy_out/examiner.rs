//! A downloaded file's sum and findings. Those of a long file are computed while it arrives, by two threads that read
//! its copy right behind the writer, from the system's cache.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rmm_media::{BlockSize, Storage, WriteBehind};
use rmm_os::direct;
use rmm_os::file::FileAt;

use super::Original;
use super::findings::Findings;
use super::sums::sum_of;

/// A shorter file is examined when it is whole, which costs less than two threads.
const MIN_SIZE_TO_FOLLOW: u64 = 4 << 20;
const RELEASE_STEP: u64 = 8 << 20;
/// Only synced pages can be released, and the inspection may be a little behind.
const RELEASE_LAG: u64 = WriteBehind::MAX_UNSYNCED.next_multiple_of(RELEASE_STEP);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// How far a copy is known to match its original.
#[derive(Default)]
pub(super) struct Arrival {
    end: AtomicU64,
    is_abandoned: AtomicBool,
}

impl Arrival {
    pub fn reach(&self, end: u64) {
        self.end.store(end, SeqCst);
    }

    pub fn abandon(&self) {
        self.is_abandoned.store(true, SeqCst);
    }
}

/// A copy that may still be arriving. A read waits for its bytes.
pub(super) struct GrowingFile {
    file: File,
    /// The size that the copy will have.
    size: u64,
    arrival: Option<Arc<Arrival>>,
}

impl GrowingFile {
    pub fn finished(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { size: file.metadata()?.len(), file, arrival: None })
    }

    /// Gives the system back the cache of what lies well before `offset`. A long flight would otherwise push all else
    /// out of the memory, and fresh pages cost more than reused ones.
    pub fn release_cache_behind(&self, offset: u64) {
        if self.arrival.is_some()
            && offset.is_multiple_of(RELEASE_STEP)
            && let Some(start) = offset.checked_sub(RELEASE_LAG + RELEASE_STEP)
        {
            // The cache changes only the speed.
            let _ = direct::drop_cached_range(&self.file, start..start + RELEASE_STEP);
        }
    }

    fn wait_and_read(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let end = offset.saturating_add(buf.len() as u64).min(self.size);
        if let Some(arrival) = &self.arrival {
            loop {
                if arrival.is_abandoned.load(SeqCst) {
                    return Err(io::Error::other("the copy has been given up"));
                }
                if arrival.end.load(SeqCst) >= end && self.file.metadata()?.len() >= end {
                    break;
                }
                thread::sleep(POLL_INTERVAL);
            }
        }
        self.file.read_exact_at(buf, offset)
    }
}

impl Storage for GrowingFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        // A reader takes any other kind of error for a bad sector of the cartridge, and goes on.
        self.wait_and_read(buf, offset).map_err(|cause| io::Error::new(io::ErrorKind::NotConnected, cause))
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct Examined {
    pub sha256: String,
    pub findings: Findings,
}

/// Examines the finished copy of `original` at `path`.
pub(super) fn examine(path: &Path, original: &Original, block_size: Option<BlockSize>) -> io::Result<Examined> {
    let copy = GrowingFile::finished(path)?;
    Ok(Examined { sha256: sum_of(&copy)?, findings: Findings::of(&copy, original, block_size)? })
}

/// The threads that examine an arriving copy. They end when this is dropped.
pub(super) struct Follower {
    summing: JoinHandle<io::Result<String>>,
    inspecting: JoinHandle<io::Result<Findings>>,
    _guard: AbandonOnDrop,
}

struct AbandonOnDrop(Arc<Arrival>);

impl Drop for AbandonOnDrop {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

impl Follower {
    /// Starts to follow `file`, the copy of `original`. Returns `None` if the copy must be examined afterwards.
    pub fn start(
        file: File,
        arrival: Arc<Arrival>,
        original: &Original,
        block_size: Option<BlockSize>,
    ) -> Option<Self> {
        let size = original.size.filter(|&size| size >= MIN_SIZE_TO_FOLLOW)?;
        let copy = Arc::new(GrowingFile { file, size, arrival: Some(arrival.clone()) });
        let guard = AbandonOnDrop(arrival);
        let shared_copy = copy.clone();
        let summing = thread::Builder::new().name("sum".into()).spawn(move || sum_of(&shared_copy)).ok()?;
        let original = original.clone();
        let inspect = move || Findings::of(&*copy, &original, block_size);
        let inspecting = thread::Builder::new().name("inspect".into()).spawn(inspect).ok()?;
        Some(Self { summing, inspecting, _guard: guard })
    }

    /// Waits for the result, once the copy is whole.
    pub fn finish(self) -> io::Result<Examined> {
        Ok(Examined { sha256: join(self.summing)?, findings: join(self.inspecting)? })
    }
}

fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
