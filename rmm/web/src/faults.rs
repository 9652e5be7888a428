//! The routes that show and change simulated faults.

use axum::Json;
use axum::extract::State;
use rmm_faults::{BehaviorFaults, Change, Faults, Script, Step, StreamFaults};
use rmm_net::off_thread;
use serde::Serialize;

use crate::failure::JsonBody;
use crate::{ApiError, ApiResult, PanelState};

#[derive(Serialize)]
pub(crate) struct ActiveFaults {
    #[serde(flatten)]
    module: Faults,
    #[serde(flatten)]
    behavior: BehaviorFaults,
    /// The stream's faults, which only a recorder has.
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<StreamFaults>,
}

pub(crate) async fn show(State(panel): PanelState) -> Json<ActiveFaults> {
    let stream = panel.device().recorder_control().map(|_| panel.injector.stream_faults());
    Json(ActiveFaults { module: panel.injector.faults(), behavior: panel.injector.behavior_faults(), stream })
}

pub(crate) async fn change(state: PanelState, JsonBody(step): JsonBody<Step>) -> ApiResult<Json<ActiveFaults>> {
    if step.change.at.is_some() {
        return Err(ApiError::bad_request("`at` is for the steps of POST /api/scenario"));
    }
    let injector = state.injector.clone();
    off_thread(move || injector.apply_step(step)).await??;
    Ok(show(state).await)
}

pub(crate) async fn clear(state: PanelState) -> ApiResult<Json<ActiveFaults>> {
    state.injector.stop_scenario();
    change(state, JsonBody(Change { clear: Some(true), ..Change::default() }.into())).await
}

pub(crate) async fn play(state: PanelState, JsonBody(script): JsonBody<Script>) -> ApiResult<Json<ActiveFaults>> {
    let injector = state.injector.clone();
    off_thread(move || injector.play_script(script)).await??;
    Ok(show(state).await)
}
