//! Signed files that go where the user says: each with its detached signature, and the public key beside them.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use rmm_device::ReportFiles;
use rmm_media::replace_file;
use rmm_sanitize::{FullReport, PublicKey, SigningKey};
use serde::Serialize;

use crate::text_file;

pub const MAX_SIGNED: u64 = 64 << 20;

/// A report's file, what it says, and the key that signed it.
pub fn read_report(path: &Path) -> anyhow::Result<(Vec<u8>, FullReport, PublicKey)> {
    let bytes = text_file::read_bytes(path, MAX_SIGNED)?;
    let (report, key) = FullReport::from_signed(&bytes).with_context(|| path.display().to_string())?;
    Ok((bytes, report, key))
}

pub fn key_beside(json: &Path) -> PathBuf {
    json.with_extension("pem")
}

pub fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    replace_file(path, 0o644, |file| file.write_all(bytes)).with_context(|| format!("cannot write {}", path.display()))
}

/// Whether writing `path` would destroy nothing.
pub fn is_free(path: &Path) -> bool {
    fs::symlink_metadata(path).map_or(true, |found| found.is_file() && found.len() == 0)
}

/// Checks, before the work begins, that a file can be made at `path`.
pub fn check_folder_of(path: &Path, what: &str) -> anyhow::Result<()> {
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    tempfile::tempfile_in(&folder).map(drop).with_context(|| format!("cannot write a {what} in {}", folder.display()))
}

/// The same for a `document`, which replaces nothing.
pub fn check_new(json: &Path, what: &str) -> anyhow::Result<()> {
    ensure!(json != key_beside(json), "{} would be the name of the key; name the JSON file", json.display());
    if let Some(taken) =
        [json.into(), ReportFiles::signature_of(json), key_beside(json)].into_iter().find(|it| !is_free(it))
    {
        bail!("{} exists; choose another name for the {what}", taken.display());
    }
    check_folder_of(json, what)
}

pub fn write_document(json: &Path, document: &impl Serialize, key: &SigningKey) -> anyhow::Result<()> {
    let (text, _) = key.seal(document)?;
    write(json, text.as_bytes())?;
    write(&ReportFiles::signature_of(json), &key.detached(text.as_bytes()))?;
    write(&key_beside(json), key.public_key().pem().as_bytes())
}

/// `STEM-0001.json` in `folder`, or the first free name after it.
pub fn numbered(folder: &Path, stem: &str) -> anyhow::Result<PathBuf> {
    rmm_media::make_folder(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    for number in 1.. {
        let path = folder.join(format!("{stem}-{number:04}.json"));
        // Making it keeps another command from taking the same one.
        match fs::File::create_new(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {}
            made => return made.map(|_| path.clone()).with_context(|| format!("cannot write {}", path.display())),
        }
    }
    bail!("{} is full", folder.display())
}
