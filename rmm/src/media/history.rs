//! What a state folder knows of its medium, and how the medium must therefore be read.

use std::path::Path;
use std::sync::Arc;

use anyhow::ensure;
use rmm_device::StateFolder;
use rmm_media::{BlockSize, Geometry, Storage};
use rmm_sanitize::{Record, Verdict};

/// The bad-block table and the latest sanitize, if there has been one.
#[derive(Default)]
pub struct History(Option<Record>);

impl History {
    /// For the medium `name`, which has this `size` and `serial`. Fails if `state` is bound to another.
    pub fn read(state: &Path, name: &str, size: u64, serial: Option<&String>) -> anyhow::Result<Self> {
        // A rehearsal on an overlay says nothing of any medium.
        let history = Self(StateFolder::read_record(state)?.filter(|record| !record.run.medium.is_overlay()));
        if let Some(saved) = history.binding().map(|record| &record.run.medium) {
            ensure!(
                saved.size == size && serial.zip(saved.serial.as_ref()).is_none_or(|(ours, saved)| ours == saved),
                "the state folder {} has the bad blocks or the unfinished sanitize of a medium with another size or serial number than {name}; name another folder, or move that one away",
                state.display()
            );
        }
        Ok(history)
    }

    pub fn record(&self) -> Option<&Record> {
        self.0.as_ref()
    }

    /// The record of a sanitize that has not passed.
    pub fn unfinished(&self) -> Option<&Record> {
        self.record().filter(|record| record.verdict() != Verdict::Pass)
    }

    /// The record, if it still decides how the medium is read.
    pub fn binding(&self) -> Option<&Record> {
        self.record().filter(|record| !record.table.is_empty()).or(self.unfinished())
    }

    /// `raw` without its bad blocks.
    pub fn mapped(&self, raw: Arc<dyn Storage>) -> Arc<dyn Storage> {
        self.binding().map_or(raw.clone(), |record| record.mapped(raw))
    }

    pub fn block_size(&self, raw: Arc<dyn Storage>, sector_size: BlockSize) -> BlockSize {
        match self.unfinished() {
            Some(record) => record.run.block_size,
            None => rmm_volume::find_block_size(&*self.mapped(raw), sector_size).unwrap_or(sector_size),
        }
    }

    /// Identifiers in a bad-block table mean nothing under another geometry.
    pub fn geometry(&self, configured: Option<Geometry>) -> anyhow::Result<Geometry> {
        let saved = self.binding().map(|record| record.geometry);
        ensure!(
            saved.zip(configured).is_none_or(|(saved, configured)| saved == configured),
            "the [physical] settings differ from those that the state folder's bad-block table was made with; remove them"
        );
        Ok(saved.or(configured).unwrap_or_default())
    }
}
