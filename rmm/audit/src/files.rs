//! Finds the records in a folder, and checks each one's signatures and certificates.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rmm_certify::filing::{is_record_name, read_regular_file};
use rmm_certify::signed;
use rmm_device::ReportFiles;
use rmm_jobs::Progress;
use rmm_sanitize::{Custody, PublicKey, file_digest, read_signed};
use serde::Deserialize;
use serde_json::Value;
use walkdir::WalkDir;

use crate::Findings;
use crate::record::{Body, Record};

/// Words that only a record's embedded signature has.
const SIGNATURE_MARK: &[u8] = b"\"algorithm\": \"Ed25519\"";

/// Reads every record in `folder` that one of the `keys` has signed. A record that is there twice is returned once.
pub(crate) fn read_all(
    folder: &Path,
    keys: &[PublicKey],
    findings: &mut Findings,
    progress: &dyn Progress,
) -> anyhow::Result<Vec<Record>> {
    ensure!(folder.is_dir(), "{} is no folder", folder.display());
    progress.begin(None);
    let mut reader = Reader { folder, keys, findings, missing: Vec::new(), found: HashSet::new() };
    let mut records = Vec::new();
    let mut digests = HashSet::new();
    for entry in WalkDir::new(folder) {
        let entry = entry.with_context(|| format!("cannot read all of {}", folder.display()))?;
        let path = entry.path();
        if entry.path_is_symlink() && entry.depth() > 0 {
            reader.findings.warnings.push(format!("{} is a link, and was not followed", reader.name(path)));
        } else if entry.file_type().is_file() && path.extension().is_some_and(|it| it == "sig") {
            reader.check_has_record(path);
        } else if path.extension().is_some_and(|it| it == "pdf" || it == "html") && !has_record_beside(path) {
            reader.findings.warnings.push(format!("{} belongs to no record, and proves nothing", reader.name(path)));
        } else if entry.file_type().is_file() && is_record_name(path) {
            progress.advance(entry.metadata().map_or(0, |it| it.len()));
            records.extend(reader.read(path).filter(|record| digests.insert(record.sha256.clone())));
        }
    }
    // A second copy of a report needs no certificates of its own.
    for (digest, path) in std::mem::take(&mut reader.missing) {
        if !reader.found.contains(&digest) {
            reader.fault(&path, "the certificate is missing");
        }
    }
    // The order of a folder's entries differs from one file system to the next.
    records.sort_by(|a, b| a.issued.cmp(&b.issued).then_with(|| a.path.cmp(&b.path)));
    findings.faults.sort();
    findings.faults.dedup();
    findings.warnings.sort();
    Ok(records)
}

/// Whether a JSON file, or its signature, has the name that goes with the `certificate`.
fn has_record_beside(certificate: &Path) -> bool {
    certificate.with_extension("json").exists() || certificate.with_extension("sig").exists()
}

struct Reader<'a> {
    folder: &'a Path,
    keys: &'a [PublicKey],
    findings: &'a mut Findings,
    /// The certificates that are not beside their report: the digest and the path of each.
    missing: Vec<(String, PathBuf)>,
    /// The digests of the certificates that were found.
    found: HashSet<String>,
}

impl Reader<'_> {
    fn name(&self, path: &Path) -> String {
        path.strip_prefix(self.folder).unwrap_or(path).display().to_string()
    }

    fn fault(&mut self, path: &Path, fault: impl std::fmt::Display) {
        self.findings.faults.push(format!("{}: {fault}", self.name(path)));
    }

    /// Adds a fault if the detached `signature` is all that is left of a record, with or without its certificates.
    fn check_has_record(&mut self, signature: &Path) {
        let signed_file = signature.with_extension("");
        let json = match signed_file.extension().and_then(|it| it.to_str()) {
            Some("json") => signed_file.clone(),
            Some("pdf") => signed_file.with_extension("json"),
            _ => return,
        };
        if !json.exists() && !signed_file.with_extension("sig").exists() {
            self.fault(&json, "the record is missing, and only its signature or its certificate is here");
        }
    }

    fn read(&mut self, path: &Path) -> Option<Record> {
        let is_signed_apart = ReportFiles::signature_of(path).exists();
        let file = match signed::read(path) {
            Ok(file) => file,
            Err(error) => {
                self.fault(path, format_args!("{error:#}"));
                return None;
            }
        };
        match self.parse(path, &file) {
            Ok(record) => Some(record),
            Err(error) => {
                let was_record = is_signed_apart || file.windows(SIGNATURE_MARK.len()).any(|it| it == SIGNATURE_MARK);
                if was_record {
                    self.fault(path, error);
                }
                None
            }
        }
    }

    fn parse(&mut self, path: &Path, file: &[u8]) -> anyhow::Result<Record> {
        let (fields, key) = read_signed::<Value>(file)?;
        let place = self.keys.iter().position(|it| *it == key);
        let place = place.with_context(|| {
            format!("it is signed with the key {key}, which was not given; give that too, or take a stray record out")
        })?;
        let custody = Custody::deserialize(&fields)?;
        let documents = custody.documents.clone();
        let record = Record::of(self.name(path), file_digest(file), place, custody, &fields)?;
        self.check_detached_signature(path, file, key);
        let files = ReportFiles::beside(path.to_owned());
        if let Some(digests) = documents {
            self.check_certificate(&files.certificate, &digests.html);
            if let Some(pdf) = self.check_certificate(&files.pdf(), &digests.pdf) {
                self.check_detached_signature(&files.pdf(), &pdf, key);
            }
        } else if matches!(record.body, Body::Run(_)) {
            self.check_older_certificates(&files, fields["signature"]["value"].as_str().unwrap_or_default(), key);
        }
        Ok(record)
    }

    fn check_detached_signature(&mut self, path: &Path, file: &[u8], key: PublicKey) {
        let signature_path = ReportFiles::signature_of(path);
        if read_regular_file(&signature_path).is_some_and(|signature| !key.has_signed(file, &signature)) {
            self.fault(&signature_path, "it is not the signature of the file beside it");
        }
    }

    /// Returns the certificate at `path` if it has this `digest`, and notes a fault otherwise.
    fn check_certificate(&mut self, path: &Path, digest: &str) -> Option<Vec<u8>> {
        match read_regular_file(path) {
            Some(file) if file_digest(&file) == digest => {
                self.found.insert(digest.into());
                return Some(file);
            }
            Some(_) => self.fault(path, "it is not its report's certificate, and was changed or swapped"),
            None => self.missing.push((digest.into(), path.into())),
        }
        None
    }

    /// Checks the certificates of a report that lists no digests. Its HTML shows the report's `signature`.
    fn check_older_certificates(&mut self, files: &ReportFiles, signature: &str, key: PublicKey) {
        if read_regular_file(&files.certificate).is_some_and(|html| !String::from_utf8_lossy(&html).contains(signature))
        {
            self.fault(&files.certificate, "it is not its report's certificate");
        }
        if let Some(pdf) = read_regular_file(&files.pdf()) {
            self.check_detached_signature(&files.pdf(), &pdf, key);
        }
    }
}
