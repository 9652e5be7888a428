//! Sends the state to a page as it changes. It uses a WebSocket, since a browser has only six plain connections to a
//! host for all its tabs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::response::Response;
use rmm_journal::{Event, Journal};
use rmm_wire::STALL_TIMEOUT;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};
use tokio::time::MissedTickBehavior;
use tracing::Instrument;

use super::{SAMPLE_INTERVAL, State};
use crate::{Panel, guard};

/// The longest time between two messages, by which a page tells that the module is alive.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A page sends nothing but the protocol's own frames.
const MAX_INCOMING: usize = 1024;

/// A message of the WebSocket at `/api/state`.
#[derive(JsonSchema, Serialize)]
pub(crate) struct StateChange {
    /// Each field of the State that has changed, whole. The first message has them all.
    changed: Map<String, Value>,
    /// Whether the events of earlier messages are to be dropped.
    log_begins: bool,
    events: Vec<Arc<Event>>,
}

/// What one page has been sent.
#[derive(Default)]
struct Page {
    token: Option<String>,
    state: Map<String, Value>,
    /// The journal whose events it has, and the number of the last of them.
    log: Option<(Arc<Journal>, u64)>,
}

impl Page {
    fn next_change(&mut self, panel: &Panel) -> serde_json::Result<StateChange> {
        // The token may change with the disk.
        let unlocked = guard::is_token(panel, self.token.as_deref());
        let mut changed: Map<_, _> = match serde_json::to_value(State::sample(panel, unlocked))? {
            Value::Object(fields) => fields,
            _ => Map::new(),
        };
        changed.retain(|key, value| self.state.get(key) != Some(value));
        self.state.extend(changed.clone());

        let journal = panel.journal();
        let must_forget = changed.contains_key("generation") || changed.contains_key("unlocked");
        let kept = self.log.take().filter(|(known, _)| !must_forget && Arc::ptr_eq(known, &journal));
        let last_id = kept.as_ref().map_or(0, |(_, id)| *id);
        let events = if unlocked { journal.events_after(last_id) } else { Vec::new() };
        self.log = Some((journal, events.last().map_or(last_id, |event| event.id)));
        Ok(StateChange { changed, log_begins: kept.is_none(), events })
    }
}

pub(super) fn open(upgrade: WebSocketUpgrade, panel: Arc<Panel>, token: Option<String>) -> Response {
    let span = tracing::Span::current();
    let upgrade = upgrade.read_buffer_size(MAX_INCOMING).max_message_size(MAX_INCOMING).max_frame_size(MAX_INCOMING);
    upgrade.on_upgrade(move |socket| follow(socket, panel, Page { token, ..Page::default() }).instrument(span))
}

async fn follow(mut socket: WebSocket, panel: Arc<Panel>, mut page: Page) {
    let mut samples = tokio::time::interval(SAMPLE_INTERVAL);
    samples.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut last_heartbeat = Instant::now();
    loop {
        tokio::select! {
            _ = samples.tick() => {}
            received = socket.recv() => match received {
                Some(Ok(_)) => continue,
                _ => return,
            },
        }
        let is_heartbeat_due = last_heartbeat.elapsed() >= HEARTBEAT;
        if is_heartbeat_due {
            last_heartbeat = Instant::now();
            panel.journal().flush_transfers();
        }
        let Ok(change) = page.next_change(&panel) else { return };
        if change.changed.is_empty() && change.events.is_empty() && !change.log_begins && !is_heartbeat_due {
            continue;
        }
        let Ok(text) = serde_json::to_string(&change) else { return };
        if !matches!(tokio::time::timeout(STALL_TIMEOUT, socket.send(Message::text(text))).await, Ok(Ok(()))) {
            return;
        }
    }
}
