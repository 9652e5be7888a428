//! Physical blocks, for `.BBLIST`, `.BBREAD` and `.PBWRITE`.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rmm_media::{BlockId, Geometry, Storage, salvage};
use rmm_sanitize::EraseStatus;

use crate::{Epoch, Error, Media, Refusal, State};

const MAX_STUCK_BYTES: usize = 8;

/// The location of a physical block that has passed the access check.
struct AccessibleBlock {
    /// The block's byte range in `raw`.
    bytes: Range<u64>,
    /// The whole medium, with its bad blocks.
    raw: Arc<dyn Storage>,
    /// The media's epoch at the time of the check.
    epoch: Epoch,
}

impl Media {
    pub fn geometry(&self) -> Geometry {
        self.options.geometry
    }

    /// The number of physical blocks, including those that are mapped out.
    pub fn physical_blocks(&self) -> u64 {
        self.geometry().blocks(self.raw_size)
    }

    /// The failed-erase table, while the module shows the result of a sanitize. Never waits.
    pub fn failed_blocks(&self) -> Result<Vec<BlockId>, Refusal> {
        let has_result = matches!(self.state(), State::SanitizeFailed { .. } | State::SanitizePassed);
        if !has_result {
            return Err(Refusal::NotSanitized);
        }
        Ok(self.history().table.with_standing(EraseStatus::Failed).collect())
    }

    /// Returns the byte range of `block`, if a host may access the block now: any block in use while the media is open,
    /// and only failed ones while a sanitize waits for their review. Never waits.
    #[doc(hidden)]
    pub fn accessible_range(&self, block: BlockId, to_write: bool) -> Result<Range<u64>, Error> {
        self.check_access(block, to_write).map(|accessible| accessible.bytes)
    }

    fn check_access(&self, block: BlockId, to_write: bool) -> Result<AccessibleBlock, Error> {
        let bytes = self.geometry().span(block, self.raw_size);
        let current = self.current.lock();
        let owner = &current.owner;
        let table = &current.history.table;
        // Hosts may not access the label's blocks, so these are treated as secured blocks.
        let standing = match table.standing(block) {
            None if table.label_blocks().contains(&block) => Some(EraseStatus::Secured),
            standing => standing,
        };
        match (owner.state(), standing) {
            _ if !owner.is_present() => return Err(Refusal::NoMedia.into()),
            _ if bytes.is_empty() => return Err(Error::NoSuchBlock),
            (State::SanitizeFailed { .. }, Some(EraseStatus::Failed)) if to_write => owner.may_review()?,
            (State::SanitizeFailed { .. }, Some(EraseStatus::Failed)) => {}
            (_, None) if to_write => owner.may_write()?,
            (_, None) => owner.may_read()?,
            (_, Some(_)) => {
                owner.may_read()?;
                return Err(Error::NoSuchBlock);
            }
        }
        Ok(AccessibleBlock { bytes, raw: current.layers.raw.clone(), epoch: owner.epoch() })
    }

    fn recheck_access(&self, block: BlockId, to_write: bool, epoch: Epoch) -> Result<(), Error> {
        if self.check_access(block, to_write)?.epoch == epoch { Ok(()) } else { Err(Refusal::Changed.into()) }
    }

    /// Reads a physical block. Sectors that cannot be read are given as [`rmm_media::UNREADABLE`], and it is an error
    /// if no sector can be read.
    pub fn read_block(&self, block: BlockId) -> Result<Vec<u8>, Error> {
        let AccessibleBlock { bytes, raw, epoch } = self.check_access(block, false)?;
        let (data, unreadable) = rmm_media::try_salvage(&*raw, bytes)?;
        self.recheck_access(block, false, epoch)?;
        if unreadable > 0 {
            let failure = io::Error::other(format!("{unreadable} bytes of block {block} cannot be read"));
            self.journal().warn(&failure);
            let noted = self.parts.failures.note_result(Err::<(), _>(failure));
            if unreadable >= data.len() {
                noted?;
            }
        }
        if self.history().table.standing(block) == Some(EraseStatus::Failed) {
            let _sanitize_lock = self.sanitize_lock.lock();
            self.recheck_access(block, false, epoch)?;
            self.note_shown(block, &data)?;
        }
        Ok(data)
    }

    /// Writes a physical block. A short last block gets only as much of `data` as fits.
    pub fn write_block(&self, block: BlockId, data: &[u8]) -> Result<(), Error> {
        let AccessibleBlock { bytes, raw, epoch } = self.check_access(block, true)?;
        let data = &data[..data.len().min((bytes.end - bytes.start) as usize)];
        let write = || {
            let bad_blocks_before = self.history().table.mapped_out().partition_point(|&bad| bad < block);
            let skipped_bytes = bad_blocks_before as u64 * self.geometry().block_size();
            let bytes_for_hosts = bytes.start - skipped_bytes..bytes.end - skipped_bytes;
            let _claim = self.claims.write(bytes_for_hosts.clone());
            let failures_before = self.flusher.failure_count();
            self.note_write();
            let result = raw.write_at(data, bytes.start);
            self.directory.invalidate();
            self.forget_reads(bytes_for_hosts);
            self.parts.failures.note_result(result)?;
            Ok(self.flusher.sync_since(failures_before)?)
        };
        let _sanitize_lock = self.sanitize_lock.lock();
        self.with_shared_gate(|| self.recheck_access(block, true, epoch), write)?;
        if self.history().table.standing(block) != Some(EraseStatus::Failed) {
            return Ok(());
        }
        // Data that the operator has written need no review. Old data that the block has kept instead still do.
        let (found, _) = salvage(&*raw, bytes);
        let wrong_bytes = found.iter().zip(data).filter(|(found, written)| found != written).count();
        let holds_written_data = data.len() == found.len() && wrong_bytes <= MAX_STUCK_BYTES;
        if holds_written_data { self.note_shown(block, &found) } else { Ok(()) }
    }
}
