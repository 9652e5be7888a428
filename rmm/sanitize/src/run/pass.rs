//! One pass: writing everything, and only then reading everything, so that no cache can answer.
//!
//! The medium must carry the label of the unfinished run at all times, and yet the label's site must be overwritten
//! like any other range. So the label moves to the other end in the middle of each pass:
//!
//! 1. With the label at a high site, everything is written except a range around that site.
//! 2. A low site is read back, and the label is put there.
//! 3. The range around the high site is written.
//! 4. Everything else is read back, with that range last.
//!
//! The address test also writes the first quarter again once it has been read, before it reads the rest.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use rmm_media::{Condition, overlap};

use super::content::Content;
use super::labelling::MediumEnd;
use super::sweep::{MAX_TRANSFER, Tally};
use super::{Engine, Halt, SAVE_INTERVAL};
use crate::{BadBlock, MAX_BAD_BLOCKS, Obstacle, label};

const MAX_REPEATS: u32 = 4;
const MAX_FLUSH_FAILURES: u32 = 4;
const MIN_EVICTION_BYTES: u64 = 256 << 20;

/// Returns `ranges` with `hole` removed.
pub(super) fn subtract_range(ranges: &[Range<u64>], hole: &Range<u64>) -> Vec<Range<u64>> {
    let parts = ranges.iter().flat_map(|it| [it.start..it.end.min(hole.start), it.start.max(hole.end)..it.end]);
    parts.filter(|part| !part.is_empty()).collect()
}

impl Engine<'_> {
    /// Runs a pass over `ranges` from the run's offset on. Returns the medium's condition after the last write, and
    /// leaves the blocks that have failed in `self.failed_in_pass`.
    ///
    /// A reset can silently lose the writes in a drive's cache, and a loose cable fails some transfers and not others.
    /// So a pass that finds new bad blocks is repeated, and only the blocks that fail again stay in the table.
    pub(super) fn run_pass(&mut self, ranges: &[Range<u64>], content: Content<'_>) -> Result<Condition, Halt> {
        let mut repeats = 0;
        let mut flush_failures = 0;
        let mut suspects = BTreeSet::new();
        loop {
            let disturbances = self.link.disturbances();
            let bad_before = self.run_state.record.table.ids().collect::<BTreeSet<_>>();
            let failed_flushes = self.link.failed_flushes;
            self.failed_in_pass.clear();
            let (condition, mut read) = self.write_and_read(ranges, content)?;
            if let Some(read) = &mut read {
                self.record_failures(read);
            }
            let was_disturbed = self.link.disturbances() > disturbances;
            let table = &mut self.run_state.record.table;
            for id in
                suspects.difference(&self.failed_in_pass).filter(|id| !self.run_state.annex.kept_old_data.contains(id))
            {
                table.entries.remove(id);
                self.link.bad_blocks.remove(id);
                self.run_state.annex.passing_errors += 1;
            }
            suspects.retain(|id| was_disturbed && self.failed_in_pass.contains(id));
            suspects.extend(table.ids().filter(|id| !bad_before.contains(id)));
            suspects.retain(|id| !self.link.chip_reported_blocks.contains(id));
            // An erase is not read back, so it is repeated once if a disturbance may have lost writes.
            let needs_repeat = !suspects.is_empty() || (read.is_none() && was_disturbed && repeats == 0);
            // A sector that cannot leave the cache fails one flush after each write, and then reads back right.
            flush_failures = if self.link.failed_flushes > failed_flushes { flush_failures + 1 } else { 0 };
            if flush_failures == MAX_FLUSH_FAILURES {
                self.add_obstacle(Obstacle::FlushFails { cause: "it has failed in each try of a pass".into() });
            }
            let needs_repeat = needs_repeat || (flush_failures > 0 && self.run_state.annex.obstacles.is_empty());
            if !needs_repeat || repeats == MAX_REPEATS || self.has_too_many_bad_blocks() {
                if let Some(read) = read {
                    self.update_evidence(|it| {
                        it.bytes_verified = read.good;
                        it.bytes_failed = read.failed;
                    });
                }
                self.run_state.suspects.clear();
                return Ok(condition);
            }
            repeats += 1;
            self.restart_pass();
        }
    }

    pub(super) fn restart_pass(&mut self) {
        self.run_state.record.run.offset = 0;
        self.update_evidence(|it| {
            it.bytes_written = 0;
            it.bytes_verified = 0;
            it.bytes_failed = 0;
        });
        self.link.activity.work = self.run_state.work();
    }

    pub(super) fn is_good(&self, block: rmm_media::BlockId) -> bool {
        self.run_state.record.table.standing(block).is_none()
    }

    fn write_and_read(
        &mut self,
        ranges: &[Range<u64>],
        content: Content<'_>,
    ) -> Result<(Condition, Option<Tally>), Halt> {
        self.link.tests_outage_once_per_block = self.has_too_many_bad_blocks();
        let is_in_ranges = |site: &Range<u64>| ranges.iter().any(|range| overlap(range, site));
        // Some caches keep a small write for good, and let only a long one through.
        let size = self.link.raw.size();
        let site = self.write_label_at(MediumEnd::High, content, |_, _| Ok(true))?;
        let margin = MAX_TRANSFER.min(size / 16) / label::SITE_SIZE * label::SITE_SIZE;
        let high = site.map_or(size..size, |site| site.start.saturating_sub(margin)..size.min(site.end + margin));
        let around_high = subtract_range(&subtract_range(ranges, &(0..high.start)), &(high.end..size));
        let start = self.run_state.record.run.offset;
        let rest = subtract_range(&subtract_range(ranges, &high), &(0..start));
        let mut tally = Tally::default();
        self.write(&rest, content, &mut tally, |engine, tally, end| {
            // The first checkpoint comes at once, so that a resumed run can tell a refilled medium from an untouched
            // one.
            let is_first = !engine.run_state.record.run.has_made_progress();
            let is_due =
                is_first || engine.last_saved_at.elapsed() >= SAVE_INTERVAL || engine.link.report_progress().is_err();
            // The high site is still to come, so the pass resumes from before it.
            if is_due && end <= high.start { engine.checkpoint(tally, end) } else { Ok(()) }
        })?;
        self.flush()?;
        self.record_failures(&mut tally);

        let needs_read_back = |engine: &Self| !matches!(content, Content::Erased) && !engine.has_too_many_bad_blocks();
        let is_address_test = matches!(content, Content::Addresses(_)) && needs_read_back(self);
        let mut read = Tally::default();
        let mut unread = subtract_range(ranges, &high);
        let mut read_early = Vec::new();
        let mut displacing_ranges = Vec::new();
        if is_address_test {
            displacing_ranges = self.displace_small_writes(content, &mut read)?;
            for place in &displacing_ranges {
                unread = subtract_range(&unread, place);
            }
            self.displace_twice_used()?;
        }
        let low = self.write_label_at(MediumEnd::Low, content, |engine, site| {
            let before = read.failed;
            if needs_read_back(engine) && is_in_ranges(site) {
                engine.read_back(std::slice::from_ref(site), content, &mut read)?;
                unread = subtract_range(&unread, site);
                read_early.push(site.clone());
            }
            Ok(read.failed == before)
        });
        if let Err(Halt::Medium(_)) = low {
            // A medium that cannot be read may still accept the remaining writes.
            if self.write(&around_high, content, &mut tally, |_, _, _| Ok(())).is_ok() {
                self.write_high_label().ok();
            }
        }
        if low?.is_none() {
            let high = self.link.label.take();
            self.check_label(high)?;
        }
        self.write(&around_high, content, &mut tally, |_, _, _| Ok(()))?;
        self.flush()?;
        self.count_writes(&mut tally);
        let mut condition = self.checked_condition()?;
        if !needs_read_back(self) {
            if let Some(obstacle) = read.shared_cells {
                self.add_obstacle(obstacle);
            }
            return Ok((condition, None));
        }
        if is_address_test {
            let quarter = 0..(self.link.raw.size() / 4).next_multiple_of(label::SITE_SIZE);
            let first = subtract_range(&unread, &(quarter.end..u64::MAX));
            self.read_back_and_check_writers(&first, content, &mut read, &condition)?;
            let mut rewritten = vec![quarter.clone()];
            for site in &read_early {
                rewritten = subtract_range(&rewritten, site);
            }
            // A cache holds more of a small medium, where more rounds cost little.
            let rounds = (MIN_EVICTION_BYTES / quarter.end.max(1)).clamp(1, 4);
            for _ in 0..rounds {
                self.evict(&rewritten, content)?;
            }
            // The end of a long write may have reached the drive as a small one.
            self.evict_in_pages(&displacing_ranges, content)?;
            self.displace_twice_used()?;
            unread = subtract_range(&unread, &quarter);
            condition = self.checked_condition()?;
        }
        unread.extend(around_high);
        self.read_back_and_check_writers(&unread, content, &mut read, &condition)?;
        if is_address_test {
            for site in &read_early {
                if let Some(shared) = self.find_overwritten_label(site, content)? {
                    read.shared_cells.get_or_insert(shared);
                }
            }
        }
        Ok((condition, Some(read)))
    }

    /// Moves the run's offset to `end`, once all earlier data are on the medium.
    fn checkpoint(&mut self, tally: &mut Tally, end: u64) -> Result<(), Halt> {
        self.flush()?;
        self.count_writes(tally);
        self.run_state.record.run.offset = end;
        self.save()
    }

    fn count_writes(&mut self, tally: &mut Tally) {
        self.record_failures(tally);
        let Tally { good, failed, .. } = std::mem::take(tally);
        self.update_evidence(|it| {
            it.bytes_written += good;
            it.bytes_failed += failed;
        });
    }

    /// Moves the failures of `tally` to the table.
    pub(super) fn record_failures(&mut self, tally: &mut Tally) {
        if let Some(obstacle) = tally.shared_cells.take() {
            self.add_obstacle(obstacle);
        }
        for (id, circumstance) in std::mem::take(&mut tally.failures) {
            let record = &mut self.run_state.record;
            if self.failed_in_pass.len() <= 2 * MAX_BAD_BLOCKS {
                self.failed_in_pass.insert(id);
            }
            if record.table.standing(id).is_none() && record.table.len() >= MAX_BAD_BLOCKS {
                self.add_obstacle(Obstacle::TooManyBadBlocks);
                return;
            }
            if self.link.bad_blocks.insert(id) {
                self.run_state.suspects.insert(id);
            }
            record.table.entries.entry(id).or_insert(BadBlock::found(circumstance, record.run.step, record.run.number));
        }
    }

    pub(super) fn flush(&mut self) -> Result<(), Halt> {
        let is_known_to_fail =
            self.run_state.annex.obstacles.iter().any(|it| matches!(it, Obstacle::FlushFails { .. }));
        if let Some(error) = self.link.flush(is_known_to_fail)? {
            self.add_obstacle(Obstacle::FlushFails { cause: error.to_string() });
        }
        Ok(())
    }

    pub(super) fn check_size(&self) -> Result<(), Halt> {
        let now = self.link.raw.current_size().map_err(Halt::Medium)?;
        let expected_size = self.run_state.record.run.medium.size;
        if now == expected_size && self.link.raw.size() == expected_size {
            return Ok(());
        }
        Err(Halt::Medium(io::Error::other(format!("its size has changed from {expected_size} to {now} bytes"))))
    }

    /// Returns the medium's condition. Fails if the medium was resized or replaced, or if something else is using it.
    pub(super) fn checked_condition(&self) -> Result<Condition, Halt> {
        self.check_size()?;
        let condition = self.link.raw.condition().map_err(Halt::Medium)?;
        let reason = match &condition.other_user {
            Some(user) => format!("it is {user}"),
            None if condition.has_lost_its_name && self.had_valid_path => {
                "its name now leads to another file, or to none".into()
            }
            None => return Ok(condition),
        };
        Err(Halt::Medium(io::Error::other(reason)))
    }

    /// Fails if anyone has written to the medium since it was in the `earlier` condition.
    pub(super) fn check_no_other_writer(&mut self, earlier: &Condition) -> Result<(), Halt> {
        // Another program's writes may still be in the page cache.
        self.flush()?;
        if self.checked_condition()?.write_stamp == earlier.write_stamp {
            return Ok(());
        }
        Err(Halt::Medium(io::Error::other("another program has written to it during the run")))
    }
}
