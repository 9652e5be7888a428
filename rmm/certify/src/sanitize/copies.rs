//! The copies of a report that the user asks for, outside the state folder.

use std::fs;
use std::path::Path;

use anyhow::ensure;
use rmm_device::ReportFiles;
use rmm_jobs::Progress;
use rmm_sanitize::{MediumIdentity, PublicKey};

use crate::signed;

const SIGNATURE_LENGTH: usize = 64;

/// Checks, before the medium is written, that the report can be copied to `json` and its companion files. Only an
/// earlier report's files may be replaced, since the state folder keeps the originals.
pub(super) fn check_destination(
    json: &Path,
    medium: &MediumIdentity,
    progress: &dyn Progress,
) -> anyhow::Result<ReportFiles> {
    let files = ReportFiles::beside(json.to_owned());
    let pem = signed::key_path_for(json);
    for other in [&files.certificate, &files.pdf(), &pem] {
        ensure!(
            !signed::are_same_file(json, other),
            "--report names the JSON file; the certificates go beside it as .html and .pdf"
        );
    }
    let earlier = if is_regular_file(json) { signed::read_report(json).ok() } else { None };
    for path in files.all().iter().chain([&pem]) {
        let is_earlier_report = || earlier.as_ref().is_some_and(|earlier| is_file_of_report(path, &files, earlier.key));
        ensure!(
            signed::is_absent_or_empty(path) || is_earlier_report(),
            "{} exists, and is no report of ours; choose another name",
            path.display()
        );
    }
    signed::check_folder_writable(json, "report")?;
    if let Some(earlier) = earlier
        && !earlier.full.medium().is_same(medium)
    {
        let path = json.display();
        let other = earlier.full.report.medium.path.escape_debug();
        progress.warn(&format!(
            "{path} is the report of {other}, and will be replaced; that medium's state folder has a copy"
        ));
    }
    Ok(files)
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

/// Whether `path` is a regular file, and not a link, device or folder.
fn is_regular_file(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| found.is_file())
}

fn read_regular_file(path: &Path) -> Option<Vec<u8>> {
    if is_regular_file(path) { signed::read(path).ok() } else { None }
}

/// Copies a report's files, and writes the `key` that signed them beside the copies.
pub(super) fn write_all(from: &ReportFiles, to: &ReportFiles, key: PublicKey) -> anyhow::Result<()> {
    for (from, to) in from.all().iter().zip(to.all()) {
        signed::write(&to, &signed::read(from)?)?;
    }
    signed::write(&signed::key_path_for(&to.json), key.pem().as_bytes())
}
