//! Unpacking a backup, and checking that it is whole.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use rmm_os::placing;
use sha2::{Digest, Sha256};

use super::{
    FORMAT, HEADER_FILE, Header, MAX_FILE_BYTES, MAX_FILES, MAX_FOLDER_NAME, SUMS_FILE, is_backed_up, is_bay_folder,
    is_plain_name, sums_line,
};

const NOT_A_BACKUP: &str = "this is not a backup that the front panel has made";
const CUT_SHORT: &str = "the backup is damaged or cut short";
const MAX_HEADER_BYTES: u64 = 4096;

/// Unpacks the backup into the empty folder `staging`, and returns its time and the names of its state folders.
pub(super) fn unpack(source: impl Read, staging: &Path) -> anyhow::Result<(Timestamp, BTreeSet<String>)> {
    let mut archive = tar::Archive::new(source);
    // Raw entries have no extended headers, which the library would read whole, however long they are.
    let mut entries = archive.entries().context(NOT_A_BACKUP)?.raw(true);
    let first = entries.next().and_then(Result::ok).filter(|entry| &*entry.path_bytes() == HEADER_FILE.as_bytes());
    let mut header = Vec::new();
    first.context(NOT_A_BACKUP)?.take(MAX_HEADER_BYTES).read_to_end(&mut header).context(CUT_SHORT)?;
    let Header { format, version, made } = serde_json::from_slice(&header).ok().context(NOT_A_BACKUP)?;
    ensure!(format == FORMAT, "the backup has format {format}, from rmm {version:?}; use a newer rmm");

    // The digest of the list of sums that the files so far should have.
    let mut expected_sums = Sha256::new_with_prefix(sums_line(&Sha256::digest(&header), HEADER_FILE));
    let mut folders = BTreeSet::new();
    for entry in entries.take(MAX_FILES + 1) {
        let mut entry = entry.context(CUT_SHORT)?;
        let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        if path == SUMS_FILE {
            let sums = copy_and_hash(&mut entry, io::sink())?;
            ensure!(sums == expected_sums.finalize()[..], "{CUT_SHORT}: its files do not have their sums");
            return Ok((made, folders));
        }
        let is_file = entry.header().entry_type().is_file() && entry.size() <= MAX_FILE_BYTES;
        let folder = match state_folder_of(&path) {
            Some(folder) if is_file => folder,
            _ => bail!("{NOT_A_BACKUP}, since it holds {path:?}"),
        };
        folders.insert(folder.to_owned());
        let sum = store(&mut entry, &staging.join(&path)).with_context(|| format!("cannot unpack {path}"))?;
        expected_sums.update(sums_line(&sum, &path));
    }
    bail!(CUT_SHORT)
}

/// The state folder that `path` is in. `None` if no backup holds such a file.
fn state_folder_of(path: &str) -> Option<&str> {
    let (folder, file) = path.split_once('/')?;
    let is_allowed = is_plain_name(folder, MAX_FOLDER_NAME) && !is_bay_folder(folder) && is_backed_up(file);
    is_allowed.then_some(folder)
}

/// Saves the entry as a new file, and returns its SHA-256.
fn store(entry: &mut tar::Entry<'_, impl Read>, path: &Path) -> anyhow::Result<Vec<u8>> {
    let folder = path.parent().context("it has no folder")?;
    rmm_media::make_folder(folder)?;
    // Anyone may read these, as where they were made.
    let mode = if folder.ends_with("verifications") || path.ends_with("station-key.pem") { 0o644 } else { 0o600 };
    let file = placing::create_new(path, mode)?;
    let sum = copy_and_hash(entry, &file)?;
    // The card's clock never starts before its newest file, so a time to come is not taken.
    let modified = entry.header().mtime().ok().and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
    if let Some(modified) = modified
        && modified.elapsed().is_ok()
    {
        file.set_modified(modified)?;
    }
    file.sync_all()?;
    placing::sync_folder(folder)?;
    Ok(sum)
}

fn copy_and_hash(source: &mut impl Read, mut out: impl Write) -> anyhow::Result<Vec<u8>> {
    let mut hasher = Sha256::new();
    let mut buffer = vec![0; 64 << 10];
    while let count @ 1.. = source.read(&mut buffer).context(CUT_SHORT)? {
        hasher.update(&buffer[..count]);
        out.write_all(&buffer[..count])?;
    }
    Ok(hasher.finalize().to_vec())
}
