//! The state folder's files about sanitizing: the record, the signing key and the reports.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rmm_sanitize::{PublicKey, Record, Report, SigningKey, Verdict};
use serde::{Deserialize, Serialize};

use crate::state::{FORMAT, read_json};
use crate::{StateError, StateFolder};

pub(crate) const RECORD_FILE: &str = "sanitize.json";
const SIGNING_KEY_FILE: &str = "signing-key.json";
const PUBLIC_KEY_FILE: &str = "public-key.json";
pub(crate) const REPORTS: &str = "reports";

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct RecordFile<R> {
    format: u32,
    record: R,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct KeyFile<K> {
    format: u32,
    ed25519: K,
}

pub struct ReportFiles {
    pub json: PathBuf,
    pub certificate: PathBuf,
}

/// `first` is always made before `second`. So if it is missing while `second` is there, it was lost.
fn read_unless_lost<T: serde::de::DeserializeOwned>(
    folder: &Path,
    first: &str,
    second: &str,
) -> Result<Option<T>, StateError> {
    let second_exists = folder.join(second).exists();
    match read_json(&folder.join(first))? {
        None if second_exists => Err(StateError::missing(folder.join(first))),
        found => Ok(found),
    }
}

fn report_name(run: u32, verdict: Verdict, extension: &str) -> String {
    format!("{REPORTS}/run-{run:04}-{verdict}.{extension}")
}

impl StateFolder {
    /// The bad-block table and latest run in `folder`. Takes no lock and makes nothing.
    pub fn read_record(folder: &Path) -> Result<Option<Record>, StateError> {
        Ok(read_unless_lost::<RecordFile<Record>>(folder, RECORD_FILE, SIGNING_KEY_FILE)?.map(|file| file.record))
    }

    /// The key that checks the reports of the module in `folder`. Takes no lock and makes nothing.
    pub fn read_public_key(folder: &Path) -> Result<Option<PublicKey>, StateError> {
        Ok(read_json::<KeyFile<PublicKey>>(&folder.join(PUBLIC_KEY_FILE))?.map(|file| file.ed25519))
    }

    pub(crate) fn save_record(&self, record: &Record) -> Result<(), StateError> {
        self.save_json(RECORD_FILE, &RecordFile { format: FORMAT, record })
    }

    /// `None` before the first run.
    pub(crate) fn read_signing_key(&self) -> Result<Option<SigningKey>, StateError> {
        Ok(read_unless_lost::<KeyFile<SigningKey>>(self.path(), SIGNING_KEY_FILE, PUBLIC_KEY_FILE)?
            .map(|file| file.ed25519))
    }

    fn signing_key(&self) -> Result<SigningKey, StateError> {
        let key = match self.read_signing_key()? {
            Some(key) => key,
            None => {
                let key = SigningKey::generate().map_err(|cause| self.failed(SIGNING_KEY_FILE, cause))?;
                self.save_json(SIGNING_KEY_FILE, &KeyFile { format: FORMAT, ed25519: &key })?;
                key
            }
        };
        if Self::read_public_key(self.path())? != Some(key.public_key()) {
            self.save_json(PUBLIC_KEY_FILE, &KeyFile { format: FORMAT, ed25519: key.public_key() })?;
        }
        Ok(key)
    }

    pub(crate) fn report_files(&self, run: u32, verdict: Verdict) -> ReportFiles {
        let [json, certificate] =
            ["json", "html"].map(|extension| self.path().join(report_name(run, verdict, extension)));
        ReportFiles { json, certificate }
    }

    /// A run keeps its latest report of each verdict, but "incomplete" gives way to a real one.
    pub(crate) fn save_report(&self, report: &Report) -> Result<(), StateError> {
        let key = self.signing_key()?;
        let failed = |cause| self.failed(REPORTS, cause);
        let (json, signature) = key.sign(report).map_err(failed)?;
        rmm_media::make_folder(&self.path().join(REPORTS)).map_err(failed)?;
        self.save(&report_name(report.run, report.verdict, "json"), |file| file.write_all(json.as_bytes()))?;
        drop(json);
        let page = rmm_sanitize::certificate(report, key.public_key(), &signature);
        self.save(&report_name(report.run, report.verdict, "html"), |file| file.write_all(page.as_bytes()))?;
        for extension in ["json", "html"].into_iter().filter(|_| report.verdict != Verdict::Incomplete) {
            self.remove(&report_name(report.run, Verdict::Incomplete, extension))?;
        }
        Ok(())
    }

    /// The file names of the reports and certificates, oldest first.
    pub fn report_names(&self) -> io::Result<Vec<String>> {
        let entries = match std::fs::read_dir(self.path().join(REPORTS)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let mut names: Vec<_> = names.filter(|name| name.starts_with("run-")).collect();
        names.sort();
        Ok(names)
    }

    /// `None` unless [`Self::report_names`] has `name`.
    pub fn read_report(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let is_listed = self.report_names()?.iter().any(|listed| listed == name);
        is_listed.then(|| std::fs::read(self.path().join(REPORTS).join(name))).transpose()
    }
}
