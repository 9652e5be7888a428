//! The routes with which an operator reads a run's failed blocks, and accepts them by name.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use rmm_device::{Acceptance, Device, Error};
use rmm_media::BlockId;
use rmm_sanitize::{Contents, Remark};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failure::JsonBody;
use crate::operator::check_ticket;
use crate::transport::Addresses;
use crate::{ApiError, ApiResult, PanelState};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Accept")]
pub(crate) struct AcceptRequest {
    /// The status's `media.ticket`. The request is refused if the media has changed since.
    ticket: String,
    operator: Remark,
    #[schemars(length(min = 1))]
    blocks: Vec<ReviewedBlock>,
}

#[derive(JsonSchema, Serialize)]
#[schemars(rename = "Accepted")]
pub(crate) struct AcceptReply {
    /// Whether no failed block is left. The status shows how the run ends.
    run_goes_on: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ReviewedBlock {
    id: BlockId,
    /// The digest of the bytes that the operator has read. It is left out for a block that cannot be read.
    sha256: Option<String>,
}

pub(crate) async fn read_block(State(panel): PanelState, Path(name): Path<String>) -> ApiResult<Response> {
    let id = name.parse().map(BlockId).map_err(|_| ApiError::not_found("failed block"))?;
    let work = move |device: Arc<Device>| {
        if !device.media.failed_blocks().map_err(Error::from)?.contains(&id) {
            return Err(ApiError::not_found("failed block"));
        }
        let bytes = device.media.read_block(id)?;
        // A page that is served without TLS cannot compute a digest.
        let digest = [("x-content-sha256", Contents::of(&bytes).sha256)];
        Ok(([(header::CONTENT_TYPE, "application/octet-stream")], digest, bytes).into_response())
    };
    panel.on_device(work).await
}

pub(crate) async fn accept(
    State(panel): PanelState,
    Extension(addresses): Extension<Addresses>,
    JsonBody(request): JsonBody<AcceptRequest>,
) -> ApiResult<Json<AcceptReply>> {
    if request.blocks.is_empty() {
        return Err(ApiError::bad_request("name at least one block"));
    }
    let work = move |device: Arc<Device>| {
        check_ticket(&device, &request.ticket)?;
        let acceptance = Acceptance {
            name: Some(request.operator.0),
            host: device.journal().operator("http", addresses.peer),
            blocks: request.blocks.into_iter().map(|block| (block.id, block.sha256)).collect(),
        };
        let job = device.media.accept_blocks(&acceptance).map_err(acceptance_error)?;
        Ok(Json(AcceptReply { run_goes_on: job.is_some() }))
    };
    panel.on_device(work).await
}

fn acceptance_error(error: Error) -> ApiError {
    match error {
        Error::NoSuchBlock => ApiError::conflict("a block is not in the failed-erase table, or is named twice"),
        Error::OtherMedium => ApiError::conflict(error),
        Error::Io(cause) if cause.kind() == std::io::ErrorKind::InvalidInput => ApiError::conflict(cause),
        error => error.into(),
    }
}
