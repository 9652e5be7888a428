//! The routes for sanitize reports and their public keys, for the current media and for every earlier disk.

use std::path::PathBuf;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use rmm_device::{Device, StateFolder};
use serde_json::json;

use crate::{Answer, Failure, Panel, Shared};

fn key_names(folder: &std::path::Path) -> Vec<&'static str> {
    StateFolder::public_keys_in(folder).map(|(name, _)| name).collect()
}

pub(crate) async fn list(State(panel): Shared) -> Answer {
    let work = |device: Arc<Device>| {
        let files = StateFolder::report_file_names(device.folder.path())?;
        let keys = key_names(device.folder.path());
        Ok(Json(json!({ "reports": device.folder.report_names()?, "files": files, "keys": keys })))
    };
    panel.on_device(work).await
}

pub(crate) async fn fetch(State(panel): Shared, Path(name): Path<String>) -> Answer<Response> {
    panel.on_device(move |device| read(device.folder.path(), &name)).await
}

/// Lists the name and path of each state folder in the bay's archive, sorted by name.
fn archived(panel: &Panel) -> Vec<(String, PathBuf)> {
    let home = panel.appliance.bay.as_ref().and_then(|bay| bay.archive.as_ref());
    let Some(home) = home else { return Vec::new() };
    let Ok(entries) = std::fs::read_dir(home) else { return Vec::new() };
    let mut folders: Vec<_> =
        entries.flatten().filter_map(|it| Some((it.file_name().into_string().ok()?, it.path()))).collect();
    folders.retain(|(_, path)| StateFolder::is_at(path));
    folders.sort();
    folders
}

pub(crate) async fn list_archive(State(panel): Shared) -> Answer {
    let work = move || {
        let mut disks = Vec::new();
        for (folder, path) in archived(&panel) {
            let files = StateFolder::report_file_names(&path)?;
            if !files.is_empty() {
                disks.push(json!({ "folder": folder, "files": files, "keys": key_names(&path) }));
            }
        }
        Ok(Json(json!({ "disks": disks })))
    };
    rmm_net::off_thread(work).await?
}

pub(crate) async fn fetch_archived(
    State(panel): Shared,
    Path((folder, name)): Path<(String, String)>,
) -> Answer<Response> {
    let work = move || {
        let (_, path) = archived(&panel).into_iter().find(|(it, _)| *it == folder).ok_or(Failure::not_found("disk"))?;
        read(&path, &name)
    };
    rmm_net::off_thread(work).await?
}

fn read(folder: &std::path::Path, name: &str) -> Answer<Response> {
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("json") => "application/json",
        Some("pdf") => "application/pdf",
        _ => "application/octet-stream",
    };
    // A certificate has inline styles and no script.
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"),
    ];
    let key = || StateFolder::public_keys_in(folder).find(|(it, _)| *it == name).map(|(_, pem)| pem.into_bytes());
    let bytes = StateFolder::read_report_in(folder, name)?.or_else(key).ok_or(Failure::not_found("report"))?;
    Ok((headers, bytes).into_response())
}
