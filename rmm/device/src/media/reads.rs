//! Tracks which bytes of the inserted medium hosts have read.
//!
//! A byte is read once a SCSI READ of it has ended with GOOD, or FTP or the API has sent it. The end of a file counts
//! over FTP only if the transfer succeeds. Reads are forgotten where the bytes are overwritten, when a cartridge is put
//! in, and when the module stops.

use std::ops::Range;

use rangemap::RangeSet;

use crate::{Disk, Epoch, Media, MediaEvent};

/// How many separate ranges are kept, besides one for each file. Beyond that, the shortest are forgotten.
const SPARE_RANGES: usize = 1 << 15;

/// The bytes that hosts have read: those in `ranges` that are not in `overwritten`.
///
/// Every READ comes here, so it only appends to a list. The list is sorted and merged when it has grown long.
#[derive(Default)]
pub(super) struct ReadLog {
    /// Reads that began before this epoch were of other contents.
    since: Epoch,
    ranges: Vec<Range<u64>>,
    overwritten: RangeSet<u64>,
    has_forgotten_reads: bool,
}

impl ReadLog {
    pub fn since(epoch: Epoch) -> Self {
        Self { since: epoch, ..Self::default() }
    }

    fn note_read(&mut self, bytes: Range<u64>, file_count: usize) {
        if !self.overwritten.is_empty() {
            self.overwritten.remove(bytes.clone());
        }
        match self.ranges.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => self.ranges.push(bytes),
        }
        self.keep_within_limit(file_count);
    }

    fn note_write(&mut self, bytes: Range<u64>, file_count: usize) {
        if !self.ranges.is_empty() && !bytes.is_empty() {
            self.overwritten.insert(bytes);
            self.keep_within_limit(file_count);
        }
    }

    fn keep_within_limit(&mut self, file_count: usize) {
        let limit = SPARE_RANGES + file_count;
        if self.ranges.len() + self.overwritten.len() < limit + limit / 2 {
            return;
        }
        self.merge();
        if self.ranges.len() > limit {
            self.ranges.select_nth_unstable_by_key(limit, |range| std::cmp::Reverse(range.end - range.start));
            self.ranges.truncate(limit);
            self.has_forgotten_reads = true;
        }
    }

    /// Sorts the ranges, joins those that touch, and takes the overwritten bytes out of them.
    fn merge(&mut self) {
        self.ranges.sort_unstable_by_key(|range| range.start);
        self.ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        if !self.overwritten.is_empty() {
            let overwritten = std::mem::take(&mut self.overwritten);
            self.ranges = self.ranges.iter().flat_map(|range| overwritten.gaps(range)).collect();
        }
    }

    pub fn finish(mut self) -> ReadBytes {
        self.merge();
        ReadBytes { ranges: self.ranges, has_forgotten_reads: self.has_forgotten_reads }
    }
}

/// The bytes that hosts had read when a [`ReadLog`] ended.
pub(super) struct ReadBytes {
    /// These are sorted, and no two touch.
    ranges: Vec<Range<u64>>,
    /// Whether reads were too scattered to keep them all.
    pub has_forgotten_reads: bool,
}

impl ReadBytes {
    pub fn covers(&self, bytes: &Range<u64>) -> bool {
        let index = self.ranges.partition_point(|range| range.end < bytes.end);
        self.ranges.get(index).is_some_and(|range| range.start <= bytes.start)
    }
}

impl Media {
    /// Forgets that hosts have read `bytes`, which have been overwritten.
    pub(super) fn forget_reads(&self, bytes: Range<u64>) {
        self.reads.lock().note_write(bytes, self.directory.file_count());
    }

    /// Returns the log of reads, and begins an empty one for the contents of `epoch`.
    pub(super) fn take_reads(&self, epoch: Epoch) -> ReadLog {
        let mut reads = self.reads.lock();
        let since = if epoch.is_older_than(reads.since) { reads.since } else { epoch };
        std::mem::replace(&mut reads, ReadLog::since(since))
    }
}

impl Disk {
    /// Notes that a host of `service` has been sent `bytes`, and tells the watcher. Call it with no lock held.
    #[doc(hidden)]
    pub fn note_delivered(&self, service: &'static str, bytes: Range<u64>) {
        if bytes.is_empty() {
            return;
        }
        {
            let mut reads = self.media.reads.lock();
            if !self.epoch().is_older_than(reads.since) {
                reads.note_read(bytes.clone(), self.media.directory.file_count());
            }
        }
        self.media.notify(MediaEvent::Delivered { service, bytes });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_agrees_with_a_flag_for_each_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut log = ReadLog::default();
            let mut is_read = [false; 64];
            for _ in 0..30 {
                let start = random.usize(..56);
                let end = start + random.usize(1..=8);
                let is_write = random.u8(..4) == 0;
                is_read[start..end].fill(!is_write);
                if is_write {
                    log.note_write(start as u64..end as u64, 0);
                } else {
                    log.note_read(start as u64..end as u64, 0);
                }
                if random.u8(..10) == 0 {
                    log.merge();
                }
            }
            let read = log.finish();
            for start in 0..64 {
                for end in start + 1..=64 {
                    assert_eq!(read.covers(&(start as u64..end as u64)), !is_read[start..end].contains(&false));
                }
            }
        }
    }

    #[test]
    fn scattered_reads_and_writes_take_bounded_memory_and_leave_a_long_read_known() {
        let mut log = ReadLog::default();
        log.note_read(0..1 << 20, 0);
        for n in 1000..120_000 {
            log.note_read(n * 8192..n * 8192 + 4096, 0);
            log.note_write(n * 8192 + 5000..n * 8192 + 6000, 0);
            assert!(log.ranges.len() + log.overwritten.len() < 50_000);
        }
        let read = log.finish();
        assert!(read.covers(&(0..1 << 20)) && read.has_forgotten_reads);
    }

    #[test]
    fn every_file_of_a_long_directory_is_remembered() {
        let files = (0..200_000).map(|n| n * 512..n * 512 + 100);
        let mut log = ReadLog::default();
        for file in files.clone().chain(files.clone()) {
            log.note_read(file, 200_000);
        }
        let read = log.finish();
        assert_eq!(files.filter(|file| read.covers(file)).count(), 200_000);
    }
}
