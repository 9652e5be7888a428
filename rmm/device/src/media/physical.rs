//! Physical blocks, for `.BBLIST`, `.BBREAD` and `.PBWRITE`.

use std::ops::Range;
use std::sync::Arc;

use rmm_media::{BlockId, Geometry, Storage};
use rmm_sanitize::Standing;

use crate::{Epoch, Error, Media, Refusal, State};

/// A block that a host may reach.
struct Reached {
    bytes: Range<u64>,
    raw: Arc<dyn Storage>,
    epoch: Epoch,
}

impl Media {
    pub fn geometry(&self) -> Geometry {
        self.options.geometry
    }

    /// Mapped-out blocks included.
    pub fn physical_blocks(&self) -> u64 {
        self.geometry().blocks(self.raw_size)
    }

    /// The failed-erase table, while the result of a sanitize stands. Never waits.
    pub fn failed_blocks(&self) -> Result<Vec<BlockId>, Refusal> {
        let has_result = matches!(self.state(), State::SanitizeFailed { .. } | State::SanitizePassed);
        let record = self.sanitize_record().filter(|_| has_result).ok_or(Refusal::NotSanitized)?;
        Ok(record.failed().collect())
    }

    /// Where `block` is, if a host may reach it now: any block in use while the media is open, and
    /// only failed ones while a sanitize waits for their review. Never waits.
    pub fn reach_block(&self, block: BlockId, to_write: bool) -> Result<Range<u64>, Error> {
        self.reach(block, to_write).map(|reached| reached.bytes)
    }

    fn reach(&self, block: BlockId, to_write: bool) -> Result<Reached, Error> {
        let (bytes, current) = (self.geometry().span(block, self.raw_size), self.current.lock());
        let (owner, standing) = (&current.owner, current.record.as_ref().and_then(|it| it.table.standing(block)));
        match (owner.state(), standing) {
            _ if !owner.is_present() => return Err(Refusal::NoMedia.into()),
            _ if bytes.is_empty() => return Err(Error::NoSuchBlock),
            (State::SanitizeFailed { .. }, Some(Standing::Failed)) if to_write => owner.may_review()?,
            (State::SanitizeFailed { .. }, Some(Standing::Failed)) => {}
            (_, None) if to_write => owner.may_write()?,
            (_, None) => owner.may_read()?,
            (_, Some(_)) => return Err(owner.may_read().map_or_else(Error::from, |()| Error::NoSuchBlock)),
        }
        Ok(Reached { bytes, raw: current.layers.raw.clone(), epoch: owner.epoch() })
    }

    fn reach_again(&self, block: BlockId, to_write: bool, epoch: Epoch) -> Result<(), Error> {
        if self.reach(block, to_write)?.epoch == epoch { Ok(()) } else { Err(Refusal::Changed.into()) }
    }

    pub fn read_block(&self, block: BlockId) -> Result<Vec<u8>, Error> {
        let Reached { bytes, raw, epoch } = self.reach(block, false)?;
        let mut data = vec![0; (bytes.end - bytes.start) as usize];
        self.neighbours.failures.watch(raw.read_direct(&mut data, bytes.start))?;
        self.reach_again(block, false, epoch).map(|()| data)
    }

    /// Of `data` for a short last block, only what fits is written.
    pub fn write_block(&self, block: BlockId, data: &[u8]) -> Result<(), Error> {
        let Reached { bytes, raw, epoch } = self.reach(block, true)?;
        let data = &data[..data.len().min((bytes.end - bytes.start) as usize)];
        let write = || {
            let earlier_bad =
                self.sanitize_record().map_or(0, |record| record.table.ids().filter(|&bad| bad < block).count());
            let skipped = earlier_bad as u64 * self.geometry().block_size();
            let _claim = self.claims.write(bytes.start - skipped..bytes.end - skipped);
            let mark = self.flusher.mark();
            self.note_write();
            let result = raw.write_at(data, bytes.start);
            self.directory.forget();
            self.neighbours.failures.watch(result)?;
            Ok(self.flusher.sync_since(mark)?)
        };
        let _deciding = self.deciding.lock();
        self.through_gate(|| self.reach_again(block, true, epoch), write)
    }
}
