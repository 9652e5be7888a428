//! A download's list of SHA-256 sums, in the form that `sha256sum --check` reads.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::Path;

use rmm_media::{Storage, chunks, replace_file};
use sha2::{Digest, Sha256};

use super::examiner::GrowingFile;

pub(super) const SUMS_FILE: &str = "SHA256SUMS";
const SUM_LENGTH: usize = 64;
const NAME_COLUMN: usize = SUM_LENGTH + 2;
const READ_SIZE: u64 = 256 << 10;

pub(super) struct Sums {
    /// The lines of the list, by file name.
    lines: BTreeMap<String, String>,
    has_changed: bool,
}

impl Sums {
    pub fn read(folder: &Path) -> io::Result<Self> {
        let text = match fs::read(folder.join(SUMS_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            text => text?,
        };
        let entry = |line: &str| (line.get(NAME_COLUMN..).unwrap_or(line).to_owned(), line.to_owned());
        Ok(Self { lines: String::from_utf8_lossy(&text).lines().map(entry).collect(), has_changed: false })
    }

    /// The sum that an earlier download has listed for the copy at `path`.
    pub fn get(&self, path: &Path) -> Option<&str> {
        self.lines.get(&name_of(path))?.get(..SUM_LENGTH)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.lines.keys().map(String::as_str)
    }

    pub fn set(&mut self, path: &Path, sum: &str) {
        if self.get(path) != Some(sum) {
            let name = name_of(path);
            self.lines.insert(name.clone(), format!("{sum}  {name}"));
            self.has_changed = true;
        }
    }

    pub fn save(&mut self, folder: &Path) -> io::Result<()> {
        if self.has_changed {
            let text: String = self.lines.values().map(|line| format!("{line}\n")).collect();
            replace_file(&folder.join(SUMS_FILE), 0o644, |list| list.write_all(text.as_bytes()))?;
            self.has_changed = false;
        }
        Ok(())
    }
}

pub(super) fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().display().to_string()
}

/// The SHA-256 of all of `file`, in hexadecimal.
pub(super) fn sum_of(file: &GrowingFile) -> io::Result<String> {
    let mut digest = Sha256::new();
    let mut buffer = Vec::new();
    for part in chunks(0..file.size(), READ_SIZE) {
        buffer.resize((part.end - part.start) as usize, 0);
        file.read_at(&mut buffer, part.start)?;
        digest.update(&buffer);
        file.release_cache_behind(part.end);
    }
    Ok(hex::encode(digest.finalize()))
}

pub(super) fn sum_of_file(path: &Path) -> io::Result<String> {
    sum_of(&GrowingFile::finished(path)?)
}
