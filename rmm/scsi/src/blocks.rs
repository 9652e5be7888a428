//! Disk commands that move no block data: capacity and cache.

use rmm_device::Disk;

use crate::operations::{Command, PlanResult};
use crate::{Outcome, Plan, Sense};

/// The most bytes that one PRE-FETCH loads. More would only push other hosts' data out of the cache.
const MAX_PRE_FETCH: u64 = 16 << 20;

/// Returns the last block's address and the block size. PMI changes nothing, since no block is slower to reach.
fn capacity(command: &Command<'_>, pmi_byte: usize) -> Result<(u64, u32), Sense> {
    if !command.cdb.flag(pmi_byte, 0x01) && command.cdb.blocks().0.0 != 0 {
        return Err(Sense::invalid_field(2));
    }
    let disk = command.disk()?;
    command.nexus.view.lock().interrupted_at = None;
    Ok((disk.blocks().saturating_sub(1), disk.block_size().get()))
}

pub(crate) fn read_capacity_10(command: &Command<'_>) -> PlanResult {
    let (last, size) = capacity(command, 8)?;
    Ok(Plan::data([u32::try_from(last).unwrap_or(u32::MAX).to_be_bytes(), size.to_be_bytes()].concat()))
}

pub(crate) fn read_capacity_16(command: &Command<'_>) -> PlanResult {
    let (last, size) = capacity(command, 14)?;
    Ok(Plan::data([&last.to_be_bytes()[..], &size.to_be_bytes(), &[0; 20]].concat()))
}

pub(crate) fn sync(disk: &Disk) -> Outcome {
    disk.sync().map_err(|error| Sense::WRITE_ERROR.or_refusal_sense(&error))?;
    Ok(Vec::new())
}

/// Syncs the whole medium, and waits for the sync even if IMMED is set.
pub(crate) fn synchronize_cache(command: &Command<'_>) -> PlanResult {
    let disk = command.disk()?;
    command.cdb.extent(&disk)?;
    Ok(Plan::deferred(move || sync(&disk)))
}

pub(crate) fn pre_fetch(command: &Command<'_>) -> PlanResult {
    let disk = command.disk()?;
    let bytes = command.cdb.extent(&disk)?;
    let Some(pages) = disk.pages(bytes.start..bytes.end.min(bytes.start + MAX_PRE_FETCH)) else {
        return Ok(Plan::GOOD);
    };
    Ok(Plan::deferred(move || {
        disk.load(&pages).map_err(|error| Sense::UNRECOVERED_READ_ERROR.or_refusal_sense(&error))?;
        Ok(Vec::new())
    }))
}
