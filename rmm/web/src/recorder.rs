//! The routes for the recorder profile: its activity, switches and lamps.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rmm_device::Device;
use rmm_device::recorder::{Activity, Discretes, Order, RecorderControl, SwitchChange};

use crate::failure::Body;
use crate::{Answer, Failure, Shared};

fn recorder(device: &Device) -> Answer<Arc<dyn RecorderControl>> {
    device.recorder_control().ok_or(Failure::not_found("route in this profile; serve with --profile recorder"))
}

pub(crate) async fn show(State(panel): Shared) -> Answer<Json<Activity>> {
    panel.on_device(|device| Ok(Json(recorder(&device)?.activity()))).await
}

pub(crate) async fn discretes(State(panel): Shared) -> Answer<Json<Discretes>> {
    panel.on_device(|device| Ok(Json(recorder(&device)?.discretes()))).await
}

pub(crate) async fn switch(panel: Shared, Body(change): Body<SwitchChange>) -> Answer<Json<Discretes>> {
    panel.on_device(move |device| Ok(recorder(&device)?.execute(Order::Switch(change))?)).await?;
    discretes(panel).await
}
