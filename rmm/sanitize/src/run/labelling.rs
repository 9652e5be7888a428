//! Writes and checks the label of an unfinished run.

use std::ops::Range;

use rmm_media::AlignedBuffer;

use super::content::Content;
use super::link::Transfer;
use super::sweep::{Tally, find_shared_cells, mark_not_read};
use super::{Engine, Halt};
use crate::addresses::AddressPattern;
use crate::{Circumstance, Label, Obstacle, Table, label};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MediumEnd {
    Low,
    High,
}

/// Notices that the medium may have been swapped. Two cards in one reader differ only in their labels, and a swap shows
/// as no more than a glitch.
#[derive(Default)]
pub(super) struct SwapDetector {
    /// The link's disturbance count when the label was last seen. `None` after an error that the link has not counted.
    pub disturbances_at_last_check: Option<u64>,
    /// Whether the medium may be another one, so that the run must restart.
    pub is_suspected: bool,
    /// How many times the run has restarted because of a suspected swap.
    restarts: u32,
}

impl SwapDetector {
    /// The most restarts for suspected swaps. The limit lets a run end on a drive that loses its label at every glitch.
    const MAX_RESTARTS: u32 = 8;

    pub fn suspect(&mut self) {
        if self.restarts < Self::MAX_RESTARTS {
            self.is_suspected = true;
        }
    }

    /// Clears the suspicion and returns whether the run must restart. Counts the restart.
    pub fn take_suspicion(&mut self) -> bool {
        if !self.is_suspected {
            return false;
        }
        self.is_suspected = false;
        self.restarts += 1;
        true
    }
}

impl Engine<'_> {
    pub(super) fn has_label_at(&mut self, offset: u64) -> bool {
        let run_id = self.run_state.record.run.id();
        // A read may report success and deliver nothing, so the label is read twice.
        for _ in 0..2 {
            if let Ok(Some(label)) = Label::read_at(&mut self.link.reader(), offset)
                && label.run_id == run_id
            {
                return true;
            }
        }
        false
    }

    /// Looks for the label at `site`, if anything has disturbed the link since it was last seen.
    pub(super) fn check_label(&mut self, site: Option<Range<u64>>) -> Result<(), Halt> {
        let disturbances = self.link.disturbances();
        let is_disturbed = self.swap_detector.disturbances_at_last_check != Some(disturbances);
        self.swap_detector.disturbances_at_last_check = Some(disturbances);
        let Some(site) = site else { return Ok(()) };
        if !is_disturbed || !self.is_good(self.link.geometry.block_at(site.start)) {
            return Ok(());
        }
        let Some(found) = self.link.reader().read(site.start, label::SITE_SIZE) else { return Ok(()) };
        if Label::parse(&found).is_some_and(|it| it.run_id == self.run_state.record.run.id()) {
            return Ok(());
        }
        if !self.has_label_at(site.start) {
            self.swap_detector.suspect();
        }
        self.record_old_data(self.blocks_with_old_data(&found, site.start))
    }

    /// Checks whether a write elsewhere has replaced the label at the low `site`. The high site is written after the
    /// low site is read back, so nothing else would show that the two share their cells.
    pub(super) fn find_overwritten_label(
        &mut self,
        site: &Range<u64>,
        content: Content<'_>,
    ) -> Result<Option<Obstacle>, Halt> {
        let mut found = AlignedBuffer::filled(0, label::SITE_SIZE as usize);
        for _ in 0..3 {
            self.link.transfer(Transfer::Read(&mut found), site.start, content, |_| true)?;
            let shared = find_shared_cells(content, &self.run_state.record.run.id(), &found, site.start);
            if shared.is_some() || Label::parse(&found).is_some() {
                return Ok(shared);
            }
            self.record_old_data_in(&found, site.start)?;
        }
        Ok(None)
    }

    /// Puts the label at a high site, where it stays between passes.
    pub(super) fn write_high_label(&mut self) -> Result<(), Halt> {
        self.write_label_at(MediumEnd::High, Content::Erased, |_, _| Ok(true))?;
        Ok(())
    }

    /// Puts the label at the first site of one `end` that is in a good block, passes `is_usable`, and reads back
    /// correctly. Returns that site, or `None` if there is none.
    pub(super) fn write_label_at(
        &mut self,
        end: MediumEnd,
        test_content: Content<'_>,
        mut is_usable: impl FnMut(&mut Self, &Range<u64>) -> Result<bool, Halt>,
    ) -> Result<Option<Range<u64>>, Halt> {
        self.check_label(self.link.label.clone())?;
        let [low, high] = label::sites(self.link.raw.size());
        let sites = if end == MediumEnd::Low { low } else { high };
        for site in sites {
            let blocks = || super::link::aligned_pieces(site.clone(), self.link.geometry.block_size());
            if !blocks().all(|part| self.is_good(self.link.geometry.block_at(part.start))) || !is_usable(self, &site)? {
                continue;
            }
            let wanted = self.label_bytes(&site, test_content);
            let mut found = AlignedBuffer::filled(0, label::SITE_SIZE as usize);
            // Even a failed write may change the site, so the site counts as labelled before the write.
            if !self.labelled_sites.contains(&site) {
                self.labelled_sites.push(site.clone());
            }
            let disturbances = self.link.disturbances();
            let failed = self.link.transfer(Transfer::Write(&wanted), site.start, test_content, |_| false)?;
            if !failed.is_empty() {
                // Only a block that a chip has named is bad for certain. The pass must confirm any other.
                let blocks = failed.iter().map(|it| self.link.geometry.block_at(it.start));
                let named = blocks.filter(|id| self.link.chip_reported_blocks.contains(id));
                self.record_failures(&mut Tally {
                    failures: named.map(|id| (id, Circumstance::WriteFailure)).collect(),
                    ..Tally::default()
                });
                continue;
            }
            self.flush()?;
            // The new label has overwritten the old label, so a swap during this write cannot be ruled out.
            if self.link.label.as_ref() == Some(&site) && self.link.disturbances() > disturbances {
                self.swap_detector.suspect();
            }
            mark_not_read(&mut found);
            // A site that cannot be read may still have taken the label, so it counts as labelled.
            let is_unreadable = self.link.raw.read_direct(&mut found, site.start).is_err();
            if is_unreadable {
                self.swap_detector.disturbances_at_last_check = None;
            } else if *found != *wanted {
                self.record_old_data_in(&found, site.start)?;
            }
            if is_unreadable || *found == *wanted {
                let old = self.link.label.replace(site.clone());
                self.check_label(old)?;
                return Ok(Some(site));
            }
        }
        Ok(None)
    }

    /// The label for `site`, padded with the address test's data. In that test each sector must encode its own address,
    /// so the table is left out, which keeps the text within one sector.
    fn label_bytes(&self, site: &Range<u64>, content: Content<'_>) -> AlignedBuffer {
        let emit = |table: &Table| Label::new(self.run_state, table, site.start, self.directory_digest.clone()).emit();
        let table =
            if matches!(content, Content::Addresses(_)) { Table::default() } else { self.run_state.lasting_table() };
        let mut text = emit(&table);
        if text.len() as u64 > label::SITE_SIZE {
            text = emit(&Table::default());
        }
        let mut bytes = AlignedBuffer::filled(0, label::SITE_SIZE as usize);
        AddressPattern::of(&self.run_state.record.run).fill(&mut bytes, site.start);
        bytes[..text.len()].copy_from_slice(&text);
        bytes
    }
}
