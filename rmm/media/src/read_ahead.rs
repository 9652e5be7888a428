//! Read-ahead, which keeps a disk busy while the reader processes earlier data.

use std::ops::Range;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use crate::{Pages, Storage};

const STEP_BYTES: u64 = 4 << 20;
const MAX_STEPS_AHEAD: usize = 8;

/// Loads the next part of a long sequential read into the page cache, on a background thread.
///
/// Read-ahead affects only speed: the reader still makes its own reads, and gets its own errors. The thread ends at its
/// first error, so that a failing drive is not asked for each bad sector twice.
#[derive(Default)]
pub struct ReadAhead {
    /// The range that has been read sequentially so far.
    run: Range<u64>,
    queued_until: u64,
    queue: Option<SyncSender<Pages>>,
}

impl ReadAhead {
    /// Records that `bytes` are about to be read, and queues the read-ahead. Never waits.
    pub fn note(&mut self, storage: &dyn Storage, bytes: Range<u64>) {
        if bytes.start != self.run.end {
            self.run.start = bytes.start;
            self.queued_until = 0;
        }
        self.run.end = bytes.end;
        // We read as far ahead as the run is long, so that a short read costs nothing.
        let lead = (self.run.end - self.run.start).min(MAX_STEPS_AHEAD as u64 * STEP_BYTES);
        while let from = self.queued_until.max(bytes.end)
            && from + STEP_BYTES <= storage.size().min(bytes.end + lead)
            && let Some(pages) = storage.pages(from..from + STEP_BYTES)
            && self.queue.get_or_insert_with(spawn_loader).try_send(pages).is_ok()
        {
            self.queued_until = from + STEP_BYTES;
        }
    }
}

fn spawn_loader() -> SyncSender<Pages> {
    let (queue, receiver) = sync_channel::<Pages>(MAX_STEPS_AHEAD);
    // Without the thread, the queue is closed and the reads are merely slower.
    let _ = thread::Builder::new().name("read ahead".into()).spawn(move || {
        for pages in receiver {
            if pages.load().is_err() {
                break;
            }
        }
    });
    queue
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Access, Medium, chunks};

    #[test]
    fn it_leads_only_a_long_run_and_stays_within_the_medium() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(101 << 20).unwrap();
        let medium = Medium::from_file(file, Access::Inspect).unwrap();
        let queued_offsets = |reads: &[Range<u64>]| {
            let (queue, queued) = sync_channel(100);
            let mut ahead = ReadAhead { queue: Some(queue), ..ReadAhead::default() };
            let mebibytes = reads.iter().flat_map(|it| chunks(it.start << 20..it.end << 20, 1 << 20));
            for bytes in mebibytes {
                ahead.note(&medium, bytes);
            }
            queued.try_iter().map(|pages| pages.range().start >> 20).collect::<Vec<_>>()
        };
        assert_eq!(queued_offsets(&[0..3, 50..53, 10..13]), [0; 0]);
        assert_eq!(queued_offsets(&[0..8, 90..101]), [4, 8, 12, 94]);
    }
}
