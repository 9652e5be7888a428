//! The routes that verify the sanitized medium, and give the records of verifications.

use std::io;
use std::path::Path;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use jiff::Timestamp;
use parking_lot::Mutex;
use rmm_certify::verify::{InsertedCheck, VERIFICATIONS};
use rmm_device::{Device, Error, Refusal};
use rmm_sanitize::{Notes, Particulars, Remark, RunState, read_signed};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failure::{Accepted, JsonBody};
use crate::operator::check_ticket;
use crate::reports::file_response;
use crate::{ApiError, ApiResult, PanelState};

/// How many of the latest records the list describes.
pub(crate) const MAX_LISTED: usize = 100;

/// Owns the latest verification that the API has begun. Only one runs at a time.
#[derive(Default)]
pub(crate) struct Verifier(Mutex<Stage>);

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

#[derive(JsonSchema, Serialize)]
#[serde(tag = "state", rename_all = "lowercase")]
pub(crate) enum LatestVerification {
    Running {
        done: u64,
        size: u64,
    },
    /// `record` is the name of the record, which has the verdict.
    Ended {
        record: String,
    },
    /// `error` says why there is no record.
    Error {
        error: String,
    },
}

impl Verifier {
    /// The latest verification, unless the media has changed since it ended with a record. Never waits.
    pub fn latest(&self, device: &Device) -> Option<LatestVerification> {
        match &*self.0.lock() {
            Stage::NotBegun => None,
            Stage::Running(check) => Some(LatestVerification::Running { done: check.bytes_done(), size: check.size() }),
            Stage::Ended { result: Err(error), .. } => Some(LatestVerification::Error { error: error.clone() }),
            Stage::Ended { ticket, result: Ok(name) } if *ticket == device.media.ticket() => {
                Some(LatestVerification::Ended { record: name.clone() })
            }
            Stage::Ended { .. } => None,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Verify")]
pub(crate) struct VerifyRequest {
    /// The status's `media.ticket`. The request is refused if the media has changed since.
    ticket: String,
    operator: Option<Remark>,
    organization: Option<Remark>,
    notes: Option<Notes>,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct VerificationBegun {
    /// The bytes to read.
    size: u64,
}

/// The fields of a record that the list repeats.
#[derive(Deserialize, JsonSchema, Serialize)]
pub(crate) struct VerificationRecord {
    #[serde(skip_deserializing)]
    name: String,
    verdict: VerificationVerdict,
    #[schemars(with = "String", extend("format" = "date-time"))]
    issued: Timestamp,
    operator: Option<String>,
    problems: Vec<String>,
    warnings: Vec<String>,
    report: Option<CheckedRun>,
}

/// The run whose report a verification has checked.
#[derive(Deserialize, JsonSchema, Serialize)]
struct CheckedRun {
    run_id: Option<String>,
}

#[derive(PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
enum VerificationVerdict {
    Pass,
    PassSampled,
    ReportOnly,
    Fail,
}

impl VerificationRecord {
    /// Whether it has checked this `run`. The machine's clock may have been set back, so times decide only for a record
    /// that names no run.
    pub fn is_of(&self, run: &RunState) -> bool {
        match self.report.as_ref().and_then(|it| it.run_id.as_deref()) {
            Some(run_id) => run.record.run.id() == run_id,
            None => self.issued >= run.record.run.started,
        }
    }

    /// Whether every byte has been read, and is as the report says.
    pub fn has_passed(&self) -> bool {
        self.verdict == VerificationVerdict::Pass
    }

    pub fn has_failed(&self) -> bool {
        self.verdict == VerificationVerdict::Fail
    }
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Verifications {
    /// The latest verification that the API has begun. Null if there is none, or if the media has changed since it
    /// ended.
    latest: Option<LatestVerification>,
    /// The latest 100 records in the state folder, oldest first.
    verifications: Vec<VerificationRecord>,
    files: Vec<String>,
}

pub(crate) async fn begin(
    State(panel): PanelState,
    JsonBody(request): JsonBody<VerifyRequest>,
) -> ApiResult<Accepted<VerificationBegun>> {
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
        let reply = VerificationBegun { size: check.size() };
        *stage = Stage::Running(check);
        Ok(Accepted(reply))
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

pub(crate) async fn list(State(panel): PanelState) -> ApiResult<Json<Verifications>> {
    let worker_panel = panel.clone();
    let work = move |device: Arc<Device>| {
        let latest = worker_panel.verification.latest(&device);
        let state = device.folder.path();
        let files = file_names(state)?;
        Ok(Json(Verifications { latest, verifications: read_latest(state, &files, MAX_LISTED)?, files }))
    };
    panel.on_device(work).await
}

/// Reads the last `count` records among the `files` of the `state` folder, and returns them oldest first.
pub(crate) fn read_latest(state: &Path, files: &[String], count: usize) -> io::Result<Vec<VerificationRecord>> {
    let mut records = Vec::new();
    for name in files.iter().rev().filter(|name| name.ends_with(".json")).take(count) {
        let file = std::fs::read(state.join(VERIFICATIONS).join(name))?;
        // The file is empty while it is being written.
        if let Ok((record, _)) = read_signed::<VerificationRecord>(&file) {
            records.push(VerificationRecord { name: name.clone(), ..record });
        }
    }
    records.reverse();
    Ok(records)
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
