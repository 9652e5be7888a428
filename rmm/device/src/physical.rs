//! Physical blocks, for `.BBLIST`, `.BBREAD` and `.PBWRITE`.

use std::ops::Range;

use rmm_media::{BlockId, Geometry};
use rmm_sanitize::Standing;

use crate::{Device, Error, Refusal, State};

impl Device {
    /// Never waits.
    pub fn geometry(&self) -> Geometry {
        self.cartridge.geometry
    }

    /// Mapped-out blocks included. Never waits.
    pub fn physical_blocks(&self) -> u64 {
        self.geometry().blocks(self.cartridge.storage.size())
    }

    /// The failed-erase table, while the result of a sanitize stands. Never waits.
    pub fn failed_blocks(&self) -> Result<Vec<BlockId>, Refusal> {
        let has_result = matches!(self.condition.lock().state, State::SanitizeFailed { .. } | State::SanitizePassed);
        let record = self.sanitize_record().filter(|_| has_result).ok_or(Refusal::NotSanitized)?;
        Ok(record.failed().collect())
    }

    /// Where `block` is, if a host may reach it now: any block in use while the media is open, and
    /// only failed ones while a sanitize waits for their review. Never waits.
    pub fn reach_block(&self, block: BlockId, to_write: bool) -> Result<Range<u64>, Error> {
        let bytes = self.geometry().span(block, self.cartridge.storage.size());
        let standing = self.sanitize_record().and_then(|record| record.table.standing(block));
        let condition = self.condition.lock();
        match (condition.state, standing) {
            _ if !condition.is_present() => return Err(Refusal::NoMedia.into()),
            _ if bytes.is_empty() => return Err(Error::NoSuchBlock),
            (State::SanitizeFailed { .. }, Some(Standing::Failed)) if to_write => condition.may_review()?,
            (State::SanitizeFailed { .. }, Some(Standing::Failed)) => {}
            (_, None) if to_write => condition.may_write()?,
            (_, None) => condition.may_read()?,
            (_, Some(_)) => return Err(condition.may_read().map_or_else(Error::from, |()| Error::NoSuchBlock)),
        }
        Ok(bytes)
    }

    pub fn read_block(&self, block: BlockId) -> Result<Vec<u8>, Error> {
        let bytes = self.reach_block(block, false)?;
        let mut data = vec![0; (bytes.end - bytes.start) as usize];
        self.failures.watch(self.cartridge.storage.read_direct(&mut data, bytes.start))?;
        self.reach_block(block, false).map(|_| data)
    }

    /// Of `data` for a short last block, only what fits is written.
    pub fn write_block(&self, block: BlockId, data: &[u8]) -> Result<(), Error> {
        // Asked first too, so that a refusal does not wait for a job's lock.
        self.reach_block(block, true)?;
        let _deciding = self.sanitizing.deciding.lock();
        self.reach_block(block, true)?;
        let _shared = self.writing.read();
        let bytes = self.reach_block(block, true)?;
        let earlier_bad =
            self.sanitize_record().map_or(0, |record| record.table.ids().filter(|&bad| bad < block).count());
        let skipped = earlier_bad as u64 * self.geometry().block_size();
        let _claim = self.claims.write(bytes.start - skipped..bytes.end - skipped);
        let data = &data[..data.len().min((bytes.end - bytes.start) as usize)];
        let mark = self.flusher.mark();
        self.note_write();
        let result = self.cartridge.storage.write_at(data, bytes.start);
        self.directory.forget();
        self.failures.watch(result)?;
        Ok(self.flusher.sync_since(mark)?)
    }
}
