//! The routes for the recorder profile: its activity, switches and lamps.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rmm_device::Device;
use rmm_device::recorder::{Activity, Discretes, Order, RecorderControl, SwitchChange};

use crate::failure::JsonBody;
use crate::{ApiError, ApiResult, PanelState};

fn recorder(device: &Device) -> ApiResult<Arc<dyn RecorderControl>> {
    device.recorder_control().ok_or(ApiError::not_found("route in this profile; serve with --profile recorder"))
}

pub(crate) async fn show(State(panel): PanelState) -> ApiResult<Json<Activity>> {
    panel.on_device(|device| Ok(Json(recorder(&device)?.activity()))).await
}

pub(crate) async fn discretes(State(panel): PanelState) -> ApiResult<Json<Discretes>> {
    panel.on_device(|device| Ok(Json(recorder(&device)?.discretes()))).await
}

pub(crate) async fn switch(panel: PanelState, JsonBody(change): JsonBody<SwitchChange>) -> ApiResult<Json<Discretes>> {
    panel.on_device(move |device| Ok(recorder(&device)?.execute(Order::Switch(change))?)).await?;
    discretes(panel).await
}
