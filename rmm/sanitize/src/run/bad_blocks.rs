//! Step h of Appendix 10-B: the write-zeros and write-ones loops, and reading the bad blocks again later.

use std::collections::BTreeSet;
use std::ops::Range;

use rmm_media::{AlignedBuffer, BlockId, mark_unreadable, overlap};

use super::content::Content;
use super::link::{Transfer, aligned_pieces};
use super::old_data::CONFIRMING_READS;
use super::sweep::{has_old_data, mark_not_read};
use super::{Engine, Halt, SAVE_INTERVAL};
use crate::addresses::AddressPattern;
use crate::{Contents, EraseStatus, Obstacle, completion};

const MAX_LOOP_TRIES: u32 = 16;

/// Why the bad blocks are read again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RecheckReason {
    /// Someone else may have written to them, so a changed block goes through step h again.
    Break,
    /// The drive's cache may have answered in step h, so a changed block has failed.
    Eviction,
    /// Step j has written to every other block, so a changed block has failed, and may share its cells.
    Completion,
}

/// Merges adjacent `pages` into longer ranges.
fn merge_adjacent(pages: &[Range<u64>]) -> Vec<Range<u64>> {
    let runs = pages.chunk_by(|a, b| a.end == b.start);
    runs.map(|run| run[0].start..run[run.len() - 1].end).collect()
}

impl Engine<'_> {
    pub(super) fn span(&self, block: BlockId) -> Range<u64> {
        self.link.geometry.span(block, self.link.raw.size())
    }

    /// Runs step h on each unsecured block.
    pub(super) fn secure_bad_blocks(&mut self) -> Result<(), Halt> {
        // The label may be in a block that has just gone bad.
        self.write_high_label()?;
        self.run_state.suspects.clear();
        for id in self.run_state.record.table.with_standing(EraseStatus::Unsecured).collect::<Vec<_>>() {
            let span = self.span(id);
            let pages = aligned_pieces(span.clone(), self.link.geometry.page_size()).count() as u32;
            let (with_ones, with_zeros) = if self.has_too_many_bad_blocks() {
                (pages, pages)
            } else {
                (self.write_loop(&span, Content::Pattern(0))?, self.write_loop(&span, Content::Erased)?)
            };
            let is_secured = with_ones == 0 && with_zeros == 0;
            if let Some(entry) = self.run_state.record.table.entries.get_mut(&id) {
                entry.standing = if is_secured { EraseStatus::Secured } else { EraseStatus::Failed };
                entry.pages_with_ones = with_ones;
                entry.pages_with_zeros = with_zeros;
            }
            self.run_state.contents.remove(&id);
            let size = span.end - span.start;
            self.update_evidence(|it| {
                if is_secured {
                    it.bytes_written += size;
                    it.bytes_verified += size;
                } else {
                    it.bytes_failed += size;
                }
            });
            if self.last_saved_at.elapsed() >= SAVE_INTERVAL {
                self.save()?;
            }
        }
        Ok(())
    }

    /// Writes `content` to `block` until it reads back, and returns how many pages are still wrong after the last try.
    /// A page is right only when the chip has reported success and the read-back agrees.
    fn write_loop(&mut self, block: &Range<u64>, content: Content<'_>) -> Result<u32, Halt> {
        let mut wrong_pages: Vec<_> = aligned_pieces(block.clone(), self.link.geometry.page_size()).collect();
        let length = (block.end - block.start) as usize;
        let mut wanted = AlignedBuffer::filled(0, length);
        let mut found = AlignedBuffer::filled(0, length);
        content.fill(&mut wanted, 0);
        let part = |range: &Range<u64>| (range.start - block.start) as usize..(range.end - block.start) as usize;
        for _ in 0..MAX_LOOP_TRIES {
            self.link.report_progress()?;
            let mut failed = Vec::new();
            for run in merge_adjacent(&wrong_pages) {
                failed.extend(self.link.transfer(
                    content.transfer(&wanted[part(&run)]),
                    run.start,
                    Content::Erased,
                    |_| true,
                )?);
            }
            self.flush()?;
            mark_not_read(&mut found);
            let has_failed = |failed: &[Range<u64>], page: &Range<u64>| failed.iter().any(|it| overlap(it, page));
            let written: Vec<_> = wrong_pages.iter().filter(|page| !has_failed(&failed, page)).cloned().collect();
            for run in merge_adjacent(&written) {
                failed.extend(self.link.transfer(
                    Transfer::Read(&mut found[part(&run)]),
                    run.start,
                    content,
                    |_| true,
                )?);
            }
            let addresses = AddressPattern::of(&self.run_state.record.run);
            if written.iter().any(|page| has_old_data(addresses, &found[part(page)])) {
                self.count_lost_write(self.link.geometry.block_at(block.start));
            }
            wrong_pages.retain(|page| has_failed(&failed, page) || found[part(page)] != wanted[part(page)]);
            if wrong_pages.is_empty() {
                break;
            }
        }
        // A drive may drop a whole transfer because of one sector, and report that late or never.
        // So the wrong pages are written once more, sector by sector.
        if !self.link.chip_reported_blocks.contains(&self.link.geometry.block_at(block.start)) {
            for page in &wrong_pages {
                for sector in aligned_pieces(page.clone(), self.link.raw.write_unit()) {
                    let transfer = content.transfer(&wanted[part(&sector)]);
                    self.link.transfer(transfer, sector.start, Content::Erased, |_| true)?;
                    self.flush()?;
                    self.link.report_progress()?;
                }
            }
        }
        Ok(wrong_pages.len() as u32)
    }

    /// Returns the block as `.BBREAD` would give it, and the ranges that cannot be read.
    fn read_bad_block(&mut self, id: BlockId) -> Result<(AlignedBuffer, Vec<Range<u64>>), Halt> {
        let span = self.span(id);
        let mut bytes = AlignedBuffer::filled(0, (span.end - span.start) as usize);
        mark_not_read(&mut bytes);
        let is_failed = self.run_state.record.table.standing(id) != Some(EraseStatus::Secured);
        let unreadable = self.link.transfer(Transfer::Read(&mut bytes), span.start, Content::Erased, |_| is_failed)?;
        for range in &unreadable {
            mark_unreadable(&mut bytes[(range.start - span.start) as usize..(range.end - span.start) as usize]);
        }
        Ok((bytes, unreadable))
    }

    /// Like [`Self::read_bad_block`], but gives bytes other than the expected ones only if two reads have shown such.
    fn read_bad_block_surely(&mut self, id: BlockId) -> Result<(AlignedBuffer, Vec<Range<u64>>), Halt> {
        let mut read = self.read_bad_block(id)?;
        let is_secured = self.run_state.record.table.standing(id) == Some(EraseStatus::Secured);
        let shown = self.run_state.contents(id).cloned();
        let is_expected = |bytes: &[u8]| match &shown {
            _ if is_secured => bytes.iter().all(|&byte| byte == 0xFF),
            Some(shown) => Contents::of(bytes) == *shown,
            None => true,
        };
        if is_expected(&read.0) {
            return Ok(read);
        }
        for _ in 0..CONFIRMING_READS {
            read = self.read_bad_block(id)?;
            if !is_expected(&read.0) {
                break;
            }
        }
        Ok(read)
    }

    /// Checks that secured blocks are still erased, and that other bad blocks are unchanged since they were last shown.
    pub(super) fn read_bad_blocks_again(&mut self, reason: RecheckReason) -> Result<(), Halt> {
        let unsecured: BTreeSet<_> = self.run_state.record.table.with_standing(EraseStatus::Unsecured).collect();
        for id in self.run_state.record.table.ids().filter(|id| !unsecured.contains(id)).collect::<Vec<_>>() {
            self.link.report_progress()?;
            let (bytes, unreadable) = self.read_bad_block_surely(id)?;
            let start = self.span(id).start;
            if reason == RecheckReason::Break {
                // A sector that cannot be read may have been written during the break, and may still take an erase.
                for range in &unreadable {
                    let ones = AlignedBuffer::filled(0xFF, (range.end - range.start) as usize);
                    self.link.transfer(Transfer::Erase(&ones), range.start, Content::Erased, |_| true)?;
                }
            }
            let contents = Contents::of(&bytes);
            let page = self.link.geometry.page_size() as usize;
            let not_erased = bytes.chunks(page).filter(|page| page.iter().any(|&byte| byte != 0xFF)).count() as u32;
            let crate::RunState { record, contents: shown, earlier_acceptances, .. } = &mut *self.run_state;
            let Some(entry) = record.table.entries.get_mut(&id) else { continue };
            let is_unchanged = if entry.standing == EraseStatus::Secured {
                not_erased == 0
            } else {
                shown.get(&id) == Some(&contents)
            };
            if !is_unchanged {
                if reason == RecheckReason::Break {
                    entry.unsecure();
                } else {
                    entry.standing = EraseStatus::Failed;
                    entry.accepted_at = None;
                    entry.pages_with_zeros = entry.pages_with_zeros.max(not_erased);
                    shown.insert(id, contents.clone());
                }
            }
            if entry.standing == EraseStatus::Failed
                && let Some((accepted, at)) = earlier_acceptances.get(&id)
                && *accepted == contents
            {
                entry.standing = EraseStatus::Accepted;
                entry.accepted_at = Some(*at);
            }
            let size = bytes.len() as u64;
            if is_unchanged {
                self.update_evidence(|it| it.bytes_verified += size);
                continue;
            }
            self.update_evidence(|it| it.bytes_failed += size);
            let has_text = |sector: &[u8]| sector.len() >= 16 && completion::is_completion_text(sector);
            if reason == RecheckReason::Completion
                && let Some(sector) = bytes.chunks(512).position(has_text)
            {
                self.add_obstacle(Obstacle::SharedCells { offset: start + 512 * sector as u64, other: None });
            }
        }
        Ok(())
    }
}
