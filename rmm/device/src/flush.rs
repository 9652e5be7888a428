//! Getting writes onto the medium whether or not a host asks for it.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rmm_media::Storage;

use crate::health::Latch;

/// Gathers a burst of writes into one sync, and leaves most of a second for that sync.
const DELAY: Duration = Duration::from_millis(250);

pub(crate) struct Flusher {
    shared: Arc<Shared>,
    wake: SyncSender<()>,
}

struct Shared {
    storage: Arc<dyn Storage>,
    health: Arc<Latch>,
    /// The kernel reports a lost write to one sync only. If that was ours, the next host that
    /// asks must still hear of it.
    unreported: Mutex<Option<io::Error>>,
}

impl Flusher {
    pub fn start(storage: Arc<dyn Storage>, health: Arc<Latch>) -> io::Result<Self> {
        let shared = Arc::new(Shared { storage, health, unreported: Mutex::new(None) });
        let (wake, woken) = mpsc::sync_channel(1);
        let ours = shared.clone();
        thread::Builder::new().name("flush".into()).spawn(move || {
            while woken.recv().is_ok() {
                thread::sleep(DELAY);
                // The sync below covers whatever was written during the delay.
                let _ = woken.try_recv();
                let mut unreported = ours.unreported.lock();
                if let Err(error) = ours.health.watch(ours.storage.sync()) {
                    *unreported = Some(error);
                }
            }
        })?;
        Ok(Self { shared, wake })
    }

    /// Call after a write. Never waits.
    pub fn soon(&self) {
        // A full channel means that a sync is already due.
        let _ = self.wake.try_send(());
    }

    /// For media that has come back. Hosts are told of that, and so of what went with it.
    pub fn forget_failure(&self) {
        self.shared.unreported.lock().take();
    }

    pub fn now(&self) -> io::Result<()> {
        let mut unreported = self.shared.unreported.lock();
        let result = self.shared.health.watch(self.shared.storage.sync());
        unreported.take().map_or(result, Err)
    }
}
