//! An operator's changes to the media: a new volume, a new file, and a sanitize in the operator's name.

use std::io::{self, Read};
use std::sync::Arc;

use axum::Json;
use axum::body::{Body as Stream, BodyDataStream, Bytes};
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use futures_util::StreamExt;
use jiff::Timestamp;
use jiff::tz::Offset;
use rmm_device::{Device, Epoch, Error};
use rmm_sanitize::{Notes, Particulars, Remark, Request};
use rmm_volume::{Name, VolumeName};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::runtime::Handle;

use crate::failure::{Body, Parameters};
use crate::{Answer, Failure, Shared};

const CHANGED: &str = "the media has changed since it was shown, so nothing was done; look again";

/// For an order that destroys what the media holds. It must be what the operator saw, with nothing written since.
pub(crate) fn redeem(device: &Device, ticket: &str) -> Answer<Epoch> {
    device.media.redeem(ticket).ok().filter(|_| device.media.ticket() == ticket).ok_or(Failure::conflict(CHANGED))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Format {
    ticket: String,
    #[serde(default)]
    name: String,
}

pub(crate) async fn format(State(panel): Shared, Body(Format { ticket, name }): Body<Format>) -> Answer {
    let name: VolumeName =
        name.trim().parse().map_err(|why| Failure::bad_request(format!("the volume's name: {why}")))?;
    let work = move |device: Arc<Device>| {
        device.media.make_volume(name, redeem(&device, &ticket)?)?.outcome()?;
        Ok(Json(json!({ "name": name.to_string() })))
    };
    panel.on_device(work).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sanitize {
    ticket: String,
    operator: Option<Remark>,
    organization: Option<Remark>,
    asset_tag: Option<Remark>,
    notes: Option<Notes>,
}

pub(crate) async fn sanitize(State(panel): Shared, Body(order): Body<Sanitize>) -> Answer<(StatusCode, Json<Value>)> {
    let mut said = Particulars::default();
    [said.operator, said.organization, said.asset_tag] =
        [order.operator, order.organization, order.asset_tag].map(|it| Some(it?.0));
    said.notes = order.notes.map(|it| it.0);
    let work = move |device: Arc<Device>| {
        let media = &device.media;
        let epoch = redeem(&device, &order.ticket)?;
        media.sanitize_as(Request { method: media.sanitize_method(), drive_erase: false }, &said, epoch)?;
        Ok((StatusCode::ACCEPTED, Json(json!({ "run": media.history().runs }))))
    };
    panel.on_device(work).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Upload {
    /// The guard has looked at it.
    #[serde(rename = "token")]
    _token: Option<String>,
    ticket: Option<String>,
    modified: Option<Timestamp>,
    /// A browser shows no reply that comes while it is still sending, so the page asks first.
    dry_run_size: Option<u64>,
}

pub(crate) async fn upload(
    State(panel): Shared,
    Path(wanted): Path<String>,
    Parameters(upload): Parameters<Upload>,
    headers: HeaderMap,
    body: Stream,
) -> Answer {
    let length = headers.get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    let no_length =
        Failure(StatusCode::LENGTH_REQUIRED, "send a Content-Length: a file needs its room in one piece".into());
    let size = upload.dry_run_size.or(length).ok_or(no_length)?;
    let name = Name::safe_for(&[wanted.as_bytes()]).remove(0);
    let renamed = wanted.parse::<Name>().err().map(|why| format!("{wanted:?} is stored as \"{name}\", since {why}"));
    let source = Incoming { stream: body.into_data_stream(), runtime: Handle::current(), piece: Bytes::new() };
    let work = move |device: Arc<Device>| {
        let disk = device.media.disk().map_err(Error::from)?;
        upload.ticket.map(|it| device.media.redeem(&it)).transpose().or(Err(Failure::conflict(CHANGED)))?;
        let added = match upload.dry_run_size {
            Some(_) => disk.may_add_file(&name, size).map(|()| None),
            None => disk.add_file(&name, size, upload.modified.map(|it| Offset::UTC.to_datetime(it)), source).map(Some),
        };
        let (sum, warnings) =
            added.map_err(|error| explain(error, &device))?.map(|it| (it.sha256, it.warnings)).unzip();
        let fleeting =
            disk.is_overlay().then(|| "the media is an overlay, so the file lasts until the module stops".into());
        let warnings: Vec<_> = renamed.into_iter().chain(fleeting).chain(warnings.unwrap_or_default()).collect();
        Ok(Json(json!({ "name": name.as_str(), "size": size, "sha256": sum.map(hex::encode), "warnings": warnings })))
    };
    panel.on_device(work).await
}

fn explain(error: Error, device: &Device) -> Failure {
    let has_passed = device.media.state() == rmm_device::State::SanitizePassed;
    let remedy = match &error {
        Error::Volume(rmm_volume::Error::NoDirectory) => "; format it first",
        Error::Volume(rmm_volume::Error::Full { .. }) if has_passed => "; a sanitize has filled it, so format it first",
        _ => "",
    };
    let Failure(status, why) = error.into();
    Failure(status, why + remedy)
}

/// A request's body, for a thread that may wait.
struct Incoming {
    stream: BodyDataStream,
    runtime: Handle,
    piece: Bytes,
}

impl Read for Incoming {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            let next = async { tokio::time::timeout(rmm_wire::STALL_TIMEOUT, self.stream.next()).await };
            let piece = self.runtime.block_on(next).ok().flatten().and_then(Result::ok);
            self.piece =
                piece.ok_or_else(|| io::Error::other("the rest of the file did not come, so it is not added"))?;
        }
        let count = buf.len().min(self.piece.len());
        buf[..count].copy_from_slice(&self.piece.split_to(count));
        Ok(count)
    }
}
