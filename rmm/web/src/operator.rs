//! The routes with which an operator changes the media: format, upload and sanitize.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::{Extension, Json};
use jiff::Timestamp;
use jiff::tz::Offset;
use rmm_device::{Device, Epoch, Error};
use rmm_jobs::add::exact_name;
use rmm_sanitize::{Notes, Particulars, Remark, Request};
use rmm_volume::VolumeName;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failure::{Accepted, JsonBody, QueryParameters};
use crate::request_body::RequestBody;
use crate::transport::Addresses;
use crate::{ApiError, ApiResult, PanelState};

pub(crate) const MEDIA_CHANGED: &str = "the media has changed since it was shown, so nothing was done; look again";

/// Checks the ticket of a destructive request, and returns the media's epoch. Fails unless the media is the same that
/// the operator saw, with nothing written since.
pub(crate) fn check_ticket(device: &Device, ticket: &str) -> ApiResult<Epoch> {
    device.media.check_unchanged(ticket).map_err(|_| ApiError::conflict(MEDIA_CHANGED))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Format")]
pub(crate) struct FormatRequest {
    /// The status's `media.ticket`. The request is refused if the media has changed since.
    ticket: String,
    /// The name of the volume.
    #[serde(default)]
    #[schemars(length(max = 32))]
    name: String,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Formatted {
    name: String,
}

pub(crate) async fn format(
    State(panel): PanelState,
    JsonBody(FormatRequest { ticket, name }): JsonBody<FormatRequest>,
) -> ApiResult<Json<Formatted>> {
    let name: VolumeName =
        name.trim().parse().map_err(|why| ApiError::bad_request(format!("the volume's name: {why}")))?;
    let work = move |device: Arc<Device>| {
        device.media.make_volume(name, check_ticket(&device, &ticket)?)?.outcome()?;
        Ok(Json(Formatted { name: name.to_string() }))
    };
    panel.on_device(work).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Sanitize")]
pub(crate) struct SanitizeRequest {
    /// The status's `media.ticket`. The request is refused if the media has changed since.
    ticket: String,
    operator: Option<Remark>,
    organization: Option<Remark>,
    asset_tag: Option<Remark>,
    notes: Option<Notes>,
    source: Option<Remark>,
    classification: Option<Remark>,
    backup: Option<Remark>,
    destination: Option<Remark>,
    /// Whether the drive's own erase is added.
    #[serde(default)]
    drive_erase: bool,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Begun {
    run: u32,
}

pub(crate) async fn sanitize(
    State(panel): PanelState,
    Extension(addresses): Extension<Addresses>,
    JsonBody(request): JsonBody<SanitizeRequest>,
) -> ApiResult<Accepted<Begun>> {
    let mut particulars = Particulars::default();
    particulars.operator = request.operator.map(|it| it.0);
    particulars.organization = request.organization.map(|it| it.0);
    particulars.asset_tag = request.asset_tag.map(|it| it.0);
    particulars.notes = request.notes.map(|it| it.0);
    particulars.source = request.source.map(|it| it.0);
    particulars.classification = request.classification.map(|it| it.0);
    particulars.backup = request.backup.map(|it| it.0);
    particulars.destination = request.destination.map(|it| it.0);
    let work = move |device: Arc<Device>| {
        let media = &device.media;
        let epoch = check_ticket(&device, &request.ticket)?;
        let run = Request { method: media.sanitize_method(), drive_erase: request.drive_erase };
        media.sanitize_from(run, &particulars, epoch, &device.journal().operator("http", addresses.peer))?;
        Ok(Accepted(Begun { run: media.history().runs }))
    };
    panel.on_device(work).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct UploadParameters {
    /// The API token, which the guard has checked already.
    #[serde(rename = "token")]
    _token: Option<String>,
    /// The status's `media.ticket`. The request is refused if the media has been changed or erased since.
    ticket: Option<String>,
    /// Dates a file whose packets do not.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    modified: Option<Timestamp>,
    /// With `false`, a name that the standard forbids is refused.
    safe_names: Option<bool>,
    /// If set, only checks that a file of this size could be added. The page does so first, since a browser shows no
    /// reply that arrives while it is still sending.
    dry_run_size: Option<u64>,
}

#[derive(JsonSchema, Serialize)]
#[schemars(rename = "Added")]
pub(crate) struct UploadReply {
    /// As it is stored.
    name: String,
    size: u64,
    /// The sum of what the medium gave back. Null in a dry run.
    sha256: Option<String>,
    warnings: Vec<String>,
}

pub(crate) async fn upload(
    State(panel): PanelState,
    Path(file_name): Path<String>,
    QueryParameters(upload): QueryParameters<UploadParameters>,
    headers: HeaderMap,
    body: Body,
) -> ApiResult<Json<UploadReply>> {
    let length = headers.get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    let no_length =
        ApiError(StatusCode::LENGTH_REQUIRED, "send a Content-Length: a file needs its room in one piece".into());
    let size = upload.dry_run_size.or(length).ok_or(no_length)?;
    if upload.safe_names == Some(false) {
        exact_name(file_name.as_bytes()).map_err(ApiError::bad_request)?;
    }
    let source = RequestBody::new(body, "the rest of the file did not come, so it is not added");
    let work = move |device: Arc<Device>| {
        let disk = device.media.disk().map_err(Error::from)?;
        if upload.ticket.is_some_and(|ticket| device.media.redeem(&ticket).is_err()) {
            return Err(ApiError::conflict(MEDIA_CHANGED));
        }
        let mut reply = if upload.dry_run_size.is_some() {
            let planned = disk.plan_upload(&file_name, size).map_err(|error| upload_error(error, &device))?;
            let warnings = planned.remarks.iter().map(ToString::to_string).collect();
            UploadReply { name: planned.entries[0].name.to_string(), size, sha256: None, warnings }
        } else {
            let modified = upload.modified.map(|time| Offset::UTC.to_datetime(time));
            let added =
                disk.upload(&file_name, size, modified, source).map_err(|error| upload_error(error, &device))?;
            UploadReply {
                name: added.name.to_string(),
                size,
                sha256: Some(hex::encode(added.sha256)),
                warnings: added.warnings,
            }
        };
        if disk.is_overlay() {
            reply.warnings.push("the media is an overlay, so the file lasts until the module stops".into());
        }
        Ok(Json(reply))
    };
    panel.on_device(work).await
}

/// Converts an upload's error to an API error, and adds a remedy if there is one.
fn upload_error(error: Error, device: &Device) -> ApiError {
    let has_passed = device.media.state() == rmm_device::State::SanitizePassed;
    let remedy = match &error {
        Error::Volume(rmm_volume::Error::NoDirectory) => "; format it first",
        Error::Volume(rmm_volume::Error::Full { .. }) if has_passed => "; a sanitize has filled it, so format it first",
        _ => "",
    };
    let ApiError(status, why) = error.into();
    ApiError(status, why + remedy)
}
