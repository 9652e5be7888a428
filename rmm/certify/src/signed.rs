//! Reads and writes signed files at paths that the user chooses. Each has a detached signature and the public key
//! beside it.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use rmm_device::ReportFiles;
use rmm_jobs::text_file;
use rmm_media::NewFile;
use rmm_sanitize::{FullReport, PublicKey, SigningKey};
use serde::Serialize;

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

pub(crate) fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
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
    one.as_os_str().eq_ignore_ascii_case(other)
        && folder_of(one).is_ok_and(|folder| rmm_media::ignores_letter_case(&folder).unwrap_or(false))
}

fn folder_of(path: &Path) -> io::Result<PathBuf> {
    Ok(std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default())
}

pub(crate) fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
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
    let folder = folder_of(path)?;
    NewFile::in_folder(&folder).with_context(|| format!("cannot write a {file_kind} in {}", folder.display()))?;
    Ok(())
}

/// Checks, before the work begins, that [`write_document`] can make its files and will replace nothing.
pub(crate) fn check_new_document_paths(json: &Path, file_kind: &str) -> anyhow::Result<()> {
    let key = key_path_for(json);
    ensure!(!are_same_file(json, &key), "{} would be the name of the key; name the JSON file", json.display());
    for path in [json, &ReportFiles::signature_of(json), &key] {
        ensure!(is_absent_or_empty(path), "{} exists; choose another name for the {file_kind}", path.display());
    }
    check_folder_writable(json, file_kind)
}

/// Signs `document` and writes it to `json`, with its detached signature and the public key. Returns the file's text.
pub(crate) fn write_document(json: &Path, document: &impl Serialize, key: &SigningKey) -> anyhow::Result<String> {
    let (text, _) = key.seal(document)?;
    write(json, text.as_bytes())?;
    write(&ReportFiles::signature_of(json), &key.detached(text.as_bytes()))?;
    write(&key_path_for(json), key.public_key().pem().as_bytes())?;
    Ok(text)
}

/// Writes `document` in `folder` as `STEM-0001.json`, or under the first free number. Returns its path and its text.
pub(crate) fn write_numbered_document(
    folder: &Path,
    stem: &str,
    document: &impl Serialize,
    key: &SigningKey,
) -> anyhow::Result<(PathBuf, String)> {
    let path = reserve_number(folder, stem)?;
    match write_document(&path, document, key) {
        Ok(text) => Ok((path, text)),
        Err(error) => {
            if is_absent_or_empty(&path) {
                // The empty file would pass for a document. The write's error is the one to report.
                fs::remove_file(&path).ok();
            }
            Err(error)
        }
    }
}

/// Makes an empty file under the first free number, so that no other command can use that number.
fn reserve_number(folder: &Path, stem: &str) -> anyhow::Result<PathBuf> {
    rmm_media::make_folder(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    for number in 1..=u32::MAX {
        let path = folder.join(format!("{stem}-{number:04}.json"));
        match rmm_media::create_visible(&path) {
            Ok(_) => return Ok(path),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error).with_context(|| format!("cannot write {}", path.display())),
        }
    }
    bail!("{} is full", folder.display())
}
