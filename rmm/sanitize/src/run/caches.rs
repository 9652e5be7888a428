//! Evicts the address test's data from kinds of drive cache that a sequential pass alone would not clear.

use std::ops::Range;

use rmm_media::{AlignedBuffer, overlap};

use super::content::Content;
use super::link::{Transfer, aligned_pieces};
use super::pass::subtract_range;
use super::sweep::{Tally, mark_not_read};
use super::{Engine, Halt};
use crate::label;

/// How many times a range is read to displace the label sites from a cache. This exceeds the uses of any site before
/// the address test.
const DISPLACING_READS: usize = 40;

impl Engine<'_> {
    /// Evicts the label sites from caches that hold only small writes, by reading a range back and rewriting it in
    /// small pieces. Returns the ranges that were read.
    pub(super) fn displace_small_writes(
        &mut self,
        content: Content<'_>,
        read: &mut Tally,
    ) -> Result<Vec<Range<u64>>, Halt> {
        let size = self.link.raw.size();
        let start = size / 8 / label::SITE_SIZE * label::SITE_SIZE;
        let region = start..start + start.min(4 << 20);
        let mut places = vec![region];
        for site in label::sites(size).concat() {
            places = subtract_range(&places, &site);
        }
        let before = self.link.raw.condition().map_err(Halt::Medium)?;
        self.read_back_and_check_writers(&places, content, read, &before)?;
        self.displace_most_used(&places)?;
        self.evict_in_pages(&places, content)?;
        Ok(places)
    }

    pub(super) fn evict_in_pages(&mut self, places: &[Range<u64>], content: Content<'_>) -> Result<(), Halt> {
        let pages = places.iter().flat_map(|place| aligned_pieces(place.clone(), label::SITE_SIZE));
        self.evict(&pages.collect::<Vec<_>>(), content)
    }

    /// Rewrites `ranges`, which have been read already. Some caches evict only on writes, and would otherwise serve the
    /// end of the medium however much is read first.
    pub(super) fn evict(&mut self, ranges: &[Range<u64>], content: Content<'_>) -> Result<(), Halt> {
        let mut tally = Tally::default();
        let done = self.link.activity.work.done;
        self.write(ranges, content, &mut tally, |engine, _, _| {
            engine.link.activity.work.done = done;
            Ok(())
        })?;
        self.record_failures(&mut tally);
        self.update_evidence(|it| it.bytes_written += tally.good);
        self.flush()
    }

    /// Evicts data from caches that keep sectors requested twice, which no sequential pass displaces. Reads other
    /// ranges twice each, in small and large pieces.
    pub(super) fn displace_twice_used(&mut self) -> Result<(), Halt> {
        let size = self.link.raw.size();
        let start = (size / 4).next_multiple_of(label::SITE_SIZE);
        let region = start..(size / 2 / label::SITE_SIZE * label::SITE_SIZE).max(start);
        let small = aligned_pieces(region.clone(), 4 << 10).take(256);
        let medium = aligned_pieces(region.clone(), 64 << 10).take(128);
        let large = aligned_pieces(region, 1 << 20).take(32);
        self.read_repeatedly(small.chain(medium).chain(large), 2)
    }

    /// Evicts the label sites from caches that keep the most used sectors, by reading `proven` ranges even more often.
    /// Large pieces fill the free room, but after that would only evict their own sectors.
    fn displace_most_used(&mut self, proven: &[Range<u64>]) -> Result<(), Halt> {
        let size = self.link.raw.size();
        if size < 1 << 20 {
            return Ok(());
        }
        let Some(region) = proven.iter().max_by_key(|it| it.end - it.start) else { return Ok(()) };
        let unit = self.link.raw.write_unit();
        let sites = label::sites(size).concat().len() as u64;
        let last = region.end.saturating_sub((sites + 4) * label::SITE_SIZE).max(region.start);
        let middle = last.saturating_sub(64 << 10).max(region.start);
        let large = aligned_pieces(region.start..middle, 64 << 10).take((size >> 24).max(4) as usize);
        let places = large
            .chain(aligned_pieces(middle..last, label::SITE_SIZE.max(unit)))
            .chain(aligned_pieces(last..region.end, unit));
        self.read_repeatedly(places, DISPLACING_READS)
    }

    /// Reads each of `places`, of up to 1 MiB, `times` times in a row. Bad blocks are skipped.
    fn read_repeatedly(&mut self, places: impl Iterator<Item = Range<u64>>, times: usize) -> Result<(), Halt> {
        let geometry = self.link.geometry;
        let mut buffer = AlignedBuffer::filled(0, 1 << 20);
        let label = self.link.label.clone().unwrap_or_default();
        for place in places.filter(|place| !overlap(place, &label)) {
            let is_good = aligned_pieces(place.clone(), geometry.block_size())
                .all(|it| self.is_good(geometry.block_at(it.start)));
            let reads = if is_good { times } else { 0 };
            for _ in 0..reads {
                let found = &mut buffer[..(place.end - place.start) as usize];
                mark_not_read(found);
                if !self.link.transfer(Transfer::Read(found), place.start, Content::Erased, |_| true)?.is_empty() {
                    break;
                }
                // One of several copies may be stale.
                self.record_old_data_in(found, place.start)?;
            }
            self.link.report_progress()?;
        }
        Ok(())
    }
}
