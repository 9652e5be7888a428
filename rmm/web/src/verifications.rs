//! The routes that verify the sanitized medium, and give the records of verifications.

use std::io;
use std::path::Path;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use jiff::Timestamp;
use parking_lot::Mutex;
use rmm_certify::verify::{InsertedCheck, VERIFICATIONS};
use rmm_device::{Device, Error, Refusal};
use rmm_sanitize::{Notes, Particulars, Remark, read_signed};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::failure::JsonBody;
use crate::operator::check_ticket;
use crate::reports::file_response;
use crate::{ApiError, ApiResult, PanelState};

/// How many of the latest records the list describes.
const MAX_LISTED: usize = 100;

/// The latest verification that the API has begun. Only one runs at a time.
#[derive(Default)]
pub(crate) struct LatestVerification(Mutex<Stage>);

#[derive(Default)]
enum Stage {
    #[default]
    NotBegun,
    Running(Arc<InsertedCheck>),
    /// It has ended with the record of this name, or with an error. `ticket` is that of the media which it has read.
    Ended {
        ticket: String,
        result: Result<String, String>,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct VerifyRequest {
    ticket: String,
    operator: Option<Remark>,
    organization: Option<Remark>,
    notes: Option<Notes>,
}

/// The fields of a record that the list repeats.
#[derive(Deserialize, Serialize)]
struct ListedRecord {
    #[serde(skip_deserializing)]
    name: String,
    verdict: String,
    issued: Timestamp,
    operator: Option<String>,
    problems: Vec<String>,
    warnings: Vec<String>,
}

pub(crate) async fn begin(
    State(panel): PanelState,
    JsonBody(request): JsonBody<VerifyRequest>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    let mut particulars = Particulars::default();
    particulars.operator = request.operator.map(|it| it.0);
    particulars.organization = request.organization.map(|it| it.0);
    particulars.notes = request.notes.map(|it| it.0);
    let worker_panel = panel.clone();
    let work = move |device: Arc<Device>| {
        let check = Arc::new(InsertedCheck::new(device.clone()).map_err(begin_error)?);
        check_ticket(&device, &request.ticket)?;
        let mut stage = worker_panel.verification.0.lock();
        if matches!(*stage, Stage::Running(_)) {
            return Err(ApiError::conflict("a verification is under way"));
        }
        let run = {
            let panel = worker_panel.clone();
            let check = check.clone();
            move || {
                let result = check.run(particulars).map(|path| file_name(&path)).map_err(|error| format!("{error:#}"));
                *panel.verification.0.lock() = Stage::Ended { ticket: check.ticket().into(), result };
            }
        };
        std::thread::Builder::new().name("verify".into()).spawn(run)?;
        let reply = json!({ "size": check.size() });
        *stage = Stage::Running(check);
        Ok((StatusCode::ACCEPTED, Json(reply)))
    };
    panel.on_device(work).await
}

fn begin_error(error: Error) -> ApiError {
    match error {
        Error::Refused(Refusal::NotSanitized) => {
            ApiError::conflict("the state folder has no passed sanitize of this medium")
        }
        error => error.into(),
    }
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

pub(crate) async fn list(State(panel): PanelState) -> ApiResult {
    let worker_panel = panel.clone();
    let work = move |device: Arc<Device>| {
        let latest = match &*worker_panel.verification.0.lock() {
            Stage::NotBegun => Value::Null,
            Stage::Running(check) => json!({ "state": "running", "done": check.bytes_done(), "size": check.size() }),
            Stage::Ended { result: Err(error), .. } => json!({ "state": "error", "error": error }),
            Stage::Ended { ticket, result: Ok(name) } if *ticket == device.media.ticket() => {
                json!({ "state": "ended", "record": name })
            }
            // The record is of another medium, or of contents that have changed since.
            Stage::Ended { .. } => Value::Null,
        };
        let state = device.folder.path();
        let files = file_names(state)?;
        let mut records = Vec::new();
        for name in files.iter().rev().filter(|name| name.ends_with(".json")).take(MAX_LISTED) {
            let file = std::fs::read(state.join(VERIFICATIONS).join(name))?;
            // The file is empty while it is being written.
            if let Ok((record, _)) = read_signed::<ListedRecord>(&file) {
                records.push(ListedRecord { name: name.clone(), ..record });
            }
        }
        records.reverse();
        Ok(Json(json!({ "latest": latest, "verifications": records, "files": files })))
    };
    panel.on_device(work).await
}

pub(crate) async fn fetch(
    State(panel): PanelState,
    axum::extract::Path(name): axum::extract::Path<String>,
) -> ApiResult<Response> {
    let work = move |device: Arc<Device>| {
        let bytes = read_file(device.folder.path(), &name)?.ok_or(ApiError::not_found("record"))?;
        Ok(file_response(&name, bytes))
    };
    panel.on_device(work).await
}

/// The names of the files of all verifications in the `state` folder, oldest first.
pub(crate) fn file_names(state: &Path) -> io::Result<Vec<String>> {
    let entries = match std::fs::read_dir(state.join(VERIFICATIONS)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    let mut names: Vec<_> = names.filter(|name| name.starts_with("verify-")).collect();
    names.sort();
    Ok(names)
}

/// Reads a verification's file, or gives `None` unless [`file_names`] has `name`.
pub(crate) fn read_file(state: &Path, name: &str) -> io::Result<Option<Vec<u8>>> {
    if !file_names(state)?.iter().any(|listed| listed == name) {
        return Ok(None);
    }
    std::fs::read(state.join(VERIFICATIONS).join(name)).map(Some)
}
