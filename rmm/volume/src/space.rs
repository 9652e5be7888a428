//! Free blocks. Files are contiguous (10.5.1.d), so space is handed out in runs.

use std::ops::Range;

use rangemap::RangeSet;
use rmm_media::{BlockSize, Lba};

use crate::Error;
use crate::chain::Chain;
use crate::layout::Entry;

/// The runs of block addresses that nothing claims, in order.
#[derive(Debug)]
pub(crate) struct FreeSpace {
    block_size: BlockSize,
    runs: Vec<Range<u64>>,
    preferred: Range<u64>,
}

impl FreeSpace {
    pub fn of(chain: &Chain) -> Self {
        Self::with_extents(chain, Entry::reserved)
    }

    /// The free space, with each file taken to have the blocks that `extent` gives.
    pub fn with_extents(chain: &Chain, extent: impl Fn(&Entry) -> Range<u64>) -> Self {
        let files = chain.entries().filter(|entry| entry.is_file()).map(extent);
        let directory = chain.blocks.iter().map(|block| block.address.0..block.address.0 + 1);
        let mut used: Vec<_> = files.chain(directory).collect();
        used.push(chain.capacity..chain.capacity);
        used.sort_unstable_by_key(|run| run.start);
        // Block 0 is reserved (10.5.2).
        let mut next = 1;
        let mut runs = Vec::new();
        for run in used.into_iter().take_while(|run| run.start <= chain.capacity) {
            if run.start > next {
                runs.push(next..run.start);
            }
            next = next.max(run.end);
        }
        Self { block_size: chain.block_size, runs, preferred: 0..0 }
    }

    pub fn prefer(&mut self, blocks: Range<u64>) {
        self.preferred = blocks;
    }

    pub fn reserve(&mut self, taken: impl Iterator<Item = Range<u64>>) {
        let mut runs: RangeSet<u64> = self.runs.drain(..).filter(|run| !run.is_empty()).collect();
        for run in taken.filter(|run| !run.is_empty()) {
            runs.remove(run);
        }
        self.runs = runs.into_iter().collect();
    }

    pub fn blocks(&self) -> u64 {
        self.runs.iter().map(|run| run.end - run.start).sum()
    }

    pub fn contains(&self, blocks: &Range<u64>) -> bool {
        let run = self.runs.get(self.runs.partition_point(|run| run.end <= blocks.start));
        run.is_some_and(|run| run.start <= blocks.start && blocks.end <= run.end)
    }

    pub fn byte_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.runs.iter().map(|run| self.block_size.span(Lba(run.start), run.end - run.start))
    }

    /// Takes blocks from the first run until that starts at a multiple of `count`.
    pub fn align(&mut self, count: u64) {
        if let Some(run) = self.runs.first_mut() {
            run.start = run.start.next_multiple_of(count).min(run.end);
        }
    }

    /// Takes the largest run, and gives its start and length. It begins within the preferred blocks where that
    /// costs a sixteenth of it at most. It may end beyond them, since a flight matters more.
    pub fn take_largest(&mut self) -> Result<(Lba, u64), Error> {
        let largest = self.runs.iter().rev().max_by_key(|run| run.end - run.start).filter(|run| !run.is_empty());
        let mut run = largest.cloned().ok_or(Error::Full { needed: self.block_size.bytes(), largest: 0 })?;
        let skipped = self.preferred.start.saturating_sub(run.start);
        if skipped <= (run.end - run.start) / 16 {
            run.start += skipped;
        }
        self.reserve(std::iter::once(run.clone()));
        Ok((Lba(run.start), run.end - run.start))
    }

    /// Takes `count` blocks from the first run that has room within the preferred range, or else from the first run
    /// that is long enough.
    pub fn take(&mut self, count: u64) -> Result<Lba, Error> {
        let start = |run: &Range<u64>| run.start.max(self.preferred.start);
        let fits = |run: &Range<u64>| run.end.min(self.preferred.end).saturating_sub(start(run)) >= count;
        if let Some(index) = self.runs.iter().position(fits) {
            let run = self.runs[index].clone();
            let start = start(&self.runs[index]);
            self.runs[index].start = start + count;
            if run.start < start {
                self.runs.insert(index, run.start..start);
            }
            return Ok(Lba(start));
        }
        let Some(run) = self.runs.iter_mut().find(|run| run.end - run.start >= count) else {
            let largest = self.byte_ranges().map(|run| run.end - run.start).max().unwrap_or(0);
            return Err(Error::Full { needed: self.block_size.offset(Lba(count)), largest });
        };
        run.start += count;
        Ok(Lba(run.start - count))
    }
}
