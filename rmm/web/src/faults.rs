//! Switching faults.

use axum::Json;
use axum::extract::State;
use rmm_faults::{Change, Faults, Scenario};
use rmm_net::off_thread;

use crate::failure::Body;
use crate::{Answer, Failure, Shared};

pub(crate) async fn show(State(panel): Shared) -> Json<Faults> {
    Json(panel.injector.faults())
}

pub(crate) async fn change(state: Shared, Body(change): Body<Change>) -> Answer<Json<Faults>> {
    if change.at.is_some() {
        return Err(Failure::bad_request("`at` is for the steps of POST /api/scenario"));
    }
    let injector = state.injector.clone();
    off_thread(move || injector.apply(change)).await??;
    Ok(show(state).await)
}

pub(crate) async fn clear(state: Shared) -> Answer<Json<Faults>> {
    state.injector.stop_scenario();
    change(state, Body(Change { clear: Some(true), ..Change::default() })).await
}

pub(crate) async fn play(state: Shared, Body(scenario): Body<Scenario>) -> Answer<Json<Faults>> {
    let injector = state.injector.clone();
    off_thread(move || injector.play(scenario)).await??;
    Ok(show(state).await)
}
