//! The routes that download and restore an appliance's keys and reports as one file.

use std::io::{self, BufWriter, Read, Write};
use std::path::PathBuf;

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use rmm_cartridge::backup::{Backup, Outcome, Restore, RestoredFolder};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::appliance::send_bay_request;
use crate::failure::QueryParameters;
use crate::request_body::RequestBody;
use crate::{ApiError, ApiResult, BayRequest, Panel, PanelState};

const PIECE_BYTES: usize = 64 << 10;

#[derive(JsonSchema, Serialize)]
pub(crate) struct BackupContents {
    reports: usize,
    /// How many secret keys it holds.
    keys: usize,
    /// For each folder that the module cannot put into it, the name and the reason.
    left_out: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
pub(crate) struct BackupParameters {
    /// Allows a backup that leaves folders out.
    partial: Option<bool>,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Restoration {
    /// When the backup was made.
    #[schemars(with = "String", extend("format" = "date-time"))]
    made: Timestamp,
    /// The state folders that are now as the backup has them.
    restored: Vec<String>,
    /// The folders whose keys and records the machine had already.
    already_here: Vec<String>,
    /// The new names of folders that are kept, but not used: the machine has other records of that disk, or the folder is
    /// damaged, or its last sanitize had not passed.
    set_beside: Vec<String>,
    /// Why the disk that was ejected for the restore is not served again, if it is not.
    warning: Option<String>,
}

fn machine_folder(panel: &Panel) -> ApiResult<PathBuf> {
    let folder = panel.appliance.bay.as_ref().and_then(|bay| bay.archive.clone());
    folder.ok_or(ApiError::conflict("this module follows no USB disks, or has --state; copy its state folder instead"))
}

fn failure(status: StatusCode) -> impl Fn(anyhow::Error) -> ApiError {
    move |error| ApiError(status, format!("{error:#}"))
}

async fn list_backup(panel: &Panel) -> ApiResult<Backup> {
    let home = machine_folder(panel)?;
    rmm_net::off_thread(move || Backup::of(&home)).await?.map_err(failure(StatusCode::INTERNAL_SERVER_ERROR))
}

pub(crate) async fn describe(State(panel): PanelState) -> ApiResult<Json<BackupContents>> {
    let backup = list_backup(&panel).await?;
    Ok(Json(BackupContents { reports: backup.report_count(), keys: backup.key_count(), left_out: backup.left_out }))
}

pub(crate) async fn download(
    State(panel): PanelState,
    QueryParameters(parameters): QueryParameters<BackupParameters>,
) -> ApiResult<Response> {
    if panel.device().media.state().progress().is_some() {
        return Err(ApiError::conflict("a job is running, whose report the backup would lack"));
    }
    let backup = list_backup(&panel).await?;
    if !backup.left_out.is_empty() && parameters.partial != Some(true) {
        let left_out = backup.left_out.join("; ");
        return Err(ApiError::conflict(format!("a backup would lack {left_out}; `partial=true` allows that")));
    }
    panel.journal().info("a backup with the secret keys is being downloaded");
    let (sender, mut receiver) = mpsc::channel(1);
    tokio::task::spawn_blocking(move || {
        if let Err(error) = backup.write(BufWriter::with_capacity(PIECE_BYTES, BodyWriter(sender.clone()))) {
            tracing::warn!("the backup is not whole: {error:#}");
            // The reply then breaks off. Nobody is there to tell if the client has gone.
            let _ = sender.blocking_send(Err(io::Error::other(error)));
        }
    });
    let body = Body::from_stream(futures_util::stream::poll_fn(move |context| receiver.poll_recv(context)));
    let disposition = format!("attachment; filename=\"rmm-backup-{}.tar\"", Timestamp::now().strftime("%F"));
    Ok(([(header::CONTENT_TYPE, "application/x-tar".into()), (header::CONTENT_DISPOSITION, disposition)], body)
        .into_response())
}

/// A blocking writer of a reply's body.
struct BodyWriter(mpsc::Sender<io::Result<Bytes>>);

impl Write for BodyWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Ok(Bytes::copy_from_slice(data))).map_err(|_| io::Error::other("the client has gone"))?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) async fn restore(State(panel): PanelState, body: Body) -> ApiResult<Json<Restoration>> {
    let home = machine_folder(&panel)?;
    let mut source = RequestBody::new(body, "the rest of the file did not come");
    let receive = move || {
        let restore = Restore::receive(&home, &mut source)?;
        // The zeros that end a tar file follow. The reply could be lost if they were left unread, and the end of the
        // body comes as an error.
        let _ = io::copy(&mut source.take(PIECE_BYTES as u64), &mut io::sink());
        let is_needed = restore.is_needed()?;
        Ok((restore, is_needed))
    };
    let (restore, is_needed) = rmm_net::off_thread(receive)
        .await?
        .map_err(|error: anyhow::Error| ApiError::bad_request(format!("{error:#}; nothing was restored")))?;
    // A task of its own serves the disk again even if the client hangs up.
    let installing = tokio::spawn(async move { install(&panel, restore, is_needed).await });
    installing.await.map_err(io::Error::other)?.map(Json)
}

/// The served disk's module has its state in memory, so the disk is ejected first, and served again afterwards.
async fn install(panel: &Panel, restore: Restore, is_needed: bool) -> ApiResult<Restoration> {
    let ejected = if is_needed { served_disk(panel) } else { None };
    if is_needed && ejected.is_none() && panel.device().folder.path().starts_with(machine_folder(panel)?) {
        let why =
            "the module still has the state of a disk that was pulled; plug that in, or restart; nothing was restored";
        return Err(ApiError::conflict(why));
    }
    let made = restore.made;
    if ejected.is_some() {
        let not_restored = |ApiError(status, why)| ApiError(status, format!("{why}; nothing was restored"));
        send_bay_request(panel, BayRequest::Eject(None)).await.map_err(not_restored)?;
    }
    let installed = rmm_net::off_thread(move || restore.install()).await;
    let mut warning = None;
    if let Some(id) = ejected
        && let Err(ApiError(_, why)) = send_bay_request(panel, BayRequest::Choose(id)).await
    {
        warning = Some(format!("the disk is not served again: {why}"));
    }
    let folders = installed?.map_err(failure(StatusCode::CONFLICT))?;
    panel.journal().info("a backup of keys and reports is restored");
    Ok(Restoration {
        made,
        restored: names(&folders, Outcome::Restored),
        already_here: names(&folders, Outcome::AlreadyHere),
        set_beside: names(&folders, Outcome::SetBeside),
        warning,
    })
}

fn served_disk(panel: &Panel) -> Option<String> {
    let disks = panel.appliance.bay.as_ref()?.disks.borrow();
    disks.iter().find(|disk| disk.served).map(|disk| disk.id.clone())
}

fn names(folders: &[RestoredFolder], outcome: Outcome) -> Vec<String> {
    folders.iter().filter(|folder| folder.outcome == outcome).map(|folder| folder.name.clone()).collect()
}
