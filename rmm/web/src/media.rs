//! The routes for the media's usage map and the bad-block tables.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rmm_device::Device;
use rmm_media::{BlockId, chunks};
use rmm_sanitize::{EraseStatus, ReportedBlock};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{ApiResult, PanelState};

const MAX_CELLS: u64 = 512;

/// One cell of the usage map. The cells divide the raw medium into equal parts.
#[derive(Clone, Default, Serialize)]
struct Cell {
    /// How many of the cell's bytes belong to files.
    used: u64,
    /// The directory number of the last file in the cell.
    file: Option<usize>,
    bad: u32,
    failed: u32,
    /// Blocks with a simulated fault.
    faulty: u32,
}

pub(crate) async fn map(State(panel): PanelState) -> ApiResult {
    let faulty = panel.injector.faults().blocks;
    panel.on_device(move |device| Ok(Json(usage_map(&device, faulty.iter().map(|fault| fault.id))))).await
}

fn usage_map(device: &Arc<Device>, faulty: impl Iterator<Item = BlockId>) -> Value {
    let block_size = device.media.geometry().block_size();
    let history = device.media.history();
    let volume = device.media.volume().ok().flatten();
    let size = device.media.physical_blocks() * block_size;
    let table = &history.table;
    let cell_size = size.div_ceil(MAX_CELLS);
    let mut cells = vec![Cell::default(); size.div_ceil(cell_size) as usize];
    let last_cell = cells.len() - 1;
    let cell_at = |offset: u64| ((offset / cell_size) as usize).min(last_cell);
    for (id, entry) in table.iter() {
        let cell = &mut cells[cell_at(id.0.saturating_mul(block_size))];
        if entry.standing == EraseStatus::Failed {
            cell.failed += 1;
        } else {
            cell.bad += 1;
        }
    }
    // The offset of each mapped-out block in the address space that hosts see.
    let gaps: Vec<_> =
        table.mapped_out().iter().zip(0..).map(|(id, earlier)| (id.0 - earlier).saturating_mul(block_size)).collect();
    for id in faulty {
        cells[cell_at(id.0 * block_size)].faulty += 1;
    }
    let files = volume.as_ref().map(|volume| volume.catalog.files());
    for (file, number) in files.unwrap_or_default().iter().zip(1..) {
        let to_raw_offset = |offset: u64| offset + gaps.partition_point(|&gap| gap <= offset) as u64 * block_size;
        let start = to_raw_offset(file.bytes.start);
        let end = to_raw_offset(file.bytes.end);
        for part in chunks(start - start % cell_size..end, cell_size) {
            let cell = &mut cells[cell_at(part.start)];
            cell.used = (cell.used + part.end - part.start.max(start)).min(cell_size);
            cell.file = Some(number);
        }
    }
    json!({
        "physical_blocks": device.media.physical_blocks(),
        "physical_block_size": block_size,
        "files": files.map(<[_]>::len),
        "free_bytes": volume.as_ref().map(|volume| volume.free_blocks * device.media.block_size().bytes()),
        "cell_size": cell_size,
        "cells": cells,
    })
}

pub(crate) async fn bad_blocks(State(panel): PanelState) -> ApiResult {
    let work = |device: Arc<Device>| {
        let history = device.media.history();
        let table = |standing| ReportedBlock::list_of(&history.table, history.geometry, standing);
        Ok(Json(json!({ "bad_block_table": table(None), "failed_erase_table": table(Some(EraseStatus::Failed)) })))
    };
    panel.on_device(work).await
}
