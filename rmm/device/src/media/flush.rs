//! Syncs writes to the medium, whether or not a host asks for it.
//!
//! The kernel reports a lost write to one sync only, and that need not be the writer's. So every sync goes through
//! here, failures are counted, and each writer compares the count with the count that it last saw.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rmm_media::Storage;

use crate::health::FailureLatch;

/// The delay between a write and its automatic sync. It gathers a burst of writes into one sync, and leaves most of a
/// second for that sync.
const SYNC_DELAY: Duration = Duration::from_millis(250);

/// How many syncs had failed at some moment.
#[derive(Clone, Copy)]
pub(crate) struct FailureCount(u64);

/// Tracks which sync failures one host has been told of. After any sync has failed, this host's next sync reports that
/// failure, once.
#[derive(Clone)]
pub struct Writer(Arc<AtomicU64>);

pub(crate) struct Flusher {
    syncer: Arc<Syncer>,
    wake: SyncSender<()>,
    /// The number of failures that have been reported to some host.
    reported: AtomicU64,
    /// The number of failures up to the last change of media. Those are reported to no host.
    lost_with_media: AtomicU64,
}

struct Syncer {
    failure_latch: Arc<FailureLatch>,
    failures: AtomicU64,
    /// Held through a sync, so that a failure is counted before another sync can succeed.
    syncing: Mutex<SyncState>,
}

struct SyncState {
    storage: Arc<dyn Storage>,
    latest_failure: Option<io::Error>,
}

impl Syncer {
    /// Syncs the storage. Returns the number of failures so far and the latest error, if any sync has failed.
    fn sync(&self) -> Option<(u64, io::Error)> {
        let SyncState { storage, latest_failure: latest } = &mut *self.syncing.lock();
        if let Err(error) = self.failure_latch.note_result(storage.sync()) {
            self.failures.fetch_add(1, SeqCst);
            *latest = Some(error);
        }
        latest.as_ref().map(|error| (self.failures.load(SeqCst), io::Error::new(error.kind(), error.to_string())))
    }
}

impl Flusher {
    pub fn start(storage: Arc<dyn Storage>, failure_latch: Arc<FailureLatch>) -> io::Result<Self> {
        let syncing = Mutex::new(SyncState { storage, latest_failure: None });
        let syncer = Arc::new(Syncer { failure_latch, failures: AtomicU64::new(0), syncing });
        let (wake, wake_receiver) = mpsc::sync_channel(1);
        let thread_syncer = syncer.clone();
        thread::Builder::new().name("flush".into()).spawn(move || {
            while wake_receiver.recv().is_ok() {
                thread::sleep(SYNC_DELAY);
                // The sync below covers whatever was written during the delay.
                let _ = wake_receiver.try_recv();
                thread_syncer.sync();
            }
        })?;
        Ok(Self { syncer, wake, reported: AtomicU64::new(0), lost_with_media: AtomicU64::new(0) })
    }

    /// Schedules a sync after a short delay. Call this after a write. Never waits.
    pub fn schedule_sync(&self) {
        // A full channel means that a sync is already due.
        let _ = self.wake.try_send(());
    }

    /// Makes `storage` the target of later syncs. Earlier failures are no longer reported: hosts are told that the
    /// media was reinserted, which implies that writes may have been lost.
    pub fn set_storage(&self, storage: Arc<dyn Storage>) {
        let mut syncing = self.syncer.syncing.lock();
        if !Arc::ptr_eq(&syncing.storage, &storage) {
            syncing.storage = storage;
            self.lost_with_media.store(self.failure_count().0, SeqCst);
        }
    }

    /// How many syncs have failed so far. Never waits.
    pub fn failure_count(&self) -> FailureCount {
        FailureCount(self.syncer.failures.load(SeqCst))
    }

    /// Makes the [`Writer`] for a new host. The host is also told of a failure that has not been reported to any host
    /// yet, since it may be the host whose write was lost, on a new connection.
    pub fn writer(&self) -> Writer {
        Writer(Arc::new(AtomicU64::new(self.reported.load(SeqCst))))
    }

    /// Syncs, and passes only if all that was written since `failures_before` is on the medium.
    pub fn sync_since(&self, failures_before: FailureCount) -> io::Result<()> {
        match self.syncer.sync() {
            Some((count, error)) if count > failures_before.0 => Err(error),
            _ => Ok(()),
        }
    }

    pub fn sync_for(&self, writer: &Writer) -> io::Result<()> {
        let Some((count, error)) = self.syncer.sync() else { return Ok(()) };
        self.reported.fetch_max(count, SeqCst);
        if count > writer.0.fetch_max(count, SeqCst).max(self.lost_with_media.load(SeqCst)) {
            Err(error)
        } else {
            Ok(())
        }
    }
}
