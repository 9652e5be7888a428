//! The one state that the front panel draws.
//!
//! Most of it is sampled from parts of the module that never wait. What needs a disk is read in the
//! [background](background), so a disk that hangs stops neither the other parts nor the page's sign of life.
//!
//! The page only draws this state. Its top line, its lamps and the reasons of its disabled buttons are made
//! here, from the same rules that refuse a request.

mod actions;
mod background;
mod contents;
mod notices;
mod records;
mod stream;

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::ws::WebSocketUpgrade;
use axum::extract::{FromRequestParts, State as Shared};
use axum::http::HeaderMap;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use jiff::{Timestamp, TimestampRound, Unit};
use rmm_device::Device;
use rmm_device::recorder::{Activity, Discretes, LatestRecording};
use rmm_journal::Verdict;
use schemars::JsonSchema;
use serde::Serialize;

use crate::appliance::ApplianceStatus;
use crate::description::{Described, Schemas};
use crate::failure::QueryParameters;
use crate::faults::ActiveFaults;
use crate::guard::{self, TokenParameter};
use crate::journal::Sessions;
use crate::qualify::{ManualRun, QualifySteps};
use crate::status::Status;
use crate::verifications::LatestVerification;
use crate::{Panel, PanelState};
use actions::Actions;
pub(crate) use actions::why_busy;
use background::Background;
use contents::{Contents, ContentsKey, MapRun};
use notices::{Facts, Notice, PanelLamp};
use records::{Records, RecordsKey};
pub(crate) use stream::StateChange;

/// How often the state is sampled while a page is open.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(40);
/// How long a page waits for the disks before it gets its first state.
const FIRST_READING_TIMEOUT: Duration = Duration::from_millis(500);
/// How often a recorder's lamps are asked for while the directory, which they depend on, cannot be read.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// What the front panel shows. Without the token, each part that may name a file is null.
#[derive(JsonSchema, Serialize)]
pub(crate) struct State {
    /// Changes when the module restarts or sanitizes. A page must then forget all that it has kept.
    generation: String,
    /// Whether the request has the token.
    unlocked: bool,
    /// Its time has whole seconds.
    status: Status,
    /// The first says what the module is doing. Any others say what is wrong besides.
    notices: Vec<Notice>,
    lamps: Vec<PanelLamp>,
    actions: Actions,
    hosts: Sessions,
    /// The raw medium from its start to its end. It is empty until that has been read.
    map: Vec<MapRun>,
    /// Null too until the directory has been read.
    contents: Option<Arc<Contents>>,
    records: Option<Arc<Records>>,
    verification: Option<LatestVerification>,
    deviations: Option<Verdict>,
    /// Whether any host has used a service since the deviations were cleared.
    has_judged_hosts: bool,
    /// How many of the first events the transcript no longer has.
    forgotten_events: u64,
    /// Its `blocks` are left out, since `contents` lists them.
    faults: Option<ActiveFaults>,
    recorder: Option<Arc<RecorderState>>,
    /// Null unless the module has USB disks or controls its machine. Its time has whole seconds.
    appliance: Option<ApplianceStatus>,
    /// The steps of a manual `rmm qualify`.
    qualify: Option<QualifySteps>,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct RecorderState {
    activity: Activity,
    discretes: Discretes,
    /// The open recording, or else the last one on this cartridge.
    latest: Option<LatestRecording>,
    /// The port at which streams come in.
    port: Option<u16>,
    /// The ticket from before all that was read.
    #[serde(skip)]
    ticket: String,
}

/// The readings that all open pages share.
pub(crate) struct Readings {
    started: Timestamp,
    origin: Instant,
    contents: Background<ContentsKey, Contents>,
    records: Background<RecordsKey, Records>,
    recorder: Background<u128, Option<Arc<RecorderState>>>,
}

impl Default for Readings {
    fn default() -> Self {
        Self {
            started: Timestamp::now(),
            origin: Instant::now(),
            contents: Background::default(),
            records: Background::default(),
            recorder: Background::default(),
        }
    }
}

impl Readings {
    /// A number that changes once in each `interval`.
    fn tick(&self, interval: Duration) -> u128 {
        self.origin.elapsed().as_millis() / interval.as_millis()
    }

    fn recorder(&self, device: &Arc<Device>, contents: Option<&Contents>) -> Option<Arc<RecorderState>> {
        let recorder = device.recorder_control()?;
        let media = device.media.clone();
        let read = move || {
            let ticket = media.ticket();
            let latest = recorder.latest_recording();
            Some(Arc::new(RecorderState {
                activity: recorder.activity(),
                discretes: recorder.discretes(),
                latest,
                port: recorder.stream_port(),
                ticket,
            }))
        };
        let interval =
            if contents.is_some_and(|it| it.read_error.is_some()) { RETRY_INTERVAL } else { SAMPLE_INTERVAL };
        let state = Option::clone(&*self.recorder.latest(self.tick(interval), read)?)?;
        if device.media.redeem(&state.ticket).is_ok() { Some(state) } else { None }
    }
}

fn whole_seconds(time: Timestamp) -> Timestamp {
    time.round(TimestampRound::new().smallest(Unit::Second).mode(jiff::RoundMode::Floor)).unwrap_or(time)
}

impl State {
    /// Never waits.
    fn sample(panel: &Panel, unlocked: bool) -> Self {
        let device = panel.device();
        let journal = device.journal();
        let readings = &panel.readings;
        // This comes first, so that a page which forgets is never given again what it has had to forget.
        let generation = format!("{}-{}", readings.started.as_nanosecond(), journal.redactions());
        let mut status = Status::of(&device);
        status.time = status.time.map(whole_seconds);
        let mut faults = ActiveFaults::of(panel);
        let has_faults = faults.is_any_in_force();
        let blocks = std::mem::take(&mut faults.module.blocks);
        let qualify = panel.qualify.as_ref().map(ManualRun::steps);
        let verification = panel.verification.latest(&device);
        // Reading a scenario's cartridge could use up one of its faults.
        let (contents, records) = match qualify {
            Some(_) => (None, None),
            None => (readings.contents(&device, blocks), readings.records(&device, verification.as_ref())),
        };
        let recorder = readings.recorder(&device, contents.as_deref());
        let appliance = ApplianceStatus::of(panel, records.as_ref().map(|it| it.time_origin));
        let hosts = Sessions::of(&journal);
        let facts = Facts {
            device: &device,
            status: &status,
            unlocked,
            contents: contents.as_deref(),
            records: records.as_deref(),
            verification: verification.as_ref(),
            recorder: recorder.as_deref(),
            qualify: qualify.as_ref(),
            has_bay: appliance.disks.is_some(),
            has_faults,
            is_pulled: faults.module.pulled,
            is_disk_silent: readings.contents.is_overdue(),
            host_count: hosts.sessions.len(),
        };
        let notices = facts.notices();
        let mut state = Self {
            generation,
            unlocked,
            lamps: facts.lamps(&notices),
            actions: Actions::of(&facts),
            notices,
            status,
            hosts,
            map: contents.as_ref().map(|it| it.map.clone()).unwrap_or_default(),
            contents: None,
            records: None,
            verification: None,
            deviations: None,
            has_judged_hosts: journal.has_judged_hosts(),
            forgotten_events: journal.forgotten_events(),
            faults: None,
            recorder: None,
            appliance: None,
            qualify: None,
        };
        if unlocked {
            state.contents = contents;
            state.records = records;
            state.verification = verification;
            state.deviations = Some(journal.verdict());
            state.faults = Some(faults);
            state.recorder = recorder;
            state.qualify = qualify;
            if appliance.disks.is_some() || appliance.controls_machine {
                state.appliance = Some(ApplianceStatus { time: whole_seconds(appliance.time), ..appliance });
            }
        }
        state
    }
}

/// Renews the readings, which rest while no page is open, and waits a moment for them.
async fn wait_for_readings(panel: &Panel) {
    let readings = &panel.readings;
    let deadline = Instant::now() + FIRST_READING_TIMEOUT;
    State::sample(panel, false);
    while readings.contents.is_behind() || readings.records.is_behind() || readings.recorder.is_behind() {
        if Instant::now() >= deadline {
            return;
        }
        tokio::time::sleep(SAMPLE_INTERVAL / 8).await;
    }
}

/// The request to open a WebSocket, if the request is one.
pub(crate) struct MaybeWebSocket(Option<WebSocketUpgrade>);

impl<S: Send + Sync> FromRequestParts<S> for MaybeWebSocket {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Self::Rejection> {
        Ok(Self(WebSocketUpgrade::from_request_parts(parts, state).await.ok()))
    }
}

/// The state as JSON, or the reply that opens a WebSocket.
pub(crate) struct StateReply(Response);

impl IntoResponse for StateReply {
    fn into_response(self) -> Response {
        self.0
    }
}

impl Described for StateReply {
    fn describe(operation: &mut serde_json::Value, schemas: &mut Schemas) {
        Json::<State>::describe(operation, schemas);
    }
}

pub(crate) async fn show(
    Shared(panel): PanelState,
    QueryParameters(parameters): QueryParameters<TokenParameter>,
    headers: HeaderMap,
    MaybeWebSocket(upgrade): MaybeWebSocket,
) -> StateReply {
    let token = guard::given_token(&headers, &parameters).map(str::to_owned);
    wait_for_readings(&panel).await;
    StateReply(match upgrade {
        Some(upgrade) => stream::open(upgrade, panel, token),
        None => Json(State::sample(&panel, guard::is_token(&panel, token.as_deref()))).into_response(),
    })
}
