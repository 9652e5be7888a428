//! The routes that list, inspect and download the volume's files.

use std::ops::Range;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use jiff::civil::DateTime;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rmm_device::{Download, Error, Media};
use rmm_flight::Inspection;
use rmm_volume::{Fault, File, Volume};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failure::QueryParameters;
use crate::{ApiError, ApiResult, PanelState};

const MAX_PAGE_LENGTH: usize = 10_000;
const CHUNK_SIZE: u64 = 256 << 10;

#[derive(Deserialize, JsonSchema)]
pub(crate) struct PageParameters {
    /// Files to skip.
    offset: Option<usize>,
    /// At most 10,000, which is the default.
    limit: Option<usize>,
    /// Lists only the files that have this text in their names, in any case, or in their create times.
    find: Option<String>,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Files {
    /// The volume's name. Null for media with no directory.
    name: Option<String>,
    total: usize,
    /// How many files `find` has left.
    found: usize,
    files: Vec<ListedFile>,
    faults: Vec<String>,
}

#[derive(JsonSchema, Serialize)]
struct ListedFile {
    /// Its place in the directory, counted from 1.
    number: usize,
    name: String,
    start_block: u64,
    blocks: u64,
    size: u64,
    #[schemars(with = "Option<String>")]
    created: Option<DateTime>,
    #[schemars(with = "Option<String>")]
    closed: Option<DateTime>,
}

impl ListedFile {
    fn new(file: &File, number: usize) -> Self {
        Self {
            number,
            name: file.name.to_string(),
            start_block: file.start.0,
            blocks: file.blocks,
            size: file.size(),
            created: file.times.created(),
            closed: file.times.closed(),
        }
    }
}

/// The flights that the directory does not list in full, and then its own faults.
pub(crate) fn directory_faults(media: &Arc<Media>, volume: &Volume) -> Result<Vec<String>, Error> {
    // While a file is being recorded, a clear Shutdown flag is expected.
    let is_recording = media.state().is_recording();
    let faults = volume.catalog.faults.iter().filter(|fault| !is_recording || **fault != Fault::NotDismounted);
    let unlisted = media.unlisted()?.into_iter().map(|it| format!("{it}; `rmm download` over iSCSI gets all of it"));
    Ok(unlisted.chain(faults.map(ToString::to_string)).take(MAX_PAGE_LENGTH).collect())
}

pub(crate) async fn list(
    State(panel): PanelState,
    QueryParameters(paging): QueryParameters<PageParameters>,
) -> ApiResult<Json<Files>> {
    let work = move |device: Arc<rmm_device::Device>| {
        let Some(volume) = device.media.volume()? else {
            return Ok(Json(Files { name: None, total: 0, found: 0, files: Vec::new(), faults: Vec::new() }));
        };
        let files = volume.catalog.files();
        let wanted = paging.find.map(|text| text.to_lowercase());
        let is_wanted = |file: &File| wanted.as_ref().is_none_or(|text| has_text(file, text));
        let found = files.iter().zip(1..).filter(|(file, _)| is_wanted(file));
        let page = found
            .clone()
            .skip(paging.offset.unwrap_or(0))
            .take(paging.limit.unwrap_or(MAX_PAGE_LENGTH).min(MAX_PAGE_LENGTH));
        Ok(Json(Files {
            name: Some(volume.catalog.name.to_string()),
            total: files.len(),
            found: found.count(),
            files: page.map(|(file, number)| ListedFile::new(file, number)).collect(),
            faults: directory_faults(&device.media, &volume)?,
        }))
    };
    panel.on_device(work).await
}

/// Only a text with the marks of a date or a time is looked for there, since most numbers are part of some time.
fn has_text(file: &File, lowercase_text: &str) -> bool {
    let is_of_time = |created: DateTime| created.strftime("%F %T").to_string().contains(lowercase_text);
    let may_be_time =
        lowercase_text.starts_with(|first: char| first.is_ascii_digit()) && lowercase_text.contains(['-', ':']);
    file.name.as_str().to_lowercase().contains(lowercase_text)
        || (may_be_time && file.times.created().is_some_and(is_of_time))
}

pub(crate) async fn inspect(State(panel): PanelState, Path(name): Path<String>) -> ApiResult<Json<Inspection>> {
    // This future is dropped if the client goes away, and the reading then stops.
    let inspection_guard = panel.inspection_lock.clone().lock_owned().await;
    let waiter = Arc::new(());
    let weak_waiter = Arc::downgrade(&waiter);
    let work = move |device: Arc<rmm_device::Device>| {
        let _inspection_guard = inspection_guard;
        Ok(Json(device.media.inspect(&name, || weak_waiter.strong_count() > 0)?))
    };
    panel.on_device(work).await
}

/// Parses the Range header into a byte range, or `Ok(None)` for the whole file. RFC 9110 lets us ignore a header that
/// is not one range of bytes. It requires us to ignore a range with If-Range, since we send no validator to match.
fn requested_range(headers: &HeaderMap, size: u64) -> Result<Option<Range<u64>>, ()> {
    if headers.contains_key(header::IF_RANGE) {
        return Ok(None);
    }
    let Some(text) = headers.get(header::RANGE).and_then(|value| value.to_str().ok()) else { return Ok(None) };
    let parsed = match http_range_header::parse_range_header(text) {
        Ok(parsed) if parsed.len() == 1 => parsed,
        _ => return Ok(None),
    };
    Ok(parsed.validate(size).map_err(drop)?.first().map(|range| *range.start()..range.end() + 1))
}

pub(crate) async fn download(
    State(panel): PanelState,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> ApiResult<Response> {
    let disposition = format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(&name, NON_ALPHANUMERIC));
    let download = Arc::new(panel.on_device(move |device| Ok(device.media.download(&name)?)).await?);
    let file_start = download.bytes.start;
    let size = download.size();
    let Ok(part) = requested_range(&headers, size) else {
        let failure = ApiError(StatusCode::RANGE_NOT_SATISFIABLE, format!("the file has {size} bytes"));
        return Ok(([(header::CONTENT_RANGE, format!("bytes */{size}"))], failure).into_response());
    };
    let status = if part.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let content_range =
        part.as_ref().map(|part| [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", part.start, part.end - 1))]);
    let part = part.unwrap_or(0..size);
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, (part.end - part.start).to_string()),
        (header::CONTENT_DISPOSITION, disposition),
        (header::ACCEPT_RANGES, "bytes".into()),
    ];
    // A failure ends the connection short of Content-Length.
    let pieces =
        futures_util::stream::iter(rmm_media::chunks(file_start + part.start..file_start + part.end, CHUNK_SIZE));
    let body = futures_util::StreamExt::then(pieces, move |piece| read_piece(download.clone(), piece));
    Ok((status, headers, content_range, Body::from_stream(body)).into_response())
}

async fn read_piece(download: Arc<Download>, piece: Range<u64>) -> Result<Vec<u8>, Error> {
    let work = move || {
        let mut data = vec![0; (piece.end - piece.start) as usize];
        download.disk.read(&mut data, piece.start)?;
        download.check()?;
        download.disk.note_delivered("http", piece);
        Ok(data)
    };
    rmm_net::off_thread(work).await?
}
