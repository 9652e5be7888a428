//! Where a cartridge's log goes, and its signature.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use jiff::Timestamp;
use rmm_cartridge::state_home::state_home;
use rmm_certify::filing::open_station;
use rmm_certify::signed;
use rmm_device::{SignedRecord, Station};
use rmm_sanitize::file_digest;
use rmm_volume::Naming;
use serde::Serialize;

use crate::{Log, Order};

/// The folder for the logs, beside those of the cartridges.
const LOGS: &str = "logs";
/// The folder for the logs of plain downloads, in the user's state folder.
const PLAIN_LOGS: &str = "downloads";

pub(crate) struct Filing {
    station: Option<Station>,
    place: Place,
}

enum Place {
    Named(PathBuf),
    StateHome,
    /// In the folder that the user has named, which holds the cartridges' folders.
    BesideCopies,
    /// In the folder that the user has named, which holds the copies themselves.
    AmongCopies,
}

/// The files of one cartridge's log, in each of their folders.
pub(crate) struct LogFiles<'a> {
    station: Option<&'a Station>,
    /// Each folder, or why the user's state folder is not known.
    folders: Result<Vec<PathBuf>, String>,
    is_among_copies: bool,
    /// The name without its ending.
    stem: String,
    /// The JSON files that this log has taken, by the index of their folder.
    taken: Vec<(usize, PathBuf)>,
}

#[derive(Serialize)]
struct WithPage<'a> {
    #[serde(flatten)]
    log: &'a Log,
    /// The digest of the page, so that a signature covers that too.
    page_sha256: String,
}

impl Filing {
    pub fn open(order: &Order) -> anyhow::Result<Self> {
        let place = match &order.log_folder {
            Some(folder) => Place::Named(folder.clone()),
            None if order.is_plain() => Place::StateHome,
            None if order.naming == Naming::Kept && !order.is_for_several() => Place::AmongCopies,
            None => Place::BesideCopies,
        };
        let station = order.station.as_deref().map(|folder| open_station(Some(folder))).transpose()?;
        Ok(Self { station, place })
    }

    /// Plans the log of the download into the cartridge's `folders` that began at `started`.
    pub fn files_for(&self, folders: &[PathBuf], started: Timestamp) -> LogFiles<'_> {
        let name = folders.first().and_then(|folder| folder.file_name()).map(|name| name.display().to_string());
        let log_folders = match &self.place {
            Place::Named(folder) => Ok(vec![folder.clone()]),
            Place::StateHome => {
                state_home().map(|home| vec![home.join(PLAIN_LOGS)]).map_err(|_| "this user has no home folder".into())
            }
            Place::BesideCopies => Ok(folders.iter().map(|folder| folder.with_file_name(LOGS)).collect()),
            Place::AmongCopies => Ok(folders.iter().map(|folder| folder.join(LOGS)).collect()),
        };
        LogFiles {
            station: self.station.as_ref(),
            folders: log_folders,
            is_among_copies: matches!(self.place, Place::AmongCopies),
            stem: format!("{}_{}", started.strftime("%Y%m%dT%H%M%SZ"), name.as_deref().unwrap_or("download")),
            taken: Vec::new(),
        }
    }
}

/// `path`, or a longer one if a recording has that name.
fn free_or_folder(mut path: PathBuf) -> PathBuf {
    while path.is_file() {
        path.add_extension("d");
    }
    path
}

impl LogFiles<'_> {
    /// Writes a log that a later one of this run will replace.
    pub fn write_unsigned(&mut self, log: &Log) -> anyhow::Result<()> {
        self.write(log, None)
    }

    pub fn write_final(&mut self, log: &Log) -> anyhow::Result<()> {
        self.write(log, self.station)
    }

    /// The JSON files that have been written.
    pub fn written(&self) -> Vec<String> {
        self.taken.iter().map(|(_, path)| path.display().to_string()).collect()
    }

    /// Writes the log into each folder that takes it, and returns the first error.
    fn write(&mut self, log: &Log, station: Option<&Station>) -> anyhow::Result<()> {
        let folders = self.folders.clone().map_err(anyhow::Error::msg).context("there is no place for the log")?;
        let folders: Vec<_> = folders
            .into_iter()
            .map(|folder| if self.is_among_copies { free_or_folder(folder) } else { folder })
            .collect();
        let page = log.page();
        let document = WithPage { log, page_sha256: file_digest(page.as_bytes()) };
        let unsigned = serde_json::to_string_pretty(&document)? + "\n";
        let mut result = Ok(());
        let mut record = None;
        if let Some(station) = station {
            // The station notes a folder only if it exists. One that cannot be made fails again below.
            let filed_in = folders.iter().find(|folder| rmm_media::make_folder(folder).is_ok());
            match station.issue_record(&document, filed_in.map(PathBuf::as_path)) {
                Ok(issued) => record = Some(issued),
                Err(error) => result = Err(anyhow::Error::from(error).context("the log is not signed")),
            }
        }
        for (index, folder) in folders.iter().enumerate() {
            let written = self.write_in(index, folder, &page, &unsigned, record.as_ref());
            result = result.and(written.with_context(|| format!("cannot write the log in {}", folder.display())));
        }
        result
    }

    fn write_in(
        &mut self,
        index: usize,
        folder: &Path,
        page: &str,
        unsigned: &str,
        record: Option<&SignedRecord>,
    ) -> anyhow::Result<()> {
        let earlier = self.taken.iter().find(|(taken_index, _)| *taken_index == index).map(|(_, json)| json.clone());
        let json = match &earlier {
            Some(json) => json.clone(),
            None => reserve_name(folder, &self.stem)?,
        };
        let result = signed::write(&json.with_extension("html"), page.as_bytes()).and_then(|()| match record {
            Some(record) => signed::write_record(&json, record),
            None => signed::write(&json, unsigned.as_bytes()),
        });
        match (&result, earlier) {
            (_, Some(_)) => {}
            (Ok(()), None) => self.taken.push((index, json)),
            // The empty file would pass for a log. The write's error is the one to report.
            (Err(_), None) => _ = std::fs::remove_file(&json),
        }
        result
    }
}

/// Makes an empty JSON file under a name that no other log has.
fn reserve_name(folder: &Path, stem: &str) -> io::Result<PathBuf> {
    rmm_media::make_folder(folder)?;
    let mut path = folder.join(format!("{stem}.json"));
    let mut number = 1;
    loop {
        match rmm_media::create_visible(&path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => number += 1,
            created => return created.map(|_| path),
        }
        path = folder.join(format!("{stem}_{number}.json"));
    }
}
