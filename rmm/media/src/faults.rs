//! A layer that injects faults from a plan, like those of worn flash. It lies beneath every other layer, so the other
//! layers see its faults only through their reads and writes.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{BlockId, Condition, EraseProgress, Geometry, Pages, Purge, Storage};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[serde(try_from = "String", rename_all = "kebab-case")]
#[schemars(!try_from, rename = "BlockFaultKind")]
pub enum FaultKind {
    /// The lowest bit of the block's first byte reads as 1.
    StuckBit,
    EraseFails,
    WriteFails,
    Unreadable,
    /// Erases and writes report success, and change nothing.
    KeepsData,
}

impl TryFrom<String> for FaultKind {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Ok(match name.trim().to_ascii_lowercase().replace(['_', ' '], "-").as_str() {
            "stuck-bit" => Self::StuckBit,
            "erase-fails" => Self::EraseFails,
            "write-fails" => Self::WriteFails,
            "unreadable" => Self::Unreadable,
            "keeps-data" => Self::KeepsData,
            _ => return Err("expected stuck-bit, erase-fails, write-fails, unreadable or keeps-data"),
        })
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub struct BlockFault {
    pub id: BlockId,
    pub fault: FaultKind,
    /// The fault clears after this many failed operations.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clears_after: Option<u64>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FaultPlan {
    pub block: Vec<BlockFault>,
}

#[derive(Debug, thiserror::Error)]
#[error("there is no physical block {id}: the medium has {blocks}, counted from 0")]
pub struct NoSuchBlock {
    id: u64,
    blocks: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("Input/output error (a simulated fault)")]
struct ChipFailure;

/// Whether `error` is a simulated failure of a whole block. A real disk's error is less specific: it may come from a
/// cable, or from one sector.
pub fn is_chip_failure(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<ChipFailure>())
}

/// Storage that passes each call on to another, and injects the block faults of a plan.
pub struct Faulty {
    inner: Arc<dyn Storage>,
    geometry: Geometry,
    faults: Arc<Mutex<BTreeMap<BlockId, Vec<BlockFault>>>>,
}

impl Faulty {
    pub fn new(inner: Arc<dyn Storage>, geometry: Geometry, plan: &FaultPlan) -> Result<Self, NoSuchBlock> {
        let faulty = Self::without_faults(inner, geometry);
        faulty.set_plan(plan)?;
        Ok(faulty)
    }

    /// Wraps `inner` with an empty fault plan.
    #[doc(hidden)]
    pub fn without_faults(inner: Arc<dyn Storage>, geometry: Geometry) -> Self {
        Self { inner, geometry, faults: Arc::default() }
    }

    /// Wraps `inner`, another handle on the same medium, in a layer that shares this layer's faults and their later
    /// changes.
    pub fn over(&self, inner: Arc<dyn Storage>) -> Self {
        Self { inner, geometry: self.geometry, faults: self.faults.clone() }
    }

    /// Fails unless the medium has all of these blocks.
    pub fn check(&self, faults: &[BlockFault]) -> Result<(), NoSuchBlock> {
        let blocks = self.geometry.blocks(self.size());
        match faults.iter().find(|fault| fault.id.0 >= blocks) {
            Some(fault) => Err(NoSuchBlock { id: fault.id.0, blocks }),
            None => Ok(()),
        }
    }

    /// Replaces the current plan. Never waits.
    pub fn set_plan(&self, plan: &FaultPlan) -> Result<(), NoSuchBlock> {
        self.check(&plan.block)?;
        let mut faults = BTreeMap::<_, Vec<_>>::new();
        for fault in &plan.block {
            faults.entry(fault.id).or_default().push(*fault);
        }
        *self.faults.lock() = faults;
        Ok(())
    }

    /// The faults that have not cleared. Never waits.
    pub fn plan(&self) -> FaultPlan {
        FaultPlan {
            block: self.faults.lock().values().flatten().filter(|it| it.clears_after != Some(0)).copied().collect(),
        }
    }

    fn blocks(&self, range: &Range<u64>) -> Range<BlockId> {
        let first = self.geometry.block_at(range.start);
        first..if range.is_empty() { first } else { BlockId(self.geometry.blocks(range.end)) }
    }

    fn is_free_of_faults(&self, range: &Range<u64>) -> bool {
        self.faults.lock().range(self.blocks(range)).next().is_none()
    }

    /// The blocks in `range` that have a fault of this `kind` now. With `count_down`, each fault's `clears_after` is
    /// decremented.
    fn faulty_blocks(&self, range: &Range<u64>, kind: FaultKind, count_down: bool) -> Vec<BlockId> {
        let mut faults = self.faults.lock();
        let mut faulty = Vec::new();
        for fault in faults.range_mut(self.blocks(range)).flat_map(|(_, faults)| faults) {
            if fault.fault != kind || fault.clears_after == Some(0) {
                continue;
            }
            if count_down && let Some(left) = &mut fault.clears_after {
                *left -= 1;
            }
            faulty.push(fault.id);
        }
        faulty
    }

    /// Fails if a block in `range` has a fault of this `kind`.
    ///
    /// A direct operation on many blocks does not count toward `clears_after`. Its caller repeats it block by block,
    /// and must then find the fault, as a chip would have named it at once.
    fn fail_if_faulty(&self, range: &Range<u64>, kind: FaultKind, is_direct: bool) -> io::Result<()> {
        let blocks = self.blocks(range);
        let count_down = !is_direct || blocks.end.0 - blocks.start.0 == 1;
        if self.faulty_blocks(range, kind, count_down).is_empty() { Ok(()) } else { Err(io::Error::other(ChipFailure)) }
    }

    fn read(&self, buf: &mut [u8], offset: u64, is_direct: bool) -> io::Result<()> {
        let range = byte_range(buf, offset);
        self.fail_if_faulty(&range, FaultKind::Unreadable, is_direct)?;
        if is_direct {
            self.inner.read_direct(buf, offset)?;
        } else {
            self.inner.read_at(buf, offset)?;
        }
        for block in self.faulty_blocks(&range, FaultKind::StuckBit, false) {
            let first = self.geometry.span(block, self.size()).start;
            if let Some(byte) = first.checked_sub(offset).and_then(|at| buf.get_mut(at as usize))
                && *byte & 1 == 0
            {
                *byte |= 1;
                self.faulty_blocks(&(first..first + 1), FaultKind::StuckBit, true);
            }
        }
        Ok(())
    }

    /// Passes `data` on to `write`, except for the blocks that keep their old data.
    fn write_except_blocks_that_keep_data(
        &self,
        data: &[u8],
        offset: u64,
        write: impl Fn(&[u8], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut next = offset;
        let end = offset.saturating_add(data.len() as u64);
        let kept = self.faulty_blocks(&(offset..end), FaultKind::KeepsData, true);
        for hole in
            kept.into_iter().map(|block| self.geometry.span(block, self.size())).chain(std::iter::once(end..end))
        {
            if hole.start > next {
                write(&data[(next - offset) as usize..(hole.start - offset) as usize], next)?;
            }
            next = hole.end;
        }
        Ok(())
    }
}

fn byte_range(data: &[u8], offset: u64) -> Range<u64> {
    offset..offset.saturating_add(data.len() as u64)
}

impl Storage for Faulty {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(buf, offset, false)
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(buf, offset, true)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.fail_if_faulty(&byte_range(data, offset), FaultKind::WriteFails, false)?;
        self.write_except_blocks_that_keep_data(data, offset, |data, offset| self.inner.write_at(data, offset))
    }

    fn write_direct(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.fail_if_faulty(&byte_range(data, offset), FaultKind::WriteFails, true)?;
        self.write_except_blocks_that_keep_data(data, offset, |data, offset| self.inner.write_direct(data, offset))
    }

    fn erase(&self, ones: &[u8], offset: u64) -> io::Result<()> {
        self.fail_if_faulty(&byte_range(ones, offset), FaultKind::EraseFails, true)?;
        self.write_except_blocks_that_keep_data(ones, offset, |ones, offset| self.inner.erase(ones, offset))
    }

    fn sync(&self) -> io::Result<()> {
        self.inner.sync()
    }

    /// Discards `range` except for its faulty blocks, which is allowed since a discard is only a hint.
    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        let faulty: Vec<_> = self.faults.lock().range(self.blocks(&range)).map(|(&block, _)| block).collect();
        for good in crate::Extent::around(faulty, self.geometry, self.size()) {
            let part = good.raw.start.max(range.start)..good.raw.end.min(range.end);
            if !part.is_empty() {
                self.inner.discard(part)?;
            }
        }
        Ok(())
    }

    fn write_unit(&self) -> u64 {
        self.inner.write_unit()
    }

    fn current_size(&self) -> io::Result<u64> {
        self.inner.current_size()
    }

    fn condition(&self) -> io::Result<Condition> {
        self.inner.condition()
    }

    fn drop_kernel_caches(&self) -> io::Result<()> {
        self.inner.drop_kernel_caches()
    }

    fn purge(&self, progress: EraseProgress<'_>) -> io::Result<Purge> {
        self.inner.purge(progress)
    }

    #[allow(deprecated)]
    fn erase_by_drive(&self) -> io::Result<crate::DriveErase> {
        crate::compat::erase_by_drive(self)
    }

    fn next_data(&self, offset: u64) -> Option<u64> {
        self.inner.next_data(offset)
    }

    fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        self.is_free_of_faults(&byte_range(buf, offset)) && self.inner.read_cached(buf, offset)
    }

    fn pages(&self, range: Range<u64>) -> Option<Pages> {
        if self.is_free_of_faults(&range) { self.inner.pages(range) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Memory;

    const BLOCK: usize = 128 << 10;

    fn faulty(fault: FaultKind, clears_after: Option<u64>) -> (Arc<Memory>, Faulty) {
        let memory = Arc::new(Memory::zeroed(3 * BLOCK));
        let plan = FaultPlan { block: vec![BlockFault { id: BlockId(1), fault, clears_after }] };
        (memory.clone(), Faulty::new(memory, Geometry::default(), &plan).unwrap())
    }

    #[test]
    fn a_failing_operation_changes_nothing_and_heals_on_time() {
        let (memory, medium) = faulty(FaultKind::WriteFails, Some(2));
        assert!(medium.write_at(&[1], BLOCK as u64).is_err() && medium.write_at(&[1], BLOCK as u64).is_err());
        assert!(memory.to_vec() == [0; 3 * BLOCK]);
        medium.write_at(&[1], BLOCK as u64).unwrap();

        let (_, medium) = faulty(FaultKind::EraseFails, None);
        assert!(medium.erase(&[0xFF], BLOCK as u64).is_err() && medium.write_direct(&[0xFF], BLOCK as u64).is_ok());
    }

    #[test]
    fn silent_faults_touch_only_their_block() {
        let (memory, medium) = faulty(FaultKind::KeepsData, None);
        medium.write_at(&[1; BLOCK + 2], BLOCK as u64 - 1).unwrap();
        assert!(memory.to_vec()[BLOCK - 1..=2 * BLOCK] == [&[1][..], &[0; BLOCK], &[1]].concat());

        let (_, medium) = faulty(FaultKind::StuckBit, None);
        let mut bytes = [9; 3];
        medium.read_at(&mut bytes, BLOCK as u64 - 1).unwrap();
        assert_eq!(bytes, [0, 1, 0]);
    }
}
