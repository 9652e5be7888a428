//! Puts signed records where the user wants them. The signing station keeps its own copy of each.

mod destination;
mod numbered;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rmm_cartridge::state_home::default_station_folder;
use rmm_device::{ReportFiles, ReportStage, SignedRecord, Station};
use rmm_media::folder_of;
use rmm_sanitize::pages::Pages;
use serde::Serialize;

use crate::signed;
use crate::verify::VERIFICATIONS;
pub(crate) use destination::Destination;
pub use destination::read_regular_file;
pub(crate) use numbered::file_numbered;

/// A record that has been signed and stored.
pub struct Filed {
    /// The JSON file: the copy that the user asked for, or else the station's own.
    pub path: PathBuf,
    pub record: SignedRecord,
}

/// Signs and stores the reports of a run that no module of ours performs.
pub struct Filing {
    station: Station,
    destination: Option<Destination>,
}

impl Filing {
    /// Opens the `station`, or else the user's default one, and checks that reports can be copied to `json`. Call this
    /// before anything is erased.
    pub fn new(station: Option<&Path>, json: Option<&Path>) -> anyhow::Result<Self> {
        let destination = json.map(Destination::check).transpose()?;
        Ok(Self { station: open_station(station)?, destination })
    }

    /// Signs and stores a report of the run `run_id`. `document` has the fields `format`, `kind` and `run_id`.
    pub fn file_report(
        &self,
        document: &impl Serialize,
        run_id: &str,
        pages: Pages,
        stage: ReportStage,
    ) -> anyhow::Result<Filed> {
        let filed_in = self.destination.as_ref().map(|it| folder_of(&it.json));
        let record = self.station.issue_report(document, run_id, pages, stage, filed_in)?;
        let Some(destination) = &self.destination else {
            let path = record.kept_at.clone().context("the station's folder cannot be written; give --report")?;
            return Ok(Filed { path, record });
        };
        destination.write(&record).with_context(|| describe_lost_copy(&record))?;
        Ok(Filed { path: destination.json.clone(), record })
    }
}

/// Whether the user means a folder by `path`: it is one, or it ends in a slash.
pub fn names_a_folder(path: &Path) -> bool {
    path.is_dir() || path.to_string_lossy().ends_with(std::path::is_separator)
}

/// The JSON file that the user means by `path`: that file, or `NAME.json` in that folder, which is made if need be.
pub fn report_path(path: &Path, name: &str) -> anyhow::Result<PathBuf> {
    if !names_a_folder(path) {
        return Ok(path.to_owned());
    }
    rmm_media::make_folder(path).with_context(|| format!("cannot make {}", path.display()))?;
    Ok(path.join(format!("{name}.json")))
}

/// Whether `path` may be a record's JSON file. A user may give that any name but a certificate's.
pub fn is_record_name(path: &Path) -> bool {
    match path.extension().and_then(|it| it.to_str()) {
        Some("json") => true,
        Some("pdf" | "html" | "pem") => false,
        _ => ReportFiles::signature_of(path).exists(),
    }
}

/// Calls `visit` with the path and the bytes of each file in `folder` that may be a record.
pub fn visit_records(folder: &Path, mut visit: impl FnMut(&Path, &[u8])) -> anyhow::Result<()> {
    let context = || format!("cannot read {}", folder.display());
    for entry in fs::read_dir(folder).with_context(context)? {
        let path = entry.with_context(context)?.path();
        if is_record_name(&path)
            && let Some(file) = read_regular_file(&path)
        {
            visit(&path, &file);
        }
    }
    Ok(())
}

/// Opens the station in `folder`, or else the user's default station.
pub fn open_station(folder: Option<&Path>) -> anyhow::Result<Station> {
    match folder {
        Some(folder) => Ok(Station::open(folder)?),
        None => Ok(Station::open(&default_station_folder()?)?),
    }
}

/// Checks, before a medium is read, that [`file_verification`] can write to `path` and will replace nothing.
pub fn check_verification_path(path: &Path) -> anyhow::Result<()> {
    if path.is_dir() {
        return signed::check_folder_writable(&path.join("verify.json"), "record");
    }
    let key = signed::key_path_for(path);
    ensure!(!signed::are_same_file(path, &key), "{} would be the name of the key; name the JSON file", path.display());
    for file in [path, &ReportFiles::signature_of(path), &key] {
        ensure!(signed::is_absent_or_empty(file), "{} exists; choose another name for the record", file.display());
    }
    signed::check_folder_writable(path, "record")
}

/// Signs and stores the record of a verification. `path` is its JSON file, or a folder in which it gets the next
/// number. Without one, it goes into the station's `verifications/`.
pub fn file_verification(station: &Station, document: &impl Serialize, path: Option<&Path>) -> anyhow::Result<Filed> {
    match path {
        None => file_numbered(station, document, &station.folder.join(VERIFICATIONS), "verify"),
        Some(folder) if folder.is_dir() => file_numbered(station, document, folder, "verify"),
        Some(json) => {
            let record = station.issue_record(document, Some(folder_of(json)))?;
            // Another command may have taken the name while the medium was read.
            let write = || {
                check_verification_path(json)?;
                signed::write_record(json, &record)
            };
            write().with_context(|| describe_lost_copy(&record))?;
            Ok(Filed { path: json.to_owned(), record })
        }
    }
}

/// Says where `record` is, after its copy has failed.
fn describe_lost_copy(record: &SignedRecord) -> String {
    match &record.kept_at {
        Some(path) => format!("the record is only in {}", path.display()),
        None => "the record is not stored".into(),
    }
}
