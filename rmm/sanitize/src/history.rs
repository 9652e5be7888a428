//! Decides how a medium must be read, from its label and from its state folder.

use std::sync::Arc;

use rmm_media::{Backing, BlockSize, Geometry, Mapped, Storage, salvage};

use crate::label::{LabelSearch, RetryingReader};
use crate::{EraseStatus, Label, LabelError, MediumIdentity, Record, RunState, Table, Verdict};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HistoryError {
    #[error(transparent)]
    Label(#[from] LabelError),
    #[error("it cannot be identified: {0}")]
    Io(#[from] std::io::Error),
    #[error(
        "its state folder has the bad blocks or the unfinished sanitize of a medium with another size, serial number or contents; name another folder with --state, or move that one away"
    )]
    OtherMedium,
}

/// Where a medium's bad-block map was found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MapSource {
    /// No block is mapped out, and no sanitize is unfinished.
    #[default]
    Nothing,
    Label,
    /// The medium does not carry the map, which is therefore lost without the state folder.
    StateFolder,
}

/// A medium's bad-block map and sanitize status, as its label and its state folder record them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct History {
    pub source: MapSource,
    /// The geometry of the table's blocks. It means nothing if the source is [`MapSource::Nothing`].
    pub geometry: Geometry,
    pub table: Table,
    /// The block size of the volume, if a sanitize has begun and not passed. The medium is then closed to hosts.
    pub unfinished: Option<BlockSize>,
    /// The state folder's run, unless it is known to be another medium's, or to have been followed by a later run.
    pub dossier: Option<RunState>,
    /// The highest run number that the medium or the state folder knows of.
    pub runs: u32,
    pub label: Option<Label>,
    /// The offset of a label that cannot be read. A medium with such a label is closed.
    pub damaged_label: Option<u64>,
}

impl History {
    /// Reads the history of `backing`. Its identity is read only if there is a `saved` run to compare that with.
    pub fn read(backing: &dyn Backing, saved: Option<RunState>) -> Result<Self, HistoryError> {
        let medium = if saved.is_some() { MediumIdentity::of(backing)? } else { MediumIdentity::default() };
        Self::of(backing, &medium, saved)
    }

    /// Builds the history from the label on `raw` and from `saved`, which is the state folder's latest run.
    pub fn of(raw: &dyn Storage, medium: &MediumIdentity, saved: Option<RunState>) -> Result<Self, HistoryError> {
        let LabelSearch { label, runs, error } = Label::find(raw);
        let damaged = match error {
            Some(LabelError::Damaged(offset)) => Some(offset),
            Some(error) => return Err(error.into()),
            None => None,
        };
        let runs = runs.max(saved.as_ref().map_or(0, |it| it.record.run.number));
        let from_label = match &label {
            Some(label) => Self {
                source: MapSource::Label,
                geometry: label.geometry,
                table: label.table(),
                unfinished: (!label.is_finished).then_some(label.block_size),
                ..Self::default()
            },
            None => Self { unfinished: damaged.map(|_| BlockSize::MIN), damaged_label: damaged, ..Self::default() },
        };
        let from_label = Self { runs, label, ..from_label };
        let Some(saved) = saved else { return Ok(from_label) };
        let record = &saved.record;
        let has_passed = saved.verdict() == Verdict::Pass;
        let saved_medium = saved.medium();
        let is_same_medium = saved_medium.is_same_or_a_copy(medium);
        let label_is_of_saved_run = from_label.label.as_ref().map(|label| label.run_id == record.run.id());
        let saved_run_applies = match (has_passed, label_is_of_saved_run) {
            // If the saved run has the later number, it was cut off before it could label the medium.
            (false, Some(false)) => {
                is_same_medium && record.run.number > from_label.label.as_ref().map_or(0, |it| it.run)
            }
            (false, _) if is_same_medium => true,
            // The saved run is of another medium. The label keeps this one closed until a new run has passed.
            (false, Some(true)) => false,
            // This is the saved run's medium, and its size has changed.
            (false, None) if saved_medium.is_certainly_same(medium) => {
                return Ok(Self { unfinished: Some(record.run.block_size), ..from_label });
            }
            (false, None) => return Err(HistoryError::OtherMedium),
            (true, Some(is_same_run)) => is_same_run && is_same_medium && from_label.unfinished.is_none(),
            (true, None) if record.table.is_empty() => is_same_medium && damaged.is_none(),
            // Another station may have changed the map since, so the saved map cannot replace a missing label.
            (true, None) if !record.table.label_blocks().is_empty() => {
                let mut reader = RetryingReader::new(raw);
                let is_label_lost = is_same_medium
                    && reader.raw_directory_digest().is_none()
                    && reader.has_mapped_volume(&record.table, record.geometry);
                let damaged_label = damaged.or(is_label_lost.then_some(0));
                return Ok(Self {
                    damaged_label,
                    unfinished: damaged_label.map(|_| record.run.block_size),
                    ..from_label
                });
            }
            (true, None) if is_same_medium && format_1_map_matches(raw, record, medium) => true,
            // The state folder has the only copy of that map, so no other medium may have the folder.
            (true, None) => return Err(HistoryError::OtherMedium),
        };
        if !saved_run_applies {
            return Ok(from_label);
        }
        let source = match label_is_of_saved_run {
            Some(true) => MapSource::Label,
            _ if has_passed && record.table.is_empty() => MapSource::Nothing,
            _ => MapSource::StateFolder,
        };
        let geometry = record.geometry;
        let table = record.table.clone();
        let unfinished = (!has_passed).then_some(record.run.block_size);
        Ok(Self { source, geometry, table, unfinished, dossier: Some(saved), damaged_label: None, ..from_label })
    }

    /// The history of the medium that the run of `run_state` is sanitizing.
    pub fn after(run_state: RunState) -> Self {
        let Record { geometry, table, run } = &run_state.record;
        let has_passed = run_state.verdict() == Verdict::Pass;
        Self {
            source: if has_passed && table.is_empty() { MapSource::Nothing } else { MapSource::Label },
            geometry: *geometry,
            table: table.clone(),
            unfinished: (!has_passed).then_some(run.block_size),
            runs: run.number,
            dossier: Some(run_state),
            ..Self::default()
        }
    }

    /// The history of a medium that cannot be read correctly, and is therefore closed to hosts.
    pub fn closed(runs: u32) -> Self {
        Self { unfinished: Some(BlockSize::MIN), runs, ..Self::default() }
    }

    /// Returns `raw` as hosts see it: [`Self::mapped`], narrowed to the partition that holds the volume. Reads the
    /// medium.
    pub fn volume(&self, raw: Arc<dyn Storage>) -> Arc<dyn Storage> {
        if self.unfinished.is_some() { self.mapped(raw) } else { rmm_volume::in_partition(self.mapped(raw)) }
    }

    /// Returns `raw` without its mapped-out blocks.
    pub fn mapped(&self, raw: Arc<dyn Storage>) -> Arc<dyn Storage> {
        Mapped::over(raw, self.geometry, self.table.mapped_out())
    }

    /// The geometry that must be kept, because the table has blocks in it or a run can be resumed with it.
    pub fn needed_geometry(&self) -> Option<Geometry> {
        (!self.table.is_empty() || (self.unfinished.is_some() && self.dossier.is_some())).then_some(self.geometry)
    }
}

/// Whether a format 1 map, which has no label, belongs to this medium. Hosts have never written to the mapped-out
/// blocks, so those still show the sanitizer's last pattern or cannot be read.
fn format_1_map_matches(raw: &dyn Storage, record: &Record, medium: &MediumIdentity) -> bool {
    const SAMPLES: usize = 64;
    let run = &record.run;
    let is_image = run.medium.file_id.is_some();
    // A recreated image kept its map, and has zeros in the mapped-out blocks.
    let may_be_zeros =
        is_image || run.request.drive_erase || run.request.method.passes().iter().any(|it| it.pattern() == Some(0));
    let mut has_evidence = false;
    let page = record.geometry.page_size() as usize;
    for (id, entry) in record.table.iter().step_by(record.table.len().div_ceil(SAMPLES)) {
        let (bytes, unreadable) = salvage(raw, record.geometry.span(id, raw.size()));
        let has_dead_sectors = unreadable > 0;
        // A few wrong bytes are allowed, since stuck bits may be why the block is bad.
        let is_mostly = |byte: u8| bytes.chunks(page).all(|page| page.iter().filter(|&&it| it != byte).count() <= 8);
        let is_unchanged = has_dead_sectors || is_mostly(0xFF);
        if entry.standing == EraseStatus::Secured && !is_unchanged && !(may_be_zeros && is_mostly(0)) {
            return false;
        }
        has_evidence |= is_unchanged;
    }
    let name = |path: &str| std::path::Path::new(path).file_name().map(std::ffi::OsStr::to_owned);
    has_evidence
        || run.medium.has_same_file_id(&medium.description)
        || name(&run.medium.path) == name(&medium.description.path)
}
