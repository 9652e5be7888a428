//! The recorder profile: what it is doing, and its switches and lamps.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rmm_device::Device;
use rmm_recorder::{Change, Recorder};
use serde_json::json;

use crate::failure::Body;
use crate::{Answer, Failure, Shared};

fn recorder(device: &Device) -> Answer<Arc<Recorder>> {
    Recorder::of(device).ok_or(Failure::not_found("route in this profile; serve with --profile recorder"))
}

pub(crate) async fn show(State(panel): Shared) -> Answer {
    let work = |device: Arc<Device>| {
        let it = recorder(&device)?;
        Ok(Json(json!({
            "recording": it.take(),
            "playing": it.show(),
            "destinations": it.outlets(),
            "tcp_port": it.tcp_port(),
            "stream": it.reception(),
        })))
    };
    panel.on_device(work).await
}

pub(crate) async fn discretes(State(panel): Shared) -> Answer {
    let work = |device: Arc<Device>| {
        recorder(&device).map(|it| Json(json!({ "switches": it.switches(), "lamps": it.lamps() })))
    };
    panel.on_device(work).await
}

pub(crate) async fn switch(panel: Shared, Body(change): Body<Change>) -> Answer {
    panel.on_device(move |device| Ok(recorder(&device)?.set_switches(change)?)).await?;
    discretes(panel).await
}
