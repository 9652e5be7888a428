//! The routes that list, inspect and download the volume's files.

use std::ops::Range;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rmm_device::{Download, Error};
use rmm_flight::Inspection;
use rmm_volume::{Fault, File};
use serde::Deserialize;
use serde_json::json;

use crate::failure::QueryParameters;
use crate::{ApiError, ApiResult, PanelState};

const MAX_PAGE_LENGTH: usize = 10_000;
const CHUNK_SIZE: u64 = 256 << 10;

#[derive(Deserialize)]
pub(crate) struct PageParameters {
    offset: Option<usize>,
    limit: Option<usize>,
}

pub(crate) async fn list(
    State(panel): PanelState,
    QueryParameters(paging): QueryParameters<PageParameters>,
) -> ApiResult {
    let describe = |file: &File| {
        json!({
            "name": file.name.as_str(),
            "start_block": file.start.0,
            "blocks": file.blocks,
            "size": file.size(),
            "created": file.times.created(),
            "closed": file.times.closed(),
        })
    };
    let work = move |device: Arc<rmm_device::Device>| {
        let volume = device.media.volume()?;
        let catalog = volume.as_ref().map(|volume| &volume.catalog);
        let (files, faults) = catalog.map(|it| (it.files(), &it.faults[..])).unwrap_or_default();
        // While a file is being recorded, a clear Shutdown flag is expected.
        let is_recording = device.peek_status().state.is_recording();
        let directory_faults =
            faults.iter().filter(|fault| !is_recording || **fault != Fault::NotDismounted).map(ToString::to_string);
        let unlisted =
            device.media.unlisted()?.into_iter().map(|it| format!("{it}; `rmm download` over iSCSI gets all of it"));
        let page = files
            .iter()
            .skip(paging.offset.unwrap_or(0))
            .take(paging.limit.unwrap_or(MAX_PAGE_LENGTH).min(MAX_PAGE_LENGTH));
        Ok(Json(json!({
            "name": catalog.map(|it| it.name.to_string()),
            "total": files.len(),
            "files": page.map(describe).collect::<Vec<_>>(),
            "faults": unlisted.chain(directory_faults).take(MAX_PAGE_LENGTH).collect::<Vec<_>>(),
        })))
    };
    panel.on_device(work).await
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
