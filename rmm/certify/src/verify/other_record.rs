//! Checks a signed record that is not the report of a run on a medium, and the certificates beside any record.

use std::path::Path;

use rmm_device::ReportFiles;
use rmm_sanitize::{ChainLink, Custody, PublicKey, file_digest, read_signed};
use serde::{Deserialize, Serialize};

use super::Concerns;
use super::report::check_key;
use crate::filing::read_regular_file;
use crate::keys::TrustedKey;

/// A verification, a summary or a sealed module's report, whose signature matches.
#[derive(Serialize)]
pub struct CheckedRecord {
    pub kind: String,
    /// The record's own verdict. A summary's is "pass" if all its media are done as asked, and else "fail".
    pub verdict: String,
    pub chain: Option<ChainLink>,
    pub public_key: PublicKey,
    /// Whether the key is the one that was given, or else one of the state folder's.
    pub key_is_trusted: bool,
    /// The digest of the record's file.
    pub sha256: String,
}

#[derive(Deserialize)]
struct Heading {
    /// The report of a run on a medium has no kind.
    kind: String,
    verdict: Option<String>,
    /// A summary has this in place of a verdict.
    ok: Option<bool>,
    chain: Option<ChainLink>,
}

/// Checks `file`, which was read from `path`. Returns `None` unless it is validly signed, and has a kind.
pub(super) fn check(
    path: &Path,
    file: &[u8],
    trusted: &[TrustedKey],
    concerns: &mut Concerns,
) -> Option<CheckedRecord> {
    let (Heading { kind, verdict, ok, chain }, key) = read_signed(file).ok()?;
    check_certificates(path, file, concerns);
    let key_is_trusted = check_key(key, trusted, &mut concerns.problems);
    let verdict = verdict.unwrap_or_else(|| if ok == Some(true) { "pass" } else { "fail" }.into());
    if !matches!(verdict.as_str(), "pass" | "pass-sampled" | "report-only") {
        concerns.problems.push(format!("the record's own verdict is {verdict:?}"));
    }
    Some(CheckedRecord { kind, verdict, chain, public_key: key, key_is_trusted, sha256: file_digest(file) })
}

/// Warns of each certificate beside `path` that is not the one whose digest the record `file` lists.
pub(super) fn check_certificates(path: &Path, file: &[u8], concerns: &mut Concerns) {
    let Ok((Custody { documents: Some(digests), .. }, _)) = read_signed(file) else { return };
    let files = ReportFiles::beside(path.to_owned());
    for (certificate, digest) in [(files.pdf(), digests.pdf), (files.certificate, digests.html)] {
        if read_regular_file(&certificate).is_some_and(|bytes| file_digest(&bytes) != digest) {
            let name = certificate.display();
            concerns.warnings.push(format!("{name} IS NOT THIS REPORT'S CERTIFICATE: it was changed, or swapped"));
        }
    }
}
