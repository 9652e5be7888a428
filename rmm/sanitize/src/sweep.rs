//! Erasing, or writing and reading back, one stretch of the medium.
//!
//! Transfers span many blocks, for speed. One that fails is repeated block by block, which names
//! the blocks to blame.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use rmm_media::{AlignedBuffer, BlockId, Geometry, Storage, chunks};
use rustix::io::Errno;

use crate::completion::Completion;
use crate::{Circumstance, Halt};

/// Whether `error` is the medium's own. Others, such as a full file system or a lost device, say
/// nothing about a block, and must not retire one.
fn is_chip_failure(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::IO | Errno::NODATA | Errno::ILSEQ | Errno::REMOTEIO | Errno::BADMSG)
    )
}

/// Whether an operation succeeded, or the reason why the run cannot go on.
pub(crate) fn succeeded(result: io::Result<()>) -> Result<bool, Halt> {
    match result {
        Ok(()) => Ok(true),
        Err(error) if is_chip_failure(&error) => Ok(false),
        Err(error) => Err(Halt::Medium(error)),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    Erased,
    Pattern(u8),
    /// What belongs at these offsets when `mapped_out` bytes of bad blocks lie before them.
    Completion {
        volume: Completion,
        mapped_out: u64,
    },
}

/// What became of a stretch.
#[derive(Default)]
pub(crate) struct Tally {
    pub written: u64,
    pub verified: u64,
    pub retried: u64,
    pub failures: BTreeMap<BlockId, Circumstance>,
}

pub(crate) struct Sweeper<'a> {
    raw: &'a dyn Storage,
    geometry: Geometry,
    wanted: AlignedBuffer,
    /// What `wanted` holds, so that it is filled again only when that changes.
    holds: Option<(Content, u64)>,
    found: AlignedBuffer,
}

impl<'a> Sweeper<'a> {
    pub fn new(raw: &'a dyn Storage, geometry: Geometry) -> Self {
        // A multiple of the block size, and of the twelve bytes of the completion text.
        let length = (3 * geometry.block_size().max(1 << 20)).min(raw.size().next_multiple_of(geometry.block_size()));
        let buffer = || AlignedBuffer::filled(0, length as usize);
        Self { raw, geometry, wanted: buffer(), holds: None, found: buffer() }
    }

    pub fn transfer_size(&self) -> u64 {
        self.wanted.len() as u64
    }

    /// Covers `range`, which starts at a block. The read-back comes after a sync, so that the
    /// drive's write cache has been emptied. `tick` gets the bytes of each transfer.
    pub fn sweep(
        &mut self,
        range: Range<u64>,
        content: Content,
        mut tick: impl FnMut(u64) -> Result<(), Halt>,
    ) -> Result<Tally, Halt> {
        let mut tally = Tally::default();
        for transfer in chunks(range.clone(), self.transfer_size()) {
            self.write(&transfer, content, &mut tally)?;
            tick(transfer.end - transfer.start)?;
        }
        self.raw.sync().map_err(Halt::Medium)?;
        for transfer in chunks(range, self.transfer_size()).filter(|_| content != Content::Erased) {
            self.read_back(&transfer, content, &mut tally)?;
            tick(transfer.end - transfer.start)?;
        }
        Ok(tally)
    }

    fn prepare(&mut self, content: Content, offset: u64) {
        let phase = match content {
            Content::Completion { volume, mapped_out } => volume.phase(offset - mapped_out, self.transfer_size()),
            _ => 0,
        };
        if self.holds.replace((content, phase)) != Some((content, phase)) {
            match content {
                Content::Erased => self.wanted.fill(0xFF),
                Content::Pattern(byte) => self.wanted.fill(byte),
                Content::Completion { volume, mapped_out } => volume.fill(&mut self.wanted, offset - mapped_out),
            }
        }
    }

    /// Runs `operation` on `transfer`, given as indices into the buffers and an offset. Returns the
    /// blocks for which it failed.
    fn narrowed(
        geometry: Geometry,
        transfer: &Range<u64>,
        tally: &mut Tally,
        mut operation: impl FnMut(Range<usize>, u64) -> io::Result<()>,
    ) -> Result<Vec<BlockId>, Halt> {
        let mut attempt = |part: &Range<u64>| succeeded(operation(indices(transfer, part), part.start));
        if attempt(transfer)? {
            return Ok(Vec::new());
        }
        let is_one_block = transfer.end - transfer.start <= geometry.block_size();
        let mut failed = Vec::new();
        for block in chunks(transfer.clone(), geometry.block_size()) {
            if is_one_block || !attempt(&block)? {
                failed.push(geometry.block_at(block.start));
            }
        }
        tally.retried += u64::from(failed.is_empty());
        Ok(failed)
    }

    fn write(&mut self, transfer: &Range<u64>, content: Content, tally: &mut Tally) -> Result<(), Halt> {
        self.prepare(content, transfer.start);
        let is_erase = content == Content::Erased;
        let failed = Self::narrowed(self.geometry, transfer, tally, |part, at| {
            if is_erase {
                self.raw.erase(&self.wanted[part], at)
            } else {
                self.raw.write_direct(&self.wanted[part], at)
            }
        })?;
        for block in chunks(transfer.clone(), self.geometry.block_size()) {
            let id = self.geometry.block_at(block.start);
            if failed.contains(&id) {
                tally
                    .failures
                    .insert(id, if is_erase { Circumstance::EraseFailure } else { Circumstance::WriteFailure });
            } else {
                tally.written += block.end - block.start;
            }
        }
        Ok(())
    }

    fn read_back(&mut self, transfer: &Range<u64>, content: Content, tally: &mut Tally) -> Result<(), Halt> {
        self.prepare(content, transfer.start);
        // A driver that reports a read and delivers nothing must not leave us the last, good one.
        let page = self.geometry.page_size() as usize;
        self.found
            .iter_mut()
            .step_by(page)
            .zip(self.wanted.iter().step_by(page))
            .for_each(|(found, wanted)| *found = !wanted);
        let unreadable =
            Self::narrowed(self.geometry, transfer, tally, |part, at| self.raw.read_direct(&mut self.found[part], at))?;
        for block in chunks(transfer.clone(), self.geometry.block_size()) {
            let (id, part) = (self.geometry.block_at(block.start), indices(transfer, &block));
            if unreadable.contains(&id) {
                tally.failures.entry(id).or_insert(Circumstance::ReadFailure);
            } else if self.found[part.clone()] != self.wanted[part] {
                tally.failures.entry(id).or_insert(Circumstance::DataError);
            } else if !tally.failures.contains_key(&id) {
                tally.verified += block.end - block.start;
            }
        }
        Ok(())
    }
}

fn indices(transfer: &Range<u64>, part: &Range<u64>) -> Range<usize> {
    (part.start - transfer.start) as usize..(part.end - transfer.start) as usize
}
