//! The routes for the media's usage map and the bad-block tables.

use std::ops::Range;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rmm_device::{Device, Media};
use rmm_media::{BlockFault, chunks};
use rmm_sanitize::{EraseStatus, ReportedBlock};
use rmm_volume::Volume;
use schemars::JsonSchema;
use serde::Serialize;

use crate::{ApiResult, PanelState};

const MAX_CELLS: u64 = 512;

#[derive(JsonSchema, Serialize)]
#[schemars(rename = "Media")]
pub(crate) struct UsageMap {
    physical_blocks: u64,
    physical_block_size: u64,
    files: Option<usize>,
    pub free_bytes: Option<u64>,
    /// Bytes of the raw medium per cell.
    cell_size: u64,
    pub cells: Vec<Cell>,
}

/// One cell of the usage map. The cells divide the raw medium into equal parts.
#[derive(Clone, Default, JsonSchema, Serialize)]
pub(crate) struct Cell {
    /// How many of the cell's bytes belong to files.
    used: u64,
    /// The last file in the cell, counted from 1.
    pub file: Option<usize>,
    /// Mapped-out blocks.
    pub bad: u32,
    /// Blocks of the failed-erase table.
    pub failed: u32,
    /// Blocks with a simulated fault.
    pub faulty: u32,
}

/// Turns offsets on the disk that hosts see into offsets on the raw medium.
pub(crate) struct RawOffsets {
    block_size: u64,
    partition_start: u64,
    /// The offset of each mapped-out block among the good ones.
    gaps: Vec<u64>,
}

impl RawOffsets {
    /// This may wait for the disk.
    pub fn of(media: &Media) -> Self {
        let block_size = media.geometry().block_size();
        let mapped_out = media.history().table.mapped_out();
        let gaps = mapped_out.iter().zip(0..).map(|(id, earlier)| (id.0 - earlier).saturating_mul(block_size));
        Self { block_size, partition_start: media.partition_start(), gaps: gaps.collect() }
    }

    pub fn offset(&self, offset: u64) -> u64 {
        let offset = offset + self.partition_start;
        offset + self.gaps.partition_point(|&gap| gap <= offset) as u64 * self.block_size
    }

    pub fn range(&self, bytes: &Range<u64>) -> Range<u64> {
        self.offset(bytes.start)..self.offset(bytes.end)
    }
}

pub(crate) async fn map(State(panel): PanelState) -> ApiResult<Json<UsageMap>> {
    let faulty = panel.injector.faults().blocks;
    let work = move |device: Arc<Device>| {
        let volume = device.media.volume().ok().flatten();
        Ok(Json(UsageMap::of(&device.media, volume.as_deref(), &RawOffsets::of(&device.media), &faulty)))
    };
    panel.on_device(work).await
}

impl UsageMap {
    pub fn of(media: &Media, volume: Option<&Volume>, raw_offsets: &RawOffsets, faulty: &[BlockFault]) -> Self {
        let block_size = media.geometry().block_size();
        let size = media.physical_blocks() * block_size;
        let cell_size = size.div_ceil(MAX_CELLS);
        let mut cells = vec![Cell::default(); size.div_ceil(cell_size) as usize];
        let last_cell = cells.len() - 1;
        let cell_at = |offset: u64| ((offset / cell_size) as usize).min(last_cell);
        for (id, entry) in media.history().table.iter() {
            let cell = &mut cells[cell_at(id.0.saturating_mul(block_size))];
            if entry.standing == EraseStatus::Failed {
                cell.failed += 1;
            } else {
                cell.bad += 1;
            }
        }
        for fault in faulty {
            cells[cell_at(fault.id.0 * block_size)].faulty += 1;
        }
        let files = volume.map(|volume| volume.catalog.files());
        for (file, number) in files.unwrap_or_default().iter().zip(1..) {
            let Range { start, end } = raw_offsets.range(&file.bytes);
            for part in chunks(start - start % cell_size..end, cell_size) {
                let cell = &mut cells[cell_at(part.start)];
                cell.used = (cell.used + part.end - part.start.max(start)).min(cell_size);
                cell.file = Some(number);
            }
        }
        Self {
            physical_blocks: media.physical_blocks(),
            physical_block_size: block_size,
            files: files.map(<[_]>::len),
            free_bytes: volume.map(|volume| volume.free_blocks * media.block_size().bytes()),
            cell_size,
            cells,
        }
    }
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct BadBlocks {
    bad_block_table: Vec<ReportedBlock>,
    failed_erase_table: Vec<ReportedBlock>,
}

pub(crate) async fn bad_blocks(State(panel): PanelState) -> ApiResult<Json<BadBlocks>> {
    let work = |device: Arc<Device>| {
        let history = device.media.history();
        let table = |standing| ReportedBlock::list_of(&history.table, history.geometry, standing);
        Ok(Json(BadBlocks { bad_block_table: table(None), failed_erase_table: table(Some(EraseStatus::Failed)) }))
    };
    panel.on_device(work).await
}
