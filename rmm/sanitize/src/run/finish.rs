//! Step j of Appendix 10-B: the completion file, and the label with the bad-block map.

use std::collections::BTreeSet;
use std::ops::Range;

use rmm_media::{AlignedBuffer, BlockId, Extent, Geometry};

use super::bad_blocks::RecheckReason;
use super::content::Content;
use super::link::Transfer;
use super::pass::subtract_range;
use super::sweep::{Tally, has_old_data, mark_not_read};
use super::{Engine, Halt};
use crate::addresses::AddressPattern;
use crate::completion::CompletionVolume;
use crate::{Check, Circumstance, Label, Obstacle, label};

impl Engine<'_> {
    /// Runs step j as one unbroken write and read of every good block. If a block fails, all later data move, so the
    /// step starts again once that block has been through step h.
    pub(super) fn write_completion_volume(&mut self) -> Result<(), Halt> {
        // The raw directory is looked for again, since a drive's cache may have hidden it when the run began.
        self.directory_digest = self.link.reader().raw_directory_digest();
        self.swap_detector.disturbances_at_last_check = None;
        let label = self.reserve_label_blocks();
        let record = &self.run_state.record;
        let volume =
            CompletionVolume { block_size: record.run.block_size, size: record.usable_size(), has_directory: false };
        if volume.file().is_empty() || (label.is_none() && !record.table.is_empty()) {
            self.run_state.record.table.label_blocks.clear();
            self.add_obstacle(Obstacle::NoRoom);
            return Ok(());
        }
        let extents = record.extents();
        let good = self.good_ranges();
        let label_bytes = self.label_size();
        self.labelled_sites.clear();
        let condition = self.run_pass(&good, Content::Completion(volume, &extents))?;
        // This step counts only the volume's bytes, and not those of the label's blocks.
        self.update_evidence(|it| {
            it.bytes_written = it.bytes_written.saturating_sub(label_bytes);
            it.bytes_verified = it.bytes_verified.saturating_sub(label_bytes);
        });
        if !self.run_state.record.table.is_empty() {
            self.run_check(Check::BadBlocksAgain, |engine| engine.read_bad_blocks_again(RecheckReason::Completion))?;
        }
        self.check_no_other_writer(&condition)?;
        self.check_label(self.link.label.clone())?;
        if !self.is_ready_for_completion() {
            return Ok(());
        }

        // The directory is written last, so that a medium never shows a completion file that is not all there.
        let volume = CompletionVolume { has_directory: true, ..volume };
        let mut tally = Tally::default();
        let content = Content::Completion(volume, &extents);
        let directory_end = volume.file().start.next_multiple_of(label::SITE_SIZE);
        let directory_ranges = extents.iter().take_while(|extent| extent.logical < directory_end);
        let directory_ranges =
            directory_ranges.map(|it| it.raw.start..it.raw.end.min(it.raw.start + directory_end - it.logical));
        let mut places: Vec<_> = directory_ranges.collect();
        // After the directory, each site that may hold the unfinished run's label is overwritten.
        for site in &self.labelled_sites {
            if !places.contains(site) {
                places.push(site.clone());
            }
        }
        if let Some((site, bytes)) = &label {
            places = subtract_range(&places, site);
            self.link.label = Some(site.clone());
            self.write_and_verify(bytes, site.start, content, &mut tally)?;
        }
        for place in places {
            let mut bytes = AlignedBuffer::filled(0, (place.end - place.start) as usize);
            content.fill(&mut bytes, place.start);
            self.write_and_verify(&bytes, place.start, content, &mut tally)?;
        }
        self.link.label = None;
        self.check_not_swapped(content, &extents, tally)?;
        self.checked_condition()?;
        if !self.is_ready_for_completion() {
            self.write_high_label()?;
        }
        Ok(())
    }

    /// Checks from the completion file that the medium has not been swapped, since the label is gone by now. `last`
    /// holds the results of the last writes.
    fn check_not_swapped(&mut self, content: Content<'_>, extents: &[Extent], mut last: Tally) -> Result<(), Halt> {
        let longest = extents.iter().map(|it| it.raw.clone()).max_by_key(|it| it.end - it.start).unwrap_or_default();
        let mut sample = |quarters: u64| -> Result<Tally, Halt> {
            let place = longest.start + (longest.end - longest.start) / 4 * quarters;
            let start = longest.start.max(place / label::SITE_SIZE * label::SITE_SIZE);
            let mut tally = Tally::default();
            let sample = start..longest.end.min(start + label::SITE_SIZE);
            self.read_back(std::slice::from_ref(&sample), content, &mut tally)?;
            Ok(tally)
        };
        let first = sample(2)?;
        let mut second = sample(2)?;
        let old = [&last.with_old_data[..], &first.with_old_data, &second.with_old_data].concat();
        // Old data beside the completion file are this medium's own, and not another card's.
        if !old.is_empty() && sample(3)?.is_clean() {
            self.record_old_data(old.clone())?;
        }
        let is_unexplained = old.iter().any(|id| !self.run_state.annex.kept_old_data.contains(id));
        if is_unexplained || (old.is_empty() && !first.is_clean() && !second.is_clean()) {
            self.swap_detector.suspect();
        }
        self.record_failures(&mut last);
        // If the run has used up its restarts, a wrong sample must still keep it from passing.
        if !self.swap_detector.is_suspected && !first.is_clean() {
            self.record_failures(&mut second);
        }
        Ok(())
    }

    /// Writes `bytes`, and reads them back. A reset may lose the write, so a wrong read-back is retried.
    fn write_and_verify(
        &mut self,
        bytes: &[u8],
        offset: u64,
        test_content: Content<'_>,
        tally: &mut Tally,
    ) -> Result<(), Halt> {
        let geometry = self.link.geometry;
        let mut found = AlignedBuffer::filled(0, bytes.len());
        let mut failures = Vec::new();
        for _ in 0..3 {
            let unwritten = self.link.transfer(Transfer::Write(bytes), offset, test_content, |_| false)?;
            self.flush()?;
            mark_not_read(&mut found);
            let unreadable = self.link.transfer(Transfer::Read(&mut found), offset, test_content, |_| false)?;
            if unwritten.is_empty() && unreadable.is_empty() && *found != *bytes {
                let addresses = AddressPattern::of(&self.run_state.record.run);
                let sectors = found.chunks(512).zip(bytes.chunks(512));
                let old = sectors
                    .zip((offset..).step_by(512))
                    .filter(|((found, wanted), _)| differs_widely(found, wanted) && has_old_data(addresses, found));
                tally.with_old_data.extend(old.map(|(_, at)| geometry.block_at(at)).collect::<BTreeSet<_>>());
            }
            let differs = found.iter().zip(bytes).position(|(found, wanted)| found != wanted);
            failures = unwritten.iter().map(|it| (it.start, Circumstance::WriteFailure)).collect();
            failures.extend(unreadable.iter().map(|it| (it.start, Circumstance::ReadFailure)));
            if let Some(at) = differs {
                failures.push((offset + at as u64, Circumstance::DataError));
            }
            if failures.is_empty() {
                break;
            }
        }
        for (at, circumstance) in failures {
            tally.failures.entry(geometry.block_at(at)).or_insert(circumstance);
        }
        Ok(())
    }

    fn label_size(&self) -> u64 {
        let blocks = self.run_state.record.table.label_blocks();
        let spans = blocks.iter().map(|&id| self.link.geometry.span(id, self.link.raw.size()));
        spans.map(|span| span.end - span.start).sum()
    }

    /// Sets good blocks aside for the map, if there is one. Returns the label's range and bytes.
    ///
    /// The first block is always mapped out too. Software that ignores labels then finds no directory,
    /// where it would otherwise find one and read wrong bytes.
    fn reserve_label_blocks(&mut self) -> Option<(Range<u64>, AlignedBuffer)> {
        let geometry = self.link.geometry;
        let size = self.link.raw.size();
        self.run_state.record.table.label_blocks.clear();
        if self.run_state.record.table.is_empty() {
            return None;
        }
        for mut place in label::sites(size).concat() {
            while place.end <= size && blocks_in(geometry, &place).all(|id| self.is_good(id)) {
                let reserved: BTreeSet<_> = blocks_in(geometry, &(0..label::SITE_SIZE))
                    .chain(blocks_in(geometry, &place))
                    .filter(|&id| self.is_good(id))
                    .collect();
                self.run_state.record.table.label_blocks = reserved.into_iter().collect();
                let mut label = Label::new(
                    self.run_state,
                    &self.run_state.record.table,
                    place.start,
                    self.directory_digest.clone(),
                );
                label.is_finished = true;
                let end = place.start + (label.emit().len() as u64).next_multiple_of(label::SITE_SIZE);
                if end <= place.end {
                    let blocks_end = geometry.span(geometry.block_at(place.end - 1), size).end;
                    let text = label.emit_with_copies(blocks_end);
                    let mut bytes = AlignedBuffer::filled(0xFF, text.len().next_multiple_of(label::SITE_SIZE as usize));
                    bytes[..text.len()].copy_from_slice(&text);
                    return Some((place.start..place.start + bytes.len() as u64, bytes));
                }
                place.end = end;
            }
        }
        None
    }
}

fn blocks_in(geometry: Geometry, range: &Range<u64>) -> impl Iterator<Item = BlockId> + use<> {
    (geometry.block_at(range.start).0..geometry.blocks(range.end)).map(BlockId)
}

/// Whether two sectors differ in more bytes than a few flipped bits would explain.
fn differs_widely(found: &[u8], wanted: &[u8]) -> bool {
    found.iter().zip(wanted).filter(|(found, wanted)| found != wanted).count() > 8
}
