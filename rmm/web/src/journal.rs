//! The routes for the hosts' activity: sessions, events, the transcript and the deviations.

use std::collections::BTreeMap;
use std::convert::Infallible;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::sse::{Event, KeepAlive};
use axum::response::{IntoResponse, Response, Sse};
use futures_util::{StreamExt, stream};
use rmm_journal::{Journal, Session, Traffic, Verdict};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failure::QueryParameters;
use crate::{ApiResult, PanelState};

/// How often the journal's pending runs of reads are flushed to the event stream.
const FLUSH_INTERVAL: std::time::Duration = std::time::Duration::from_secs(1);
/// How often an idle event stream sends a keep-alive. A disconnected client is detected only by sending.
const KEEP_ALIVE_INTERVAL: std::time::Duration = std::time::Duration::from_secs(2);

#[derive(Deserialize, JsonSchema)]
pub(crate) struct StartParameter {
    /// Only events with a larger id. The latest 2,000 are kept.
    #[serde(default)]
    after: u64,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Sessions {
    pub sessions: Vec<Session>,
    /// By service.
    totals: BTreeMap<&'static str, Traffic>,
}

impl Sessions {
    pub fn of(journal: &Journal) -> Self {
        Self { sessions: journal.sessions(), totals: journal.traffic() }
    }
}

pub(crate) async fn sessions(State(panel): PanelState) -> Json<Sessions> {
    Json(Sessions::of(&panel.journal()))
}

pub(crate) async fn transcript(
    State(panel): PanelState,
    QueryParameters(start): QueryParameters<StartParameter>,
) -> Response {
    let journal = panel.journal();
    journal.flush_transfers();
    let lines: String = journal.transcript_after(start.after).iter().map(|event| event.line()).collect();
    ([(header::CONTENT_TYPE, "application/x-ndjson")], lines).into_response()
}

pub(crate) async fn events(
    State(panel): PanelState,
    QueryParameters(start): QueryParameters<StartParameter>,
    headers: HeaderMap,
) -> Response {
    let journal = panel.journal();
    let last_event_id = headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse().ok());
    let requested_id = last_event_id.unwrap_or(start.after);
    // An event ID beyond the latest comes from before a restart.
    let after = if requested_id <= *journal.latest().borrow() { requested_id } else { 0 };
    let batches = stream::unfold((after, tokio::time::interval(FLUSH_INTERVAL)), move |(after, mut ticks)| {
        let journal = journal.clone();
        let mut latest = journal.latest();
        async move {
            tokio::select! {
                _ = latest.wait_for(|&latest| latest > after) => {}
                _ = ticks.tick() => journal.flush_transfers(),
            }
            let events = journal.events_after(after);
            let last = events.last().map_or(after, |event| event.id);
            Some((stream::iter(events), (last, ticks)))
        }
    });
    let to_sse_event = |event: std::sync::Arc<rmm_journal::Event>| {
        Event::default().id(event.id.to_string()).data(event.line().trim_end())
    };
    Sse::new(batches.flatten().map(to_sse_event).map(Ok::<_, Infallible>))
        .keep_alive(KeepAlive::new().interval(KEEP_ALIVE_INTERVAL))
        .into_response()
}

pub(crate) async fn deviations(State(panel): PanelState) -> Json<Verdict> {
    Json(panel.journal().verdict())
}

pub(crate) async fn clear_deviations(state: PanelState) -> Json<Verdict> {
    state.journal().clear_deviations();
    deviations(state).await
}

pub(crate) async fn junit(State(panel): PanelState) -> ApiResult<Response> {
    let xml = panel.journal().junit(panel.device().identity().serial.as_str())?;
    Ok(([(header::CONTENT_TYPE, "application/xml")], xml).into_response())
}
