//! Verifies an erased medium by reading it.
//!
//! This is an independent check of the sanitizer, so it shares none of the sanitizer's code. It computes the completion
//! volume, and its position around mapped-out blocks, by itself.

mod expected;
mod residue;

use std::ops::Range;

use rmm_media::{AlignedBuffer, BlockId, BlockSize, Geometry, Location, Storage, UNREADABLE, read_what_can_be};
use serde::Serialize;

use crate::{EraseStatus, Label, Table};
use expected::ExpectedContents;
#[doc(hidden)]
pub use residue::Scanner;
pub use residue::{Residue, ResidueKind};

/// Only this many findings of each kind are listed. All are counted.
const MAX_LISTED: usize = 100;
const READ_SIZE: u64 = 4 << 20;

pub enum Expectation {
    /// The volume that step j of Appendix 10-B leaves, with blocks of this size.
    Completion(BlockSize),
    /// These bytes over and over, from the first byte of the medium to its last.
    Pattern(Vec<u8>),
}

#[derive(Clone, Copy)]
pub struct Sampling {
    /// One block in every `one_in` is read, as well as the first and last blocks.
    pub one_in: u64,
    pub seed: u64,
}

pub struct Plan<'a> {
    pub expectation: Expectation,
    pub geometry: Geometry,
    pub table: &'a Table,
    pub sampling: Option<Sampling>,
}

/// Bytes from `offset` on that are not as expected. Neighbouring blocks are listed as one.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Difference {
    pub offset: u64,
    /// The length up to and including the last byte that differs.
    pub length: u64,
    pub block: BlockId,
    pub location: Location,
    pub area: &'static str,
    pub expected: u8,
    pub found: u8,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct MappedOut {
    pub block: BlockId,
    pub location: Location,
    pub standing: EraseStatus,
    /// Whether each sector that can be read holds just one of the sanitizer's patterns. `None` if none can.
    pub is_blank: Option<bool>,
}

#[derive(Debug, Default, Serialize)]
pub struct Findings {
    pub size: u64,
    pub bytes_read: u64,
    pub differing_bytes: u64,
    pub differences: Vec<Difference>,
    pub unreadable_count: u64,
    pub unreadable: Vec<BlockId>,
    pub residue_count: u64,
    pub residue: Vec<Residue>,
    pub mapped_out: Vec<MappedOut>,
}

impl Findings {
    /// Whether nothing wrong was found. A mapped-out block must have its secure flag. It need be neither blank nor
    /// readable if an operator accepted it, but no recorded data may be recognizable in it.
    pub fn is_clean(&self) -> bool {
        let is_acceptable = |block: &MappedOut| match block.standing {
            EraseStatus::Accepted => true,
            EraseStatus::Secured => block.is_blank != Some(false),
            EraseStatus::Unsecured | EraseStatus::Failed => false,
        };
        self.bytes_read > 0
            && self.differing_bytes + self.unreadable_count + self.residue_count == 0
            && self.mapped_out.iter().all(is_acceptable)
    }
}

/// Reads the medium, bypassing the page cache, and compares it with `plan`. `progress` gets the offset reached.
pub fn verify(raw: &dyn Storage, plan: &Plan<'_>, mut progress: impl FnMut(u64)) -> Findings {
    let go_on = |offset| {
        progress(offset);
        true
    };
    read_and_compare(raw, plan, go_on).0
}

/// Like [`verify`], but stops and returns `None` once `go_on`, which gets the offset reached, returns `false`.
#[doc(hidden)]
pub fn verify_while(raw: &dyn Storage, plan: &Plan<'_>, go_on: impl FnMut(u64) -> bool) -> Option<Findings> {
    let (findings, is_complete) = read_and_compare(raw, plan, go_on);
    is_complete.then_some(findings)
}

/// Returns the findings, and whether the reading came to its end.
fn read_and_compare(raw: &dyn Storage, plan: &Plan<'_>, mut go_on: impl FnMut(u64) -> bool) -> (Findings, bool) {
    let size = raw.size();
    let block_size = plan.geometry.block_size();
    let blocks = size.div_ceil(block_size);
    let span = |blocks: Range<u64>| blocks.start * block_size..size.min(blocks.end * block_size);
    let mapped_out_ids: Vec<u64> =
        plan.table.mapped_out().into_iter().map(|id| id.0).filter(|&id| id < blocks).collect();
    let mapped_out_bytes: u64 =
        mapped_out_ids.iter().map(|&id| span(id..id + 1)).map(|span| span.end - span.start).sum();
    let mut checker = BlockChecker {
        plan,
        expected: ExpectedContents::new(&plan.expectation, size - mapped_out_bytes, block_size as usize),
        label: Label::find(raw).label.filter(|label| label.is_finished).map(|label| {
            let end = plan.geometry.span(plan.table.label_blocks().last().copied().unwrap_or(BlockId(0)), size).end;
            (label.first, label.emit_with_copies(end))
        }),
        scanner: residue::Scanner::default(),
        findings: Findings { size, ..Findings::default() },
    };
    let is_wanted = |id: u64| {
        plan.sampling.is_none_or(|Sampling { one_in, seed }| {
            id == 0
                || id == blocks - 1
                || id % one_in == split_mix(seed, id / one_in) % one_in
                || mapped_out_ids.binary_search(&id).is_ok()
        })
    };
    let mut buffer = AlignedBuffer::filled(0, READ_SIZE.max(block_size) as usize);
    let mut next = 0;
    while let Some(first) = (next..blocks).find(|&id| is_wanted(id)) {
        let buffer_limit = blocks.min(first + buffer.len() as u64 / block_size);
        next = (first..buffer_limit).find(|&id| !is_wanted(id)).unwrap_or(buffer_limit);
        let bytes = span(first..next);
        let buffer = &mut buffer[..(bytes.end - bytes.start) as usize];
        // A driver that reports a read and delivers nothing must not leave the good data of the last read here.
        for sector in buffer.chunks_mut(512) {
            for (byte, mark) in sector.iter_mut().zip(b"NOT READ") {
                *byte = *mark;
            }
        }
        let is_fully_read = raw.read_direct(buffer, bytes.start).is_ok();
        for (id, data) in (first..).zip(buffer.chunks_mut(block_size as usize)) {
            let unreadable = if is_fully_read { 0 } else { read_what_can_be(raw, data, id * block_size) };
            let mapped_out_before = mapped_out_ids.partition_point(|&other| other < id) as u64;
            checker.check_block(BlockId(id), data, unreadable, mapped_out_before * block_size);
        }
        if !go_on(bytes.end) {
            return (checker.findings, false);
        }
    }
    (checker.findings, true)
}

/// SplitMix64.
fn split_mix(seed: u64, n: u64) -> u64 {
    let z = seed.wrapping_add(n.wrapping_mul(0x9E37_79B9_7F4A_7C15));
    let z = (z ^ z >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let z = (z ^ z >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    z ^ z >> 31
}

struct BlockChecker<'a> {
    plan: &'a Plan<'a>,
    expected: ExpectedContents,
    /// The offset of the medium's label, and the bytes that a label with its contents should have.
    label: Option<(u64, Vec<u8>)>,
    scanner: residue::Scanner,
    findings: Findings,
}

impl BlockChecker<'_> {
    /// Checks one block. `unreadable` bytes of its `data` are filler, and `skipped` bytes before it are mapped out.
    fn check_block(&mut self, block: BlockId, data: &[u8], unreadable: usize, skipped: u64) {
        let geometry = self.plan.geometry;
        let offset = block.0 * geometry.block_size();
        let location = geometry.locate(block);
        self.findings.bytes_read += (data.len() - unreadable) as u64;
        let is_completion = matches!(self.plan.expectation, Expectation::Completion(_));
        let is_read =
            |sector: &&[u8]| unreadable == 0 || !sector.starts_with(&UNREADABLE[..sector.len().min(UNREADABLE.len())]);
        let is_as_expected = if is_completion && let Some(standing) = self.plan.table.standing(block) {
            let is_pattern = |sector: &[u8]| {
                [0xFF, 0x00, 0x55, 0xAA].contains(&sector[0]) && sector.iter().all(|&byte| byte == sector[0])
            };
            let is_blank = (unreadable < data.len()).then(|| data.chunks(512).filter(is_read).all(is_pattern));
            self.findings.mapped_out.push(MappedOut { block, location, standing, is_blank });
            is_blank != Some(false)
        } else {
            let logical = if is_completion { offset - skipped } else { offset };
            let is_label = is_completion && self.plan.table.label_blocks().contains(&block);
            let mut expected = if is_label {
                self.label_block(offset, data.len()).into()
            } else {
                self.expected.at(logical, data.len())
            };
            if unreadable > 0 {
                self.findings.unreadable_count += 1;
                if self.findings.unreadable.len() < MAX_LISTED {
                    self.findings.unreadable.push(block);
                }
                let sectors = expected.to_mut().chunks_mut(512).zip(data.chunks(512));
                for (expected, found) in sectors.filter(|(_, found)| !is_read(found)) {
                    expected.copy_from_slice(found);
                }
            }
            let area = |at: usize| if is_label { "the bad-block map" } else { self.expected.area(logical + at as u64) };
            self.findings.compare(geometry, block, data, &expected, area)
        };
        if !is_as_expected {
            self.scanner.scan(data, offset, |residue| {
                self.findings.residue_count += 1;
                if self.findings.residue.len() < MAX_LISTED {
                    self.findings.residue.push(residue);
                }
            });
        }
    }

    /// The expected contents of a block that is set aside for the map: its part of the label, and 0xFF elsewhere.
    fn label_block(&self, offset: u64, length: usize) -> Vec<u8> {
        let byte = |at: u64| {
            self.label.as_ref().and_then(|(start, text)| text.get(usize::try_from(at.checked_sub(*start)?).ok()?))
        };
        (offset..).take(length).map(|at| byte(at).copied().unwrap_or(0xFF)).collect()
    }
}

impl Findings {
    /// Records any differences between `data` and `expected`, and returns whether they are equal. `area` names the part
    /// of the volume that a byte belongs to.
    fn compare(
        &mut self,
        geometry: Geometry,
        block: BlockId,
        data: &[u8],
        expected: &[u8],
        area: impl Fn(usize) -> &'static str,
    ) -> bool {
        if data == expected {
            return true;
        }
        let differing = || (0..data.len()).filter(|&at| data[at] != expected[at]);
        let Some(first) = differing().next() else { return true };
        let last = differing().next_back().unwrap_or(first);
        self.differing_bytes += differing().count() as u64;
        let start = block.0 * geometry.block_size();
        let listed = &mut self.differences;
        if let Some(earlier) = listed.last_mut()
            && earlier.offset + earlier.length + geometry.page_size() > start + first as u64
        {
            earlier.length = start + last as u64 + 1 - earlier.offset;
        } else if listed.len() < MAX_LISTED {
            listed.push(Difference {
                offset: start + first as u64,
                length: (last + 1 - first) as u64,
                block,
                location: geometry.locate(block),
                area: area(first),
                expected: expected[first],
                found: data[first],
            });
        }
        false
    }
}
