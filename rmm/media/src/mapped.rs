//! A medium with its bad blocks mapped out: smaller, and contiguous.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::storage::checked_range;
use crate::{BlockId, Geometry, Pages, Storage};

/// A run of good blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The offset at which the run starts, as hosts see it.
    pub logical: u64,
    /// The run's byte range on the medium.
    pub raw: Range<u64>,
}

impl Extent {
    /// The runs between the `bad` blocks, which come in ascending order, of a medium of `size` bytes.
    pub fn around(bad: impl IntoIterator<Item = BlockId>, geometry: Geometry, size: u64) -> Vec<Self> {
        let mut extents = Vec::new();
        let mut next = 0;
        let mut logical = 0;
        for hole in bad.into_iter().map(|block| geometry.span(block, size)).chain(std::iter::once(size..size)) {
            if hole.start > next {
                extents.push(Self { logical, raw: next..hole.start });
                logical += hole.start - next;
            }
            next = hole.end;
        }
        extents
    }

    pub fn logical_end(&self) -> u64 {
        self.logical + (self.raw.end - self.raw.start)
    }
}

/// Storage that shows the given extents of another storage as one contiguous medium.
pub struct Mapped {
    raw: Arc<dyn Storage>,
    extents: Vec<Extent>,
}

impl Mapped {
    /// Wraps `raw` so that its `bad` blocks are skipped. The blocks must come in ascending order.
    pub fn over(raw: Arc<dyn Storage>, geometry: Geometry, bad: impl IntoIterator<Item = BlockId>) -> Arc<dyn Storage> {
        let mut bad = bad.into_iter().peekable();
        match bad.peek() {
            None => raw,
            Some(_) => Arc::new(Self { extents: Extent::around(bad, geometry, raw.size()), raw }),
        }
    }

    /// The `bytes` of `raw` as a medium of their own.
    pub fn part(raw: Arc<dyn Storage>, bytes: Range<u64>) -> Arc<dyn Storage> {
        Arc::new(Self { extents: vec![Extent { logical: 0, raw: bytes }], raw })
    }

    /// Splits `range` at the bad blocks. Gives each part's indices within `range`, and its offset on the medium.
    fn parts(&self, range: Range<u64>) -> impl Iterator<Item = (Range<usize>, u64)> {
        let first = self.extents.partition_point(|extent| extent.logical_end() <= range.start);
        self.extents[first..].iter().take_while(move |extent| extent.logical < range.end).map(move |extent| {
            let start = range.start.max(extent.logical);
            let end = range.end.min(extent.logical_end());
            ((start - range.start) as usize..(end - range.start) as usize, extent.raw.start + start - extent.logical)
        })
    }
}

impl Storage for Mapped {
    fn size(&self) -> u64 {
        self.extents.last().map_or(0, Extent::logical_end)
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        for (part, at) in self.parts(checked_range(self, offset, buf.len())?) {
            self.raw.read_at(&mut buf[part], at)?;
        }
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        for (part, at) in self.parts(checked_range(self, offset, data.len())?) {
            self.raw.write_at(&data[part], at)?;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.raw.sync()
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        for (part, at) in self.parts(checked_range(self, offset, buf.len())?) {
            self.raw.read_direct(&mut buf[part], at)?;
        }
        Ok(())
    }

    fn drop_kernel_caches(&self) -> io::Result<()> {
        self.raw.drop_kernel_caches()
    }

    fn next_data(&self, offset: u64) -> Option<u64> {
        let later = &self.extents[self.extents.partition_point(|extent| extent.logical_end() <= offset)..];
        later.iter().find_map(|extent| {
            let found = self.raw.next_data(extent.raw.start + offset.saturating_sub(extent.logical))?;
            (found < extent.raw.end).then(|| extent.logical + found - extent.raw.start)
        })
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        for (part, at) in self.parts(range) {
            self.raw.discard(at..at + part.len() as u64)?;
        }
        Ok(())
    }

    fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        checked_range(self, offset, buf.len())
            .is_ok_and(|range| self.parts(range).all(|(part, at)| self.raw.read_cached(&mut buf[part], at)))
    }

    /// The pages of `range`, or `None` if the range spans a bad block.
    fn pages(&self, range: Range<u64>) -> Option<Pages> {
        let length = range.end - range.start;
        let (_, at) = self.parts(range).next().filter(|(part, _)| part.len() as u64 == length)?;
        self.raw.pages(at..at + length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Layout, Memory};

    #[test]
    fn bad_blocks_are_skipped_and_never_touched() {
        let geometry = Layout { block_size: 512, page_size: 512, ..Layout::default() }.try_into().unwrap();
        let raw = Arc::new(Memory::zeroed(5 * 512 + 100));
        let mapped = Mapped::over(raw.clone(), geometry, [0, 2, 3].map(BlockId));
        assert_eq!(mapped.size(), 1124);
        mapped.write_at(&[1; 1114], 10).unwrap();
        assert_eq!(raw.to_vec(), [vec![0; 522], vec![1; 502], vec![0; 1024], vec![1; 612]].concat());
        let mut all = [9; 1124];
        mapped.read_at(&mut all, 0).unwrap();
        assert_eq!(all[..], [vec![0; 10], vec![1; 1114]].concat());
        assert!(mapped.read_at(&mut [0], 1124).is_err());
    }
}
