//! The routes that show and change simulated faults.

use axum::Json;
use axum::extract::State;
use rmm_faults::{BehaviorFaults, Change, Faults, Script, Step, StreamFaults};
use rmm_net::off_thread;
use schemars::JsonSchema;
use serde::Serialize;

use crate::failure::JsonBody;
use crate::{ApiError, ApiResult, Panel, PanelState};

#[derive(JsonSchema, Serialize)]
#[schemars(rename = "Faults")]
pub(crate) struct ActiveFaults {
    #[serde(flatten)]
    pub module: Faults,
    #[serde(flatten)]
    behavior: BehaviorFaults,
    /// The stream's faults, which only a recorder has.
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<StreamFaults>,
}

impl ActiveFaults {
    /// Never waits.
    pub fn of(panel: &Panel) -> Self {
        let stream = panel.device().recorder_control().map(|_| panel.injector.stream_faults());
        Self { module: panel.injector.faults(), behavior: panel.injector.behavior_faults(), stream }
    }

    pub fn is_any_in_force(&self) -> bool {
        let none = Self {
            module: Faults { seed: self.module.seed, ..Faults::default() },
            behavior: BehaviorFaults::default(),
            stream: self.stream.as_ref().map(|_| StreamFaults::default()),
        };
        !self.module.blocks.is_empty() || serde_json::to_string(self).ok() != serde_json::to_string(&none).ok()
    }
}

pub(crate) async fn show(State(panel): PanelState) -> Json<ActiveFaults> {
    Json(ActiveFaults::of(&panel))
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
