//! A value that is read from a disk, for callers that must not wait.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A reading that takes longer than this is taken as a sign of a disk that hangs.
const OVERDUE: Duration = Duration::from_secs(3);
/// After a reading, the disk is left alone this many times as long as that took, since hosts need it.
const REST_FACTOR: u32 = 2;
const MAX_REST: Duration = Duration::from_secs(1);

/// Owns the latest reading of a `T`. It is read again, one reading at a time, whenever its key has changed.
pub(super) struct Background<K, T>(Arc<Mutex<Slot<K, T>>>);

struct Slot<K, T> {
    /// The key of the reading that was begun last.
    key: Option<K>,
    value: Option<Arc<T>>,
    reading_since: Option<Instant>,
    rests_until: Option<Instant>,
}

impl<K, T> Default for Background<K, T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Slot { key: None, value: None, reading_since: None, rests_until: None })))
    }
}

impl<K: PartialEq + Send + 'static, T: Send + Sync + 'static> Background<K, T> {
    /// Returns the latest reading, which may be of an earlier key, and starts `read` if a new one is due.
    pub fn latest(&self, key: K, read: impl FnOnce() -> T + Send + 'static) -> Option<Arc<T>> {
        let mut slot = self.0.lock();
        let started = Instant::now();
        let is_free = slot.reading_since.is_none() && slot.rests_until.is_none_or(|until| started >= until);
        if is_free && slot.key.as_ref() != Some(&key) {
            slot.key = Some(key);
            slot.reading_since = Some(started);
            let shared = self.0.clone();
            let span = tracing::Span::current();
            tokio::task::spawn_blocking(move || {
                let value = Arc::new(span.in_scope(read));
                let mut slot = shared.lock();
                slot.value = Some(value);
                slot.reading_since = None;
                slot.rests_until = Some(Instant::now() + MAX_REST.min(started.elapsed() * REST_FACTOR));
            });
        }
        slot.value.clone()
    }

    pub fn last(&self) -> Option<Arc<T>> {
        self.0.lock().value.clone()
    }

    /// Whether a reading is under way.
    pub fn is_behind(&self) -> bool {
        self.0.lock().reading_since.is_some()
    }

    pub fn is_overdue(&self) -> bool {
        self.0.lock().reading_since.is_some_and(|since| since.elapsed() > OVERDUE)
    }
}
