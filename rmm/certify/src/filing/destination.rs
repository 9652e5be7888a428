//! The place that the user names for the copy of a run's report.
//!
//! The latest report has the name that the user gave. An earlier report under that name is first renamed to
//! `NAME.earlier-N`, so that no report is ever lost.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use rmm_device::{ReportFiles, ReportReceiver, SignedRecord};
use rmm_media::folder_of;
use rmm_sanitize::{PublicKey, read_signed};
use serde::Deserialize;

use crate::signed;

const SIGNATURE_LENGTH: usize = 64;

pub(crate) struct Destination {
    pub json: PathBuf,
}

/// The fields that tell a run's report from other records.
#[derive(Deserialize)]
struct ReportHeading {
    /// A report on a medium has no kind.
    kind: Option<String>,
    run_id: Option<String>,
    #[serde(default)]
    provisional: bool,
}

/// The report that has the destination's name now.
struct EarlierReport {
    bytes: Vec<u8>,
    heading: ReportHeading,
    key: PublicKey,
}

impl Destination {
    /// Checks, before the medium is written, that a report can go to `json` and its companion files. Those names must
    /// be free, or an earlier report's.
    pub fn check(json: &Path) -> anyhow::Result<Self> {
        let files = ReportFiles::beside(json.to_owned());
        for other in [&files.certificate, &files.pdf(), &signed::key_path_for(json)] {
            ensure!(
                !signed::are_same_file(json, other),
                "--report names the JSON file; the certificates go beside it as .html and .pdf"
            );
        }
        let destination = Self { json: json.to_owned() };
        let earlier = destination.earlier_report();
        for path in all_files(json) {
            let is_ours = || earlier.as_ref().is_some_and(|earlier| is_file_of_report(&path, &files, earlier.key));
            ensure!(
                signed::is_absent_or_empty(&path) || is_ours(),
                "{} exists, and is no report of ours; choose another name",
                path.display()
            );
        }
        signed::check_folder_writable(json, "report")?;
        Ok(destination)
    }

    /// Copies `report` here.
    pub fn write(&self, report: &SignedRecord) -> anyhow::Result<()> {
        self.write_files(report.key, &report.files_at(&self.json), report.json.as_bytes())
    }

    /// Copies the stored report `from` here.
    pub fn copy(&self, from: &ReportFiles, key: PublicKey) -> anyhow::Result<()> {
        let mut contents = Vec::new();
        for path in from.all() {
            contents.push(signed::read(&path)?);
        }
        let paths = ReportFiles::beside(self.json.clone()).all();
        let files: Vec<_> = paths.into_iter().zip(contents.iter().map(Vec::as_slice)).collect();
        self.write_files(key, &files, &contents[0])
    }

    /// Writes the `files` of the report whose JSON file has the bytes `json`, and its `key`.
    fn write_files(&self, key: PublicKey, files: &[(PathBuf, &[u8])], json: &[u8]) -> anyhow::Result<()> {
        // Two commands may name the same file. A file system without locks still takes the report.
        let lock = rmm_os::lock::wait_for_folder(self.folder());
        if let Err(error) = &lock {
            tracing::debug!("cannot lock {}: {error}", self.folder().display());
        }
        let (heading, _) = read_signed::<ReportHeading>(json)?;
        let is_superseded = |earlier: &EarlierReport| {
            earlier.bytes == json || (earlier.heading.provisional && earlier.heading.run_id == heading.run_id)
        };
        if self.earlier_report().is_some_and(|earlier| is_superseded(&earlier)) {
            let pdf = ReportFiles::beside(self.json.clone()).pdf();
            if pdf.exists() {
                fs::remove_file(&pdf).with_context(|| format!("cannot remove {}", pdf.display()))?;
            }
        } else if all_files(&self.json).iter().any(|path| !signed::is_absent_or_empty(path)) {
            self.keep_earlier_files()?;
        }
        let pem = key.pem();
        let key_file = (signed::key_path_for(&self.json), pem.as_bytes());
        for path in all_files(&self.json) {
            if let Some((_, bytes)) = files.iter().chain([&key_file]).find(|(name, _)| *name == path) {
                signed::write(&path, bytes)?;
            }
        }
        Ok(())
    }

    fn earlier_report(&self) -> Option<EarlierReport> {
        let bytes = read_regular_file(&self.json)?;
        let (heading, key) = read_signed::<ReportHeading>(&bytes).ok()?;
        let is_report = heading.kind.as_deref().is_none_or(|kind| kind == "module-run");
        is_report.then_some(EarlierReport { bytes, heading, key })
    }

    /// Renames the files that have the destination's names.
    fn keep_earlier_files(&self) -> anyhow::Result<()> {
        for (from, to) in all_files(&self.json).iter().zip(all_files(&self.free_earlier_name()?)).rev() {
            if !signed::is_absent_or_empty(from) {
                rmm_os::placing::rename_replacing(from, &to)
                    .with_context(|| format!("cannot keep {} as {}", from.display(), to.display()))?;
            }
        }
        Ok(())
    }

    fn free_earlier_name(&self) -> anyhow::Result<PathBuf> {
        for number in 1..=u32::MAX {
            let json = self.json.with_extension(format!("earlier-{number}.json"));
            if all_files(&json).iter().all(|path| fs::symlink_metadata(path).is_err()) {
                return Ok(json);
            }
        }
        bail!("{} is full", self.folder().display())
    }
}

impl ReportReceiver for Destination {
    fn folder(&self) -> &Path {
        folder_of(&self.json)
    }

    fn receive(&self, report: &SignedRecord) {
        // The command tries again when its runs have ended, and then reports the error.
        if let Err(error) = self.write(report) {
            tracing::debug!("{error:#}");
        }
    }
}

/// The files of the report at `json`, and its public key. They are written in this order, and taken away in the
/// reverse, so that what a kill leaves is still known as a report of ours.
fn all_files(json: &Path) -> [PathBuf; 6] {
    let [json, json_signature, html, pdf, pdf_signature] = ReportFiles::beside(json.to_owned()).all();
    let key = signed::key_path_for(&json);
    [json, json_signature, key, html, pdf_signature, pdf]
}

/// Whether the file at `path` is one of the `files` of an earlier report, which was signed with `key`.
fn is_file_of_report(path: &Path, files: &ReportFiles, key: PublicKey) -> bool {
    let Some(bytes) = read_regular_file(path) else { return false };
    if path == files.pdf() {
        let signature = read_regular_file(&ReportFiles::signature_of(path));
        signature.is_some_and(|signature| key.has_signed(&bytes, &signature))
    } else if path == signed::key_path_for(&files.json) {
        PublicKey::from_pem(&String::from_utf8_lossy(&bytes)) == Some(key)
    } else if path.extension().is_some_and(|it| it == "sig") {
        bytes.len() == SIGNATURE_LENGTH
    } else {
        true
    }
}

/// Reads the file at `path`, unless it is a link, a device or a folder.
pub fn read_regular_file(path: &Path) -> Option<Vec<u8>> {
    let is_regular = fs::symlink_metadata(path).is_ok_and(|found| found.is_file());
    if is_regular { signed::read(path).ok() } else { None }
}
