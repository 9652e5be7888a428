//! Numbers a station's records, ties each to the one before, and keeps them all in the station's folder.
//!
//! A record is written first, and `chain.json` afterwards. After a crash in between, the next record finds the
//! former under its number, and follows it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rmm_media::{inherit_owner, make_inherited_folder, replace_file};
use rmm_sanitize::pages::Pages;
use rmm_sanitize::{Custody, file_digest};
use serde::Serialize;

use super::head::Head;
use super::{SignedRecord, Station};
use crate::state::read_json;
use crate::{ReportFiles, StateError};

const RECORDS: &str = "records";
const HEAD_FILE: &str = "chain.json";

/// Whether a run's report is there to stay.
#[doc(hidden)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReportStage {
    /// It stands in for the run's next report, in case a power cut prevents that one. It is not in the chain.
    Provisional,
    Final,
}

impl Station {
    /// Signs and keeps the report of the run `run_id`. The caller will put a copy into the folder `filed_in`.
    #[doc(hidden)]
    pub fn issue_report(
        &self,
        document: &impl Serialize,
        run_id: &str,
        pages: Pages,
        stage: ReportStage,
        filed_in: Option<&Path>,
    ) -> Result<SignedRecord, StateError> {
        let provisional_path = self.folder.join(RECORDS).join(format!("open-{run_id}.json"));
        if stage == ReportStage::Provisional {
            let mut report = self.sign(document, Some(pages), Custody { provisional: true, ..Custody::default() })?;
            if self.can_keep_records() {
                let _lock = self.lock_records()?;
                keep(&mut report, provisional_path)?;
                let mut head = self.read_head()?;
                head.note_opening(run_id, self.name_of_outside_folder(filed_in));
                self.write_head(&head)?;
            }
            return Ok(report);
        }
        let report = self.append(document, Some((run_id, pages)), filed_in)?;
        if report.kept_at.is_some() {
            remove_report(provisional_path)?;
        }
        Ok(report)
    }

    /// Signs and keeps a record that has no certificate. The caller will put a copy into the folder `filed_in`.
    #[doc(hidden)]
    pub fn issue_record(&self, document: &impl Serialize, filed_in: Option<&Path>) -> Result<SignedRecord, StateError> {
        self.append(document, None, filed_in)
    }

    /// Adds a record to the chain. A report has a `run`: its ID, and its certificate.
    fn append(
        &self,
        document: &impl Serialize,
        run: Option<(&str, Pages)>,
        filed_in: Option<&Path>,
    ) -> Result<SignedRecord, StateError> {
        let (run_id, pages) = run.unzip();
        if !self.can_keep_records() {
            tracing::warn!("{} cannot be written, so this record is in no chain", self.folder.display());
            return self.sign(document, pages, Custody::default());
        }
        let _lock = self.lock_records()?;
        let mut head = self.read_head()?;
        let link = head.next_link(run_id, self.name_of_outside_folder(filed_in));
        let path = self.record_path(link.number);
        let mut record = self.sign(document, pages, Custody { chain: Some(link), ..Custody::default() })?;
        keep(&mut record, path)?;
        head.advance(file_digest(record.json.as_bytes()));
        self.write_head(&head)?;
        Ok(record)
    }

    /// A name for `folder` that a new folder at the same path does not have. `None` for a folder of the station's own.
    fn name_of_outside_folder(&self, folder: Option<&Path>) -> Option<String> {
        let folder = folder?.canonicalize().ok()?;
        if self.folder.canonicalize().is_ok_and(|station| folder.starts_with(station)) {
            return None;
        }
        let born = fs::metadata(&folder).and_then(|it| it.created()).ok().and_then(|it| Timestamp::try_from(it).ok());
        Some(born.map_or_else(|| folder.display().to_string(), |born| format!("{}, made {born}", folder.display())))
    }

    fn write_head(&self, head: &Head) -> Result<(), StateError> {
        let path = self.folder.join(HEAD_FILE);
        let text = serde_json::to_string_pretty(head).map_err(|cause| error_at(&path)(cause.into()))? + "\n";
        write_file(&path, text.as_bytes())
    }

    /// Reads `chain.json`, and follows any records that were written after it.
    fn read_head(&self) -> Result<Head, StateError> {
        let mut head: Head = read_json(&self.folder.join(HEAD_FILE))?.unwrap_or_default();
        while let Some(number) = head.number.checked_add(1) {
            let path = self.record_path(number);
            match fs::read(&path) {
                Ok(file) => head.advance(file_digest(&file)),
                Err(error) if error.kind() == io::ErrorKind::NotFound => break,
                Err(error) => return Err(error_at(&path)(error)),
            }
        }
        Ok(head)
    }

    fn sign(
        &self,
        document: &impl Serialize,
        pages: Option<Pages>,
        custody: Custody,
    ) -> Result<SignedRecord, StateError> {
        SignedRecord::sign(&self.key, document, pages, custody).map_err(error_at(&self.folder))
    }

    /// Whether the station's folder takes files. A key may be kept on a medium that is write-protected.
    fn can_keep_records(&self) -> bool {
        rmm_os::file::check_writable(&self.folder).is_ok()
    }

    /// Locks the chain until the result is dropped. Runs on several media, and several commands, end at the same time.
    fn lock_records(&self) -> Result<File, StateError> {
        let records = self.folder.join(RECORDS);
        let lock = || {
            make_inherited_folder(&records)?;
            rmm_os::lock::wait_for_folder(&records)
        };
        lock().map_err(error_at(&records))
    }

    fn record_path(&self, number: u64) -> PathBuf {
        self.folder.join(RECORDS).join(format!("{number:06}.json"))
    }
}

fn error_at(path: &Path) -> impl Fn(io::Error) -> StateError {
    |cause| StateError::Io { path: path.to_owned(), cause }
}

/// Writes the files of `record` into the station's folder, with the JSON file at `json`.
fn keep(record: &mut SignedRecord, json: PathBuf) -> Result<(), StateError> {
    for (path, bytes) in record.files_at(&json) {
        write_file(&path, bytes)?;
    }
    record.kept_at = Some(json);
    Ok(())
}

fn write_file(path: &Path, bytes: &[u8]) -> Result<(), StateError> {
    let write = |file: &mut File| {
        inherit_owner(file, &rmm_os::placing::open_folder(rmm_media::folder_of(path))?)?;
        file.write_all(bytes)
    };
    replace_file(path, 0o600, write).map_err(error_at(path))
}

/// Removes the files of the report at `json`, if there is one. The JSON file goes last.
fn remove_report(json: PathBuf) -> Result<(), StateError> {
    for path in ReportFiles::beside(json).all().iter().rev() {
        match fs::remove_file(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error_at(path)(error)),
            _ => {}
        }
    }
    Ok(())
}
