//! The route that changes the simulated fault of one block.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rmm_device::{Device, Error};
use rmm_faults::Change;
use rmm_media::{BlockFault, BlockId, FaultKind};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::failure::JsonBody;
use crate::faults::ActiveFaults;
use crate::media::RawOffsets;
use crate::{ApiError, ApiResult, PanelState};

/// Give either `id` or `file`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct BlockFaultChange {
    /// A physical block.
    id: Option<BlockId>,
    /// The name of a file. The block is the one that has the middle of that file.
    file: Option<String>,
    /// Without one, the block's fault is taken away.
    fault: Option<FaultKind>,
}

pub(crate) async fn change(
    State(panel): PanelState,
    JsonBody(request): JsonBody<BlockFaultChange>,
) -> ApiResult<Json<ActiveFaults>> {
    let worker_panel = panel.clone();
    let work = move |device: Arc<Device>| {
        let id = match (request.id, &request.file) {
            (Some(id), None) => id,
            (None, Some(name)) => block_in_middle_of(name, &device)?,
            _ => return Err(ApiError::bad_request("give either `id` or `file`")),
        };
        let _one_at_a_time = worker_panel.block_fault_lock.lock();
        let mut blocks = worker_panel.injector.faults().blocks;
        blocks.retain(|block| block.id != id);
        blocks.extend(request.fault.map(|fault| BlockFault { id, fault, clears_after: None }));
        Ok(worker_panel.injector.apply(Change { blocks: Some(blocks), ..Change::default() })?)
    };
    panel.on_device(work).await?;
    Ok(Json(ActiveFaults::of(&panel)))
}

fn block_in_middle_of(name: &str, device: &Device) -> ApiResult<BlockId> {
    let volume = device.media.volume()?;
    let bytes = &volume.as_ref().and_then(|it| it.catalog.find(name)).ok_or(Error::NoSuchFile)?.bytes;
    if bytes.is_empty() {
        return Err(ApiError::bad_request("that file is empty, so it has no block"));
    }
    let middle = RawOffsets::of(&device.media).offset(bytes.start.midpoint(bytes.end));
    Ok(BlockId(middle / device.media.geometry().block_size()))
}
