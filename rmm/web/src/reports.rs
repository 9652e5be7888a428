//! The routes for sanitize reports and their public keys, for the current media and for every earlier disk.

use std::path::PathBuf;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use rmm_device::{Device, StateFolder};
use rmm_sanitize::{Exception, Verdict, read_signed};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::verifications::{MAX_LISTED, VerificationRecord};
use crate::{ApiError, ApiResult, Panel, PanelState, verifications};

fn key_names(folder: &std::path::Path) -> Vec<&'static str> {
    StateFolder::public_keys_in(folder).map(|(name, _)| name).collect()
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Reports {
    /// The JSON reports and the HTML certificates.
    reports: Vec<String>,
    /// Those, with the PDFs and the detached signatures.
    files: Vec<String>,
    /// The public keys that check them, which are fetched like reports.
    keys: Vec<&'static str>,
    /// What each report says, oldest first.
    certificates: Vec<Certificate>,
}

#[derive(JsonSchema, Serialize)]
struct Certificate {
    /// The name of the JSON report. Its other files differ only in their endings.
    name: String,
    /// Null if the report cannot be read, or has been changed since it was signed.
    says: Option<ReportSummary>,
}

/// The fields of a report that the lists repeat.
#[derive(Deserialize, JsonSchema, Serialize)]
struct ReportSummary {
    run: u32,
    /// Null in older reports.
    run_id: Option<String>,
    verdict: Verdict,
    #[schemars(with = "String", extend("format" = "date-time"))]
    issued: Timestamp,
    /// The verdict with its exceptions. Older reports have only the `summary`.
    banner: Option<String>,
    summary: String,
    /// Null in older reports, which do not list them.
    #[schemars(with = "Option<Vec<String>>")]
    exceptions: Option<Vec<Exception>>,
    operator: Option<String>,
    asset_tag: Option<String>,
}

/// Reads the reports among the `files` of the state `folder`.
fn certificates(folder: &std::path::Path, files: &[String]) -> Vec<Certificate> {
    let read = |name: &str| {
        let file = StateFolder::read_report_in(folder, name).ok()??;
        read_signed(&file).ok().map(|(summary, _)| summary)
    };
    let reports = files.iter().filter(|name| name.ends_with(".json"));
    reports.map(|name| Certificate { name: name.clone(), says: read(name) }).collect()
}

pub(crate) async fn list(State(panel): PanelState) -> ApiResult<Json<Reports>> {
    let work = |device: Arc<Device>| {
        let folder = device.folder.path();
        let files = StateFolder::report_file_names(folder)?;
        let certificates = certificates(folder, &files);
        Ok(Json(Reports { reports: device.folder.report_names()?, files, keys: key_names(folder), certificates }))
    };
    panel.on_device(work).await
}

pub(crate) async fn fetch(State(panel): PanelState, Path(name): Path<String>) -> ApiResult<Response> {
    panel.on_device(move |device| report_response(device.folder.path(), &name)).await
}

/// Lists the name and path of each state folder in the bay's archive, sorted by name.
fn archived_folders(panel: &Panel) -> Vec<(String, PathBuf)> {
    let home = panel.appliance.bay.as_ref().and_then(|bay| bay.archive.as_ref());
    let Some(home) = home else { return Vec::new() };
    let Ok(entries) = std::fs::read_dir(home) else { return Vec::new() };
    let mut folders: Vec<_> =
        entries.flatten().filter_map(|it| Some((it.file_name().into_string().ok()?, it.path()))).collect();
    folders.retain(|(_, path)| StateFolder::is_at(path));
    folders.sort();
    folders
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Archive {
    disks: Vec<Archived>,
}

#[derive(JsonSchema, Serialize)]
struct Archived {
    /// The name of the disk's state folder.
    folder: String,
    files: Vec<String>,
    /// The files of its verifications.
    verifications: Vec<String>,
    keys: Vec<&'static str>,
    certificates: Vec<Certificate>,
    /// What the latest 100 verifications say, oldest first.
    verification_records: Vec<VerificationRecord>,
}

pub(crate) async fn list_archive(State(panel): PanelState) -> ApiResult<Json<Archive>> {
    let work = move || {
        let mut disks = Vec::new();
        for (folder, path) in archived_folders(&panel) {
            let files = StateFolder::report_file_names(&path)?;
            if !files.is_empty() {
                let checks = verifications::file_names(&path)?;
                disks.push(Archived {
                    folder,
                    certificates: certificates(&path, &files),
                    files,
                    verification_records: verifications::read_latest(&path, &checks, MAX_LISTED)?,
                    verifications: checks,
                    keys: key_names(&path),
                });
            }
        }
        Ok(Json(Archive { disks }))
    };
    rmm_net::off_thread(work).await?
}

pub(crate) async fn fetch_archived(
    State(panel): PanelState,
    Path((folder, name)): Path<(String, String)>,
) -> ApiResult<Response> {
    let work = move || {
        let (_, path) =
            archived_folders(&panel).into_iter().find(|(it, _)| *it == folder).ok_or(ApiError::not_found("disk"))?;
        match verifications::read_file(&path, &name)? {
            Some(bytes) => Ok(file_response(&name, bytes)),
            None => report_response(&path, &name),
        }
    };
    rmm_net::off_thread(work).await?
}

/// Builds the response that holds the report or the public key called `name` in the state `folder`.
fn report_response(folder: &std::path::Path, name: &str) -> ApiResult<Response> {
    let key = || StateFolder::public_keys_in(folder).find(|(it, _)| *it == name).map(|(_, pem)| pem.into_bytes());
    let bytes = StateFolder::read_report_in(folder, name)?.or_else(key).ok_or(ApiError::not_found("report"))?;
    Ok(file_response(name, bytes))
}

/// Builds the response that holds the `bytes` of the record's file called `name`.
pub(crate) fn file_response(name: &str, bytes: Vec<u8>) -> Response {
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("json") => "application/json",
        Some("pdf") => "application/pdf",
        _ => "application/octet-stream",
    };
    // A certificate has inline styles and no script.
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"),
    ];
    (headers, bytes).into_response()
}
