//! The copies that `--report` asks for.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use rmm_device::ReportFiles;
use rmm_sanitize::{MediumIdentity, PublicKey};

use crate::signed::{self, MAX_SIGNED};
use crate::{output, text_file};

/// Checked before the first write. Only an earlier report's files are replaced, and the state folder keeps those.
pub fn check(json: &Path, medium: &MediumIdentity) -> anyhow::Result<ReportFiles> {
    let files = ReportFiles::beside(json.to_owned());
    let pem = signed::key_beside(json);
    let pdf = files.pdf();
    let all = files.all();
    ensure!(
        ![&files.certificate, &pdf, &pem].contains(&&files.json),
        "--report names the JSON file; the certificates go beside it as .html and .pdf"
    );
    let read = |path: &Path| {
        fs::symlink_metadata(path)
            .ok()
            .filter(|it| it.is_file())
            .and_then(|_| text_file::read_bytes(path, MAX_SIGNED).ok())
    };
    let old = read(json).and_then(|_| signed::read_report(json).ok());
    let is_ours = |path: &PathBuf| {
        let Some(((.., key), bytes)) = old.as_ref().zip(read(path)) else { return false };
        match path.extension().and_then(|it| it.to_str()) {
            _ if *path == pdf => read(&ReportFiles::signature_of(path)).is_some_and(|it| key.has_signed(&bytes, &it)),
            _ if *path == pem => PublicKey::from_pem(&String::from_utf8_lossy(&bytes)) == Some(*key),
            Some("sig") => bytes.len() == 64,
            _ => true,
        }
    };
    if let Some(taken) = all.iter().chain([&pem]).find(|path| !signed::is_free(path) && !is_ours(path)) {
        bail!("{} exists, and is no report of ours; choose another name", taken.display());
    }
    signed::check_folder_of(json, "report")?;
    if let Some((_, old, _)) = old.filter(|(_, old, _)| !old.medium().is_same(medium)) {
        let path = json.display();
        let other = old.report.medium.path.escape_debug();
        output::warn(format_args!(
            "{path} is the report of {other}, and will be replaced; that medium's state folder has a copy"
        ));
    }
    Ok(files)
}

pub fn make(from: &ReportFiles, to: &ReportFiles, key: PublicKey) -> anyhow::Result<()> {
    for (from, to) in from.all().iter().zip(to.all()) {
        signed::write(&to, &text_file::read_bytes(from, MAX_SIGNED)?)?;
    }
    signed::write(&signed::key_beside(&to.json), key.pem().as_bytes())
}
