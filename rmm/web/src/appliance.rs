//! The routes for an appliance: choosing and ejecting USB disks, setting the machine's clock, and shutting it down.

use std::path::PathBuf;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use jiff::Timestamp;
use rmm_rtc::TimeOrigin;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot, watch};

use crate::failure::{Accepted, JsonBody, Nothing};
use crate::{ApiError, ApiResult, Panel, PanelState};

const MACHINE_TIMEOUT: Duration = Duration::from_secs(25);

/// The parts of an appliance that the panel controls: its USB disk bay and its machine.
#[derive(Clone, Default)]
pub struct Appliance {
    pub bay: Option<BayHandle>,
    /// The socket of a privileged helper, which reads one line, `poweroff`, `time SECONDS` or
    /// `time-servers ADDRESS...`, and answers `ok` or an error.
    pub machine_socket: Option<PathBuf>,
}

impl Appliance {
    fn helper(&self) -> Option<&PathBuf> {
        self.machine_socket.as_ref().filter(|socket| socket.exists())
    }

    /// Sends one request to the helper at `machine_socket`.
    #[doc(hidden)]
    pub async fn ask_machine(&self, request: &str) -> Result<(), String> {
        let socket = self.helper().ok_or("this module does not control its machine; `sudo rmm setup` lets it")?;
        let exchange = async {
            let mut stream = rmm_os::sockets::connect_local_async(socket).await?;
            let mut answer = String::new();
            stream.write_all(format!("{request}\n").as_bytes()).await?;
            tokio::io::AsyncBufReadExt::read_line(&mut tokio::io::BufReader::new(stream.take(500)), &mut answer)
                .await?;
            std::io::Result::Ok(answer)
        };
        let why = match tokio::time::timeout(MACHINE_TIMEOUT, exchange).await {
            Ok(Ok(answer)) if answer.trim() == "ok" => return Ok(()),
            Ok(Ok(answer)) if !answer.is_empty() => answer.trim().to_owned(),
            Ok(Err(error)) => error.to_string(),
            _ => "it gives no answer".into(),
        };
        Err(format!("the machine has not done it: {why}"))
    }
}

/// The channels to the task that follows the USB disks.
#[derive(Clone)]
pub struct BayHandle {
    pub disks: watch::Receiver<Vec<BayDisk>>,
    /// The channel for the operator's requests. Each goes with the sender for its reply.
    pub orders: mpsc::Sender<(BayRequest, ReplySender)>,
    /// The folder that holds a state folder for each disk that has ever been served.
    pub archive: Option<PathBuf>,
}

/// The channel on which the bay reports the result of a request.
pub type ReplySender = oneshot::Sender<Result<(), String>>;

/// An operator's request to the bay.
pub enum BayRequest {
    /// Serves the disk with this [`BayDisk::id`].
    Choose(String),
    /// Ejects the served disk. If a ticket is given, the media must still match it.
    Eject(Option<String>),
}

/// A USB disk in the bay, as the API shows it.
#[derive(Clone, PartialEq, Eq, JsonSchema, Serialize)]
#[schemars(rename = "Disk")]
pub struct BayDisk {
    /// Identifies the disk until it is unplugged.
    pub id: String,
    pub path: String,
    pub model: String,
    pub serial: Option<String>,
    pub size: u64,
    /// For people. Empty while it is served, and until it has been read.
    pub contents: String,
    pub served: bool,
    pub ejected: bool,
}

#[derive(JsonSchema, Serialize)]
#[schemars(rename = "Appliance")]
pub(crate) struct ApplianceStatus {
    /// Null unless the media is a USB disk.
    pub disks: Option<Vec<BayDisk>>,
    /// Whether it can shut the machine down and set its clock.
    pub controls_machine: bool,
    /// The machine's clock.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub time: Timestamp,
    /// Whether that comes from a hardware clock or a time server.
    pub time_is_known: bool,
    /// Where it comes from. Null for a moment after a change of disk.
    pub time_origin: Option<TimeOrigin>,
    /// Whether `/api/backup` can be used.
    pub has_backup: bool,
}

impl ApplianceStatus {
    pub fn of(panel: &Panel, time_origin: Option<TimeOrigin>) -> Self {
        let bay = &panel.appliance.bay;
        Self {
            disks: bay.as_ref().map(|bay| bay.disks.borrow().clone()),
            controls_machine: panel.appliance.helper().is_some(),
            time: Timestamp::now(),
            time_is_known: time_origin.is_none_or(TimeOrigin::is_a_source),
            time_origin,
            has_backup: bay.as_ref().is_some_and(|bay| bay.archive.is_some()),
        }
    }
}

pub(crate) async fn show(State(panel): PanelState) -> ApiResult<Json<ApplianceStatus>> {
    Ok(Json(ApplianceStatus::of(&panel, Some(rmm_rtc::host_time_origin()))))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Choice")]
pub(crate) struct ChooseRequest {
    id: String,
}

pub(crate) async fn choose(
    State(panel): PanelState,
    JsonBody(ChooseRequest { id }): JsonBody<ChooseRequest>,
) -> ApiResult<Json<ApplianceStatus>> {
    send_bay_request(&panel, BayRequest::Choose(id)).await?;
    show(State(panel)).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Ejection")]
pub(crate) struct EjectRequest {
    /// The status's `media.ticket`. The request is refused if the media has changed since.
    ticket: Option<String>,
}

pub(crate) async fn eject(
    State(panel): PanelState,
    JsonBody(EjectRequest { ticket }): JsonBody<EjectRequest>,
) -> ApiResult<Json<ApplianceStatus>> {
    send_bay_request(&panel, BayRequest::Eject(ticket)).await?;
    show(State(panel)).await
}

pub(crate) async fn send_bay_request(panel: &Panel, request: BayRequest) -> ApiResult<()> {
    let bay = panel.appliance.bay.as_ref().ok_or(ApiError::conflict("this module follows no USB disks"))?;
    let (reply_sender, outcome) = oneshot::channel();
    // If the request cannot be sent, its reply sender is dropped, which the next line reports.
    bay.orders.send((request, reply_sender)).await.ok();
    outcome.await.unwrap_or(Err("the module is stopping".into())).map_err(ApiError::conflict)
}

pub(crate) async fn shut_down(State(panel): PanelState, _: JsonBody<Nothing>) -> ApiResult<Accepted<Nothing>> {
    let flush_media = |device: std::sync::Arc<rmm_device::Device>| {
        device.media.check_removable().map_err(rmm_device::Error::from)?;
        if let Ok(disk) = device.media.disk() {
            disk.sync()?;
        }
        Ok(())
    };
    panel.on_device(flush_media).await?;
    send_machine_request(&panel, "poweroff").await?;
    panel.journal().info("the machine is shutting down");
    Ok(Accepted(Nothing {}))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Time")]
pub(crate) struct ClockRequest {
    #[schemars(with = "String", extend("format" = "date-time"))]
    time: Timestamp,
}

pub(crate) async fn set_clock(
    State(panel): PanelState,
    JsonBody(ClockRequest { time }): JsonBody<ClockRequest>,
) -> ApiResult<Json<ApplianceStatus>> {
    if panel.device().media.state().progress().is_some() {
        return Err(ApiError::conflict("a job is running, whose times would then be wrong"));
    }
    send_machine_request(&panel, &format!("time {}", time.as_second())).await?;
    panel.journal().info(format_args!("the machine's clock is set to {time}"));
    show(State(panel)).await
}

async fn send_machine_request(panel: &Panel, request: &str) -> ApiResult<()> {
    let status =
        if panel.appliance.helper().is_some() { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::CONFLICT };
    panel.appliance.ask_machine(request).await.map_err(|why| ApiError(status, why))
}
