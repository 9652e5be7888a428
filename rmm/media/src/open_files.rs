//! The descriptors that overlays keep open on the user's files. All overlays of the process share one budget.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmm_os::errors::is_out_of_descriptors;

const MIN_BUDGET: u64 = 16;
const MAX_BUDGET: u64 = 4096;
/// How long an open waits for a descriptor when sockets have taken them all.
const MAX_WAIT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// The files that this process keeps open for its overlays.
pub(crate) static OPEN_FILES: OpenFiles = OpenFiles::new(process_budget);

/// The most files that overlays may keep open: a sixteenth of the process's descriptors, which leaves the rest for
/// sockets and media.
fn process_budget() -> usize {
    (rmm_os::process::descriptor_limit() / 16).clamp(MIN_BUDGET, MAX_BUDGET) as usize
}

#[derive(Debug, Default)]
struct SlotState {
    file: Mutex<Option<Arc<File>>>,
    /// Whether the file was read since the last search for a file to close.
    was_used: AtomicBool,
}

/// Holds one file's descriptor while [`OpenFiles`] keeps it open. Dropping the slot closes the file.
#[derive(Debug, Default)]
pub(crate) struct FileSlot(AssertUnwindSafe<Arc<SlotState>>);

impl FileSlot {
    /// The file, if it is open now. It never waits, and takes no lock that other files share.
    pub fn file(&self) -> Option<Arc<File>> {
        let file = self.0.file.lock().clone()?;
        self.0.was_used.store(true, Relaxed);
        Some(file)
    }
}

/// Decides which files stay open, since a read from a file that must be opened first takes several times as long.
///
/// The queue's lock is taken before a slot's. Files are closed outside both, as that may wait for a disk.
pub(crate) struct OpenFiles {
    /// The slots that were given a file. The search for a file to close begins at the front.
    queue: AssertUnwindSafe<Mutex<VecDeque<Weak<SlotState>>>>,
    /// Gives the most files that may stay open. It is asked each time, since the process's limit can change.
    budget: fn() -> usize,
}

impl OpenFiles {
    pub const fn new(budget: fn() -> usize) -> Self {
        Self { queue: AssertUnwindSafe(Mutex::new(VecDeque::new())), budget }
    }

    /// Runs `open`. If the process is out of descriptors, it closes kept files and tries again, and then waits a
    /// while for some other descriptor to be closed.
    pub fn open(&self, open: impl Fn() -> io::Result<File>) -> io::Result<File> {
        let started = Instant::now();
        loop {
            match open() {
                Err(error) if is_out_of_descriptors(&error) && started.elapsed() < MAX_WAIT => {}
                result => return result,
            }
            if !self.close_one_if_more_than(0) {
                std::thread::sleep(RETRY_PAUSE);
            }
        }
    }

    /// Keeps `file` open in `slot`, and closes others as far as the budget demands.
    pub fn keep(&self, slot: &FileSlot, file: Arc<File>) {
        let replaced = slot.0.file.lock().replace(file);
        // If the slot held a file, another reader has opened it at the same time, and that reader queues the slot.
        if replaced.is_none() {
            self.queue.lock().push_back(Arc::downgrade(&slot.0));
        }
        let budget = (self.budget)();
        while self.close_one_if_more_than(budget) {}
    }

    /// Closes a file that was not read lately, if more than `limit` are kept. Returns whether there were that many.
    /// A read that is under way holds its file open until it ends.
    fn close_one_if_more_than(&self, limit: usize) -> bool {
        let mut queue = self.queue.lock();
        if queue.len() <= limit {
            return false;
        }
        for _ in 0..queue.len() {
            let was_used = queue[0].upgrade().is_some_and(|slot| slot.was_used.swap(false, Relaxed));
            if !was_used {
                break;
            }
            queue.rotate_left(1);
        }
        let oldest = queue.pop_front();
        drop(queue);
        if let Some(slot) = oldest.and_then(|slot| slot.upgrade()) {
            let file = slot.file.lock().take();
            drop(file);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keep_new_file(files: &OpenFiles) -> FileSlot {
        let slot = FileSlot::default();
        files.keep(&slot, Arc::new(tempfile::tempfile().unwrap()));
        slot
    }

    #[test]
    fn a_file_that_is_being_read_outlasts_the_others() {
        let files = OpenFiles::new(|| 3);
        let busy = keep_new_file(&files);
        let mut others = Vec::new();
        for _ in 0..10 {
            others.push(keep_new_file(&files));
            assert!(busy.file().is_some());
        }
        assert_eq!(others.iter().filter_map(FileSlot::file).count(), 2);
    }

    #[test]
    fn kept_files_are_closed_when_the_process_has_no_descriptor_left() {
        let files = OpenFiles::new(|| 3);
        let first = keep_new_file(&files);
        let second = keep_new_file(&files);
        let opened = files.open(|| {
            if first.0.file.lock().is_some() { Err(rmm_os::errors::out_of_descriptors()) } else { tempfile::tempfile() }
        });
        assert!(opened.is_ok());
        assert!(first.file().is_none() && second.file().is_some());
    }
}
