//! Writes or reads ranges of the medium at full speed.
//!
//! One transfer is under way at a time, in order. Meanwhile a second thread generates the next transfer's data,
//! or compares the previous transfer's data.

use std::collections::BTreeMap;
use std::ops::Range;

use rmm_media::{AlignedBuffer, BlockId, overlap, run_in_parallel};

use super::content::Content;
use super::link::{Transfer, aligned_pieces};
use super::{Engine, Halt};
use crate::addresses::AddressPattern;
use crate::{Circumstance, Label, MAX_BAD_BLOCKS, Obstacle};

/// The length of the longest transfer, which is a multiple of every block size.
pub(super) const MAX_TRANSFER: u64 = 8 << 20;
/// How many bytes are compared at once: few enough to stay in the processor's cache.
const COMPARED_AT_ONCE: u64 = 32 << 10;
/// A marker that is put in each sector of a buffer before a read, so that a read that delivers nothing is detected.
const NOT_READ_MARK: &[u8; 8] = b"NOT READ";

/// The byte counts and failed blocks of one write or read phase.
#[derive(Default)]
pub(super) struct Tally {
    /// The bytes in blocks that succeeded.
    pub good: u64,
    /// The bytes in blocks that failed.
    pub failed: u64,
    /// The blocks that have failed, up to one more than the table can hold.
    pub failures: BTreeMap<BlockId, Circumstance>,
    pub shared_cells: Option<Obstacle>,
    /// The blocks in `failures` that have shown old data.
    pub with_old_data: Vec<BlockId>,
}

impl Tally {
    fn fail(&mut self, block: BlockId, bytes: &Range<u64>, circumstance: Circumstance) {
        self.failed += bytes.end - bytes.start;
        if self.failures.len() <= MAX_BAD_BLOCKS {
            self.failures.entry(block).or_insert(circumstance);
        }
    }

    pub fn is_clean(&self) -> bool {
        self.failed == 0
    }
}

fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

fn transfers(ranges: &[Range<u64>]) -> impl Iterator<Item = Range<u64>> {
    ranges.iter().flat_map(|range| aligned_pieces(range.clone(), MAX_TRANSFER))
}

/// A buffer that is long enough for any transfer within `ranges`.
fn buffer_for(ranges: &[Range<u64>]) -> AlignedBuffer {
    let longest = ranges.iter().map(|range| (range.end - range.start).min(MAX_TRANSFER)).max().unwrap_or(0);
    AlignedBuffer::filled(0, longest as usize)
}

/// Marks each sector of `buf` before a read, so that a read that delivers nothing is detected.
pub(super) fn mark_not_read(buf: &mut [u8]) {
    for sector in buf.chunks_mut(512) {
        for (byte, marker_byte) in sector.iter_mut().zip(NOT_READ_MARK) {
            *byte = *marker_byte;
        }
    }
}

/// The result of one read transfer.
pub(super) struct ReadResult<'a> {
    pub range: Range<u64>,
    pub data: &'a [u8],
    pub unreadable: &'a [Range<u64>],
}

impl Engine<'_> {
    /// A test of whether a block is known to be bad. Once the table is full, every block counts as known.
    fn is_known_bad<'a, T>(
        table: &'a crate::Table,
        failures: &'a BTreeMap<BlockId, T>,
    ) -> impl Fn(BlockId) -> bool + 'a {
        let is_full = table.len().max(failures.len()) >= MAX_BAD_BLOCKS;
        move |block| is_full || table.standing(block).is_some() || failures.contains_key(&block)
    }

    /// Writes `content` over `ranges`, and calls `after_transfer` after each transfer with its end.
    pub(super) fn write(
        &mut self,
        ranges: &[Range<u64>],
        content: Content<'_>,
        tally: &mut Tally,
        mut after_transfer: impl FnMut(&mut Self, &mut Tally, u64) -> Result<(), Halt>,
    ) -> Result<(), Halt> {
        let mut current = buffer_for(ranges);
        let mut next = buffer_for(ranges);
        let mut ranges = transfers(ranges).peekable();
        let geometry = self.link.geometry;
        let is_erase = matches!(content, Content::Erased);
        if let Some(first) = ranges.peek() {
            content.fill(&mut current[..length(first)], first.start);
        }
        if content.is_same_everywhere() {
            content.fill(&mut current, 0);
        }
        while let Some(range) = ranges.next() {
            self.check_size()?;
            let data = &current[..length(&range)];
            let following = if content.is_same_everywhere() { None } else { ranges.peek() };
            let transfer = content.transfer(data);
            let is_known_bad_block = Self::is_known_bad(&self.run_state.record.table, &tally.failures);
            let (failed, ()) = run_in_parallel(
                following.map_or(0, length),
                || self.link.transfer(transfer, range.start, content, is_known_bad_block),
                || {
                    if let Some(range) = following {
                        content.fill(&mut next[..length(range)], range.start);
                    }
                },
            );
            let failed = failed?;
            if following.is_some() {
                std::mem::swap(&mut current, &mut next);
            }
            for piece in aligned_pieces(range.clone(), geometry.block_size()) {
                let circumstance = if is_erase { Circumstance::EraseFailure } else { Circumstance::WriteFailure };
                if failed.iter().any(|failed| overlap(failed, &piece)) {
                    tally.fail(geometry.block_at(piece.start), &piece, circumstance);
                } else {
                    tally.good += piece.end - piece.start;
                }
            }
            self.count_transferred(range.end - range.start);
            after_transfer(self, tally, range.end)?;
            self.link.report_progress()?;
        }
        Ok(())
    }

    /// Reads `ranges`, and gives each transfer to `inspect`, which returns whether to continue.
    pub(super) fn read(
        &mut self,
        ranges: &[Range<u64>],
        mut inspect: impl FnMut(ReadResult<'_>) -> bool + Send,
    ) -> Result<(), Halt> {
        let mut current = buffer_for(ranges);
        let mut last = buffer_for(ranges);
        mark_not_read(&mut current);
        // The range that `last` was read from, and its unreadable places.
        let mut previous = None::<(Range<u64>, Vec<Range<u64>>)>;
        let mut failures = BTreeMap::new();
        let mut ranges = transfers(ranges);
        loop {
            let range = ranges.next();
            let is_known_bad_block = Self::is_known_bad(&self.run_state.record.table, &failures);
            let read = || {
                let Some(range) = &range else { return Ok(Vec::new()) };
                self.link.transfer(
                    Transfer::Read(&mut current[..length(range)]),
                    range.start,
                    Content::Erased,
                    is_known_bad_block,
                )
            };
            let inspect_last = || {
                let should_continue = match &previous {
                    Some((range, unreadable)) => {
                        inspect(ReadResult { range: range.clone(), data: &last[..length(range)], unreadable })
                    }
                    None => true,
                };
                mark_not_read(&mut last);
                should_continue
            };
            let bytes = previous.as_ref().map_or(0, |(range, _)| length(range));
            let (unreadable, should_continue) = run_in_parallel(bytes, read, inspect_last);
            let unreadable = unreadable?;
            let Some(range) = range else { return Ok(()) };
            if !should_continue {
                return Ok(());
            }
            let blocks = unreadable.iter().flat_map(|it| aligned_pieces(it.clone(), self.link.geometry.block_size()));
            let room = MAX_BAD_BLOCKS.saturating_sub(failures.len());
            failures.extend(blocks.take(room).map(|it| (self.link.geometry.block_at(it.start), ())));
            std::mem::swap(&mut current, &mut last);
            self.count_transferred(range.end - range.start);
            self.link.report_progress()?;
            previous = Some((range, unreadable));
        }
    }

    /// Reads `ranges`, compares them with `content`, and adds the results to `tally`.
    pub(super) fn read_back(
        &mut self,
        ranges: &[Range<u64>],
        content: Content<'_>,
        tally: &mut Tally,
    ) -> Result<(), Halt> {
        let geometry = self.link.geometry;
        let run_id = self.run_state.record.run.id();
        let addresses = AddressPattern::of(&self.run_state.record.run);
        let mut wanted = vec![0; COMPARED_AT_ONCE as usize];
        self.read(ranges, |ReadResult { range, data, unreadable }| {
            let data_in =
                |part: &Range<u64>| &data[(part.start - range.start) as usize..(part.end - range.start) as usize];
            for piece in aligned_pieces(range.clone(), geometry.block_size()) {
                let is_right = |part: Range<u64>| {
                    let wanted = &mut wanted[..length(&part)];
                    content.fill(wanted, part.start);
                    data_in(&part) == wanted
                };
                let is_readable = !unreadable.iter().any(|unreadable| overlap(unreadable, &piece));
                if is_readable && aligned_pieces(piece.clone(), COMPARED_AT_ONCE).all(is_right) {
                    tally.good += piece.end - piece.start;
                } else if let Some(shared) = find_shared_cells(content, &run_id, data_in(&piece), piece.start) {
                    // Neither address is to blame, and step h would find nothing wrong with either.
                    tally.failed += piece.end - piece.start;
                    tally.shared_cells.get_or_insert(shared);
                } else {
                    let circumstance = if is_readable { Circumstance::DataError } else { Circumstance::ReadFailure };
                    let block = geometry.block_at(piece.start);
                    tally.fail(block, &piece, circumstance);
                    if tally.failures.contains_key(&block) && has_old_data(addresses, data_in(&piece)) {
                        tally.with_old_data.push(block);
                    }
                }
            }
            true
        })
    }
}

/// Whether a sector of `found` differs from all data that a run writes, allowing for a few stuck bits.
pub(super) fn has_old_data(addresses: AddressPattern, found: &[u8]) -> bool {
    let is_pattern =
        |sector: &[u8]| [0, 0x55, 0xAA, 0xFF].iter().any(|it| sector.iter().filter(|&byte| byte != it).count() <= 8);
    let is_run_data = |sector: &[u8]| {
        let middle = &sector[sector.len() / 32 * 16..];
        let end = &sector[sector.len().saturating_sub(16) / 8 * 8..];
        addresses.is_at_start_of(middle)
            || addresses.is_at_start_of(end)
            || is_pattern(sector)
            || crate::completion::is_completion_text(middle)
            || crate::completion::is_completion_text(&sector[..sector.len() - middle.len()])
    };
    found
        .chunks(512)
        .any(|sector| !sector.starts_with(NOT_READ_MARK) && !sector.starts_with(b"RMM LABEL") && !is_run_data(sector))
}

/// Returns an obstacle if `found`, which was read at `offset`, holds data that the run wrote to another address.
pub(super) fn find_shared_cells(content: Content<'_>, run_id: &str, found: &[u8], offset: u64) -> Option<Obstacle> {
    let Content::Addresses(addresses) = content else { return None };
    if let Some((offset, other)) = addresses.find_misplaced(found, offset) {
        return Some(Obstacle::SharedCells { offset, other: Some(other) });
    }
    for (sector, at) in found.chunks(512).zip((offset..).step_by(512)) {
        if let Some(label) = Label::parse(sector)
            && label.run_id == run_id
            && label.offset != at
        {
            return Some(Obstacle::SharedCells { offset: at, other: Some(label.offset) });
        }
    }
    None
}
