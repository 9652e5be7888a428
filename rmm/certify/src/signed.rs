//! Reads and writes signed files at paths that the user chooses. Each has a detached signature and the public key
//! beside it.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rmm_device::SignedRecord;
use rmm_jobs::text_file;
use rmm_media::{NewFile, folder_of};
use rmm_sanitize::{FullReport, PublicKey};

/// The size of the longest report, certificate or key file that is read.
const MAX_FILE_SIZE: u64 = 64 << 20;

/// A report whose signature matches.
pub(crate) struct SignedReport {
    /// The bytes of the report file.
    pub bytes: Vec<u8>,
    pub full: FullReport,
    /// The key that signed the report. It is not necessarily a trusted key.
    pub key: PublicKey,
}

/// Reads a record, a certificate or a key. A file that is too large to be one is refused.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    text_file::read_bytes(path, MAX_FILE_SIZE)
}

pub(crate) fn read_report(path: &Path) -> anyhow::Result<SignedReport> {
    let bytes = read(path)?;
    let (full, key) = FullReport::from_signed(&bytes).with_context(|| path.display().to_string())?;
    Ok(SignedReport { bytes, full, key })
}

pub(crate) fn key_path_for(json: &Path) -> PathBuf {
    json.with_extension("pem")
}

/// Whether two paths in one folder lead to one file. On exFAT, they do so even if their letter case differs.
pub(crate) fn are_same_file(one: &Path, other: &Path) -> bool {
    if one == other {
        return true;
    }
    // A folder that cannot be tested cannot be written either, which `check_folder_writable` reports.
    one.as_os_str().eq_ignore_ascii_case(other) && rmm_media::ignores_letter_case(folder_of(one)).unwrap_or(false)
}

pub fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    rmm_media::replace_file(path, 0o644, |file| file.write_all(bytes))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Whether writing `path` would destroy nothing.
pub(crate) fn is_absent_or_empty(path: &Path) -> bool {
    match fs::symlink_metadata(path) {
        Ok(found) => found.is_file() && found.len() == 0,
        Err(_) => true,
    }
}

/// Checks, before the work begins, that a file can be made at `path`. `file_kind` names the file in an error.
pub(crate) fn check_folder_writable(path: &Path, file_kind: &str) -> anyhow::Result<()> {
    rmm_os::names::check(path).with_context(|| format!("cannot write {}", path.display()))?;
    let absolute = std::path::absolute(path)?;
    let folder = folder_of(&absolute);
    NewFile::in_folder(folder).with_context(|| format!("cannot write a {file_kind} in {}", folder.display()))?;
    Ok(())
}

/// Makes the `folder` that a `flag` names for the records of several media.
pub(crate) fn make_folder_for_several(folder: &Path, flag: &str) -> anyhow::Result<()> {
    let is_file = folder.is_file() || (!folder.exists() && folder.extension().is_some_and(|it| it == "json"));
    ensure!(!is_file, "for several media, {flag} names a folder");
    rmm_media::make_folder(folder).with_context(|| format!("cannot make {}", folder.display()))
}

/// Writes the files of `record`, with its JSON file at `json`, and the public key beside them.
pub fn write_record(json: &Path, record: &SignedRecord) -> anyhow::Result<()> {
    write(&key_path_for(json), record.key.pem().as_bytes())?;
    for (path, bytes) in record.files_at(json) {
        write(&path, bytes)?;
    }
    Ok(())
}
