//! A backup of an appliance's keys and reports: one tar file with the state folder of each disk and station.
//!
//! It begins with a header and ends with the files' sums, so a backup that is cut short or changed is never restored.
//! It holds nothing that a sanitize must destroy, such as a setup or a saved directory. The bay's folder and tokens are
//! left out too, since the panel's name and token and the static address belong to the machine.

mod pack;
mod placement;
mod restore;
mod unpack;

use std::collections::BTreeSet;
use std::path::Path;
use std::{fs, io};

pub use pack::Backup;
pub use restore::{Outcome, Restore, RestoredFolder};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
const HEADER_FILE: &str = "rmm-backup.json";
/// The SHA-256 of every other file, as `sha256sum --check` reads it.
const SUMS_FILE: &str = "SHA256SUMS";
const MAX_FILES: usize = 200_000;
const MAX_FILE_BYTES: u64 = 64 << 20;
/// The longest names that a tar header of the ustar kind has room for.
const MAX_FOLDER_NAME: usize = 140;
const MAX_FILE_NAME: usize = 100;

/// The folders of signed records within a state folder.
const RECORD_FOLDERS: [&str; 3] = ["records", "reports", "verifications"];
const KEY_FILES: [&str; 5] =
    ["public-key.json", "public-key.pem", "signing-key.json", "station-key.pem", "station-signing-key.json"];
/// The files that change as a module or a station works.
const CHANGING_FILES: [&str; 4] = ["chain.json", "module.json", "sanitize.json", "used.json"];

#[derive(Deserialize, Serialize)]
struct Header {
    format: u32,
    /// The version of the program that made the backup.
    version: String,
    made: jiff::Timestamp,
}

fn is_plain_name(name: &str, max_length: usize) -> bool {
    let is_forbidden = |letter: char| letter.is_control() || "/\\:".contains(letter);
    (1..=max_length).contains(&name.len()) && !name.starts_with('.') && !name.contains(is_forbidden)
}

fn is_bay_folder(name: &str) -> bool {
    name.starts_with("bay-")
}

/// Whether `path`, within a state folder, is a key or a signed record. Those never change.
fn is_evidence(path: &str) -> bool {
    match path.split_once('/') {
        Some((folder, name)) => RECORD_FOLDERS.contains(&folder) && is_plain_name(name, MAX_FILE_NAME),
        None => KEY_FILES.contains(&path),
    }
}

/// Whether a backup holds the file that has this `path` within a state folder.
fn is_backed_up(path: &str) -> bool {
    is_evidence(path) || CHANGING_FILES.contains(&path)
}

/// The paths within `folder` of the files that a backup holds.
fn backed_up_files(folder: &Path) -> io::Result<BTreeSet<String>> {
    let mut paths = BTreeSet::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if RECORD_FOLDERS.contains(&name.as_str()) {
            for record in fs::read_dir(entry.path())? {
                paths.insert(format!("{name}/{}", record?.file_name().to_string_lossy()));
            }
        } else {
            paths.insert(name);
        }
    }
    paths.retain(|path| is_backed_up(path));
    Ok(paths)
}

fn sums_line(sha256: &[u8], path: &str) -> String {
    format!("{}  {path}\n", hex::encode(sha256))
}
