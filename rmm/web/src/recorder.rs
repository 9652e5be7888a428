//! The routes for the recorder profile: its activity, switches and lamps.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rmm_device::recorder::{Action, Activity, Discretes, Order, RecorderControl, SwitchChange};
use rmm_device::{Device, Error, Refusal};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::failure::JsonBody;
use crate::operator::MEDIA_CHANGED;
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

/// A switch that is left out stays as it is.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct SwitchPositions(SwitchChange);

pub(crate) async fn switch(
    panel: PanelState,
    JsonBody(SwitchPositions(change)): JsonBody<SwitchPositions>,
) -> ApiResult<Json<Discretes>> {
    panel.on_device(move |device| Ok(recorder(&device)?.execute(Order::Switch(change))?)).await?;
    discretes(panel).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Press {
    switch: ClearingSwitch,
    /// The status's `media.ticket`. The request is refused if the media has changed since.
    ticket: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum ClearingSwitch {
    Erase,
    Declassify,
}

pub(crate) async fn press(panel: PanelState, JsonBody(press): JsonBody<Press>) -> ApiResult<Json<Discretes>> {
    let action = match press.switch {
        ClearingSwitch::Erase => Action::Erase,
        ClearingSwitch::Declassify => Action::Declassify,
    };
    let work = move |device: Arc<Device>| {
        let recorder = recorder(&device)?;
        if !recorder.discretes().switches.enable {
            return Err(ApiError::conflict("that switch acts only while ENABLE is on"));
        }
        recorder.press(action, &press.ticket).map_err(|error| match error {
            Error::Refused(Refusal::Changed) => ApiError::conflict(MEDIA_CHANGED),
            error => error.into(),
        })
    };
    panel.on_device(work).await?;
    discretes(panel).await
}
