//! The state folder's files about sanitizing: the record, the signing key and the reports.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rmm_media::make_inherited_folder;
use rmm_sanitize::pages::Pages;
use rmm_sanitize::{FullReport, PublicKey, Record, RunState, Signer, SigningKey, Verdict};
use serde::{Deserialize, Serialize};

use crate::state::{FORMAT, read_json, read_json_up_to};
use crate::{ReportStage, SignedRecord, StateError, StateFolder, Station};

pub(crate) const RECORD_FILE: &str = "sanitize.json";
/// The format version of the record file. A version of `rmm` that knows only format 1 would read a medium wrongly whose
/// label takes a block.
const RECORD_FORMAT: u32 = 2;
pub(crate) const SIGNING_KEY_FILE: &str = "signing-key.json";
const PUBLIC_KEY_FILE: &str = "public-key.json";
const PEM_FILE: &str = "public-key.pem";
/// The station's public key. This file is in the station's folder, and in each state folder whose reports the station
/// has signed.
pub(crate) const STATION_PEM_FILE: &str = "station-key.pem";
pub(crate) const REPORTS: &str = "reports";

#[derive(Serialize)]
struct RecordFile<D> {
    format: u32,
    #[serde(flatten)]
    dossier: D,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyFile<K> {
    pub format: u32,
    pub ed25519: K,
}

pub struct ReportFiles {
    pub json: PathBuf,
    /// The certificate in HTML.
    pub certificate: PathBuf,
}

impl ReportFiles {
    pub fn beside(json: PathBuf) -> Self {
        Self { certificate: json.with_extension("html"), json }
    }

    pub fn pdf(&self) -> PathBuf {
        self.json.with_extension("pdf")
    }

    /// Where the detached signature of `file` is.
    pub fn signature_of(file: &Path) -> PathBuf {
        file.with_added_extension("sig")
    }

    /// Every file of the report, in the order in which they are written.
    pub fn all(&self) -> [PathBuf; 5] {
        let json = self.json.clone();
        let pdf = self.pdf();
        [json.clone(), Self::signature_of(&json), self.certificate.clone(), pdf.clone(), Self::signature_of(&pdf)]
    }
}

/// Takes a copy of each report as soon as it is signed.
#[doc(hidden)]
pub trait ReportReceiver: Send + Sync + std::panic::RefUnwindSafe {
    /// The folder that the copies go to.
    fn folder(&self) -> &Path;

    /// Stores a copy of `report`. A failure is the receiver's to report, and does not stop the run.
    fn receive(&self, report: &SignedRecord);
}

pub(crate) fn read_pem(path: &Path) -> Option<PublicKey> {
    let mut text = String::new();
    io::Read::read_to_string(&mut io::Read::take(File::open(path).ok()?, 4096), &mut text).ok()?;
    PublicKey::from_pem(&text)
}

/// Reads the file `first`, which is always made before `second`. Fails if `first` is missing while `second` exists,
/// since `first` was then lost.
pub(crate) fn read_unless_lost<T: serde::de::DeserializeOwned>(
    folder: &Path,
    first: &str,
    second: &str,
) -> Result<Option<T>, StateError> {
    let second_exists = folder.join(second).exists();
    match read_json_up_to(if first == RECORD_FILE { RECORD_FORMAT } else { FORMAT }, &folder.join(first))? {
        None if second_exists => Err(StateError::missing(folder.join(first))),
        found => Ok(found),
    }
}

/// The paths of a report's files, relative to the state folder.
fn relative_report_paths(run: u32, verdict: Verdict) -> ReportFiles {
    ReportFiles::beside(format!("{REPORTS}/run-{run:04}-{verdict}.json").into())
}

impl StateFolder {
    /// The bad-block table and latest run in `folder`. Takes no lock and makes nothing.
    pub fn read_dossier(folder: &Path) -> Result<Option<RunState>, StateError> {
        read_unless_lost(folder, RECORD_FILE, SIGNING_KEY_FILE)
    }

    /// The part of [`Self::read_dossier`] that is about the standard's steps.
    pub fn read_record(folder: &Path) -> Result<Option<Record>, StateError> {
        Ok(Self::read_dossier(folder)?.map(|dossier| dossier.record))
    }

    /// The key of the station that has last signed reports in `folder`. Takes no lock and makes nothing.
    pub fn read_station_key(folder: &Path) -> Option<PublicKey> {
        read_pem(&folder.join(STATION_PEM_FILE))
    }

    /// Has `station` sign the reports from now on.
    pub fn sign_with(&self, station: Station) {
        *self.station.lock() = Some(station);
    }

    /// Hands each report to `receiver` from now on.
    #[doc(hidden)]
    pub fn copy_reports_to(&self, receiver: Arc<dyn ReportReceiver>) {
        *self.report_receiver.lock() = Some(receiver);
    }

    /// The station that was given to [`Self::sign_with`].
    #[doc(hidden)]
    pub fn station(&self) -> Option<Station> {
        self.station.lock().clone()
    }

    /// The station that has the key of a run's `signer`: the one that this module was given, or else the one in the
    /// signer's folder. `None` if neither has that key.
    pub(crate) fn station_of(&self, signer: &Signer) -> Option<Station> {
        let has_key = |station: &Station| station.key.public_key() == signer.key;
        self.station().filter(has_key).or_else(|| Station::existing(signer.folder.as_ref()?).filter(has_key))
    }

    /// The key that checks the reports of the module in `folder`. Takes no lock and makes nothing.
    pub fn read_public_key(folder: &Path) -> Result<Option<PublicKey>, StateError> {
        Ok(read_json::<KeyFile<PublicKey>>(&folder.join(PUBLIC_KEY_FILE))?.map(|file| file.ed25519))
    }

    pub(crate) fn save_dossier(&self, dossier: &RunState) -> Result<(), StateError> {
        self.save_json(RECORD_FILE, &RecordFile { format: RECORD_FORMAT, dossier })
    }

    /// The module's own signing key, or `None` before the first run.
    pub(crate) fn read_signing_key(&self) -> Result<Option<SigningKey>, StateError> {
        Ok(read_unless_lost::<KeyFile<SigningKey>>(self.path(), SIGNING_KEY_FILE, PUBLIC_KEY_FILE)?
            .map(|file| file.ed25519))
    }

    /// The station that signs a report: the run's own `signer`, or else the one that this module was given, or else the
    /// module itself.
    pub(crate) fn signing_station(&self, signer: Option<&Signer>) -> Result<Station, StateError> {
        let runs_station = signer.and_then(|signer| self.station_of(signer));
        if signer.is_some() && runs_station.is_none() {
            tracing::warn!(
                "the key of the station that began this run cannot be read, so another key signs its report"
            );
        }
        if let Some(station) = runs_station.or_else(|| self.station()) {
            self.save_pem(STATION_PEM_FILE, station.key.public_key())?;
            return Ok(station);
        }
        let key = match self.read_signing_key()? {
            Some(key) => key,
            None => {
                let key = SigningKey::generate().map_err(|cause| self.io_error(SIGNING_KEY_FILE, cause))?;
                self.save_json(SIGNING_KEY_FILE, &KeyFile { format: FORMAT, ed25519: &key })?;
                key
            }
        };
        if Self::read_public_key(self.path())? != Some(key.public_key()) {
            self.save_json(PUBLIC_KEY_FILE, &KeyFile { format: FORMAT, ed25519: key.public_key() })?;
        }
        self.save_pem(PEM_FILE, key.public_key())?;
        Ok(Station { folder: self.path().into(), key })
    }

    fn save_pem(&self, name: &str, key: PublicKey) -> Result<(), StateError> {
        let is_up_to_date = read_pem(&self.path().join(name)) == Some(key);
        if is_up_to_date { Ok(()) } else { self.save(name, |file| file.write_all(key.pem().as_bytes())) }
    }

    pub(crate) fn report_files(&self, run: u32, verdict: Verdict) -> ReportFiles {
        ReportFiles::beside(self.path().join(relative_report_paths(run, verdict).json))
    }

    /// Signs and saves a report. The signing station keeps every report. In `reports/`, a run keeps its latest report
    /// of each verdict, but its "incomplete" report is deleted once it has another.
    pub(crate) fn save_report(
        &self,
        full: &FullReport,
        signer: Option<&Signer>,
        stage: ReportStage,
    ) -> Result<(), StateError> {
        let to_state_error = |cause| self.io_error(REPORTS, cause);
        if !self.is_writable() {
            return Err(to_state_error(io::ErrorKind::ReadOnlyFilesystem.into()));
        }
        let station = self.signing_station(signer)?;
        let run = full.report.run;
        let verdict = full.report.verdict;
        let receiver = self.report_receiver.lock().clone();
        let run_id = full.run_id.as_deref().unwrap_or_default();
        let filed_in = receiver.as_ref().map(|it| it.folder());
        let report = station.issue_report(full, run_id, Pages::of_run(full), stage, filed_in)?;
        make_inherited_folder(&self.path().join(REPORTS)).map_err(to_state_error)?;
        for (name, bytes) in report.files_at(&relative_report_paths(run, verdict).json) {
            self.save(&name.to_string_lossy(), |file| file.write_all(bytes))?;
        }
        if verdict != Verdict::Incomplete {
            for name in relative_report_paths(run, Verdict::Incomplete).all().iter().rev() {
                self.remove(&name.to_string_lossy())?;
            }
        }
        if let Some(receiver) = receiver {
            receiver.receive(&report);
        }
        Ok(())
    }

    /// The names of all files of the reports in the state `folder`, oldest first. Takes no lock.
    pub fn report_file_names(folder: &Path) -> io::Result<Vec<String>> {
        let entries = match fs::read_dir(folder.join(REPORTS)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let mut names: Vec<_> = names.filter(|name| name.starts_with("run-")).collect();
        names.sort();
        Ok(names)
    }

    /// The file names of the JSON reports and the HTML certificates, oldest first.
    pub fn report_names(&self) -> io::Result<Vec<String>> {
        let names = Self::report_file_names(self.path())?.into_iter();
        Ok(names.filter(|name| name.ends_with(".json") || name.ends_with(".html")).collect())
    }

    /// Reads a report's file, or gives `None` unless [`Self::report_file_names`] has `name`.
    pub fn read_report(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        Self::read_report_in(self.path(), name)
    }

    /// Like [`Self::read_report`], for the state `folder`. Takes no lock.
    pub fn read_report_in(folder: &Path, name: &str) -> io::Result<Option<Vec<u8>>> {
        let is_listed = Self::report_file_names(folder)?.iter().any(|listed| listed == name);
        if !is_listed {
            return Ok(None);
        }
        Ok(Some(fs::read(folder.join(REPORTS).join(name))?))
    }

    /// The public keys that have signed reports in the state `folder`, in PEM, by their files' names.
    pub fn public_keys_in(folder: &Path) -> impl Iterator<Item = (&'static str, String)> {
        [PEM_FILE, STATION_PEM_FILE].into_iter().filter_map(|name| Some((name, read_pem(&folder.join(name))?.pem())))
    }
}
