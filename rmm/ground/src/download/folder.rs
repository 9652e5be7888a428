//! The folder that a download goes to: its names, and its list of sums.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rmm_volume::{Name, Names, Naming};

use super::Downloaded;
use super::copy::{INCOMPLETE, PARTIAL};
use crate::error::{Error, Result};
use crate::source::{Listing, RemoteFile};

const SUMS: &str = "SHA256SUMS";

pub(super) struct Folder {
    pub path: PathBuf,
    names: Names,
    keeps_names: bool,
    /// The lines of the list of sums, by file name.
    sums: BTreeMap<String, String>,
    /// Keeps a second download out.
    lock: File,
}

impl Folder {
    pub fn open(parent: &Path, naming: Naming, listing: &Listing) -> Result<Self> {
        let times: Vec<_> = listing.files.iter().map(|file| file.times).collect();
        let names = Names::new(parent, naming, &listing.volume, &times, jiff::ZonedDateTime::now().datetime());
        let path = names.folder.clone();
        let lock = rmm_media::lock_folder(&path).map_err(Error::local(&path))?;
        Ok(Self { sums: read_sums(&path.join(SUMS))?, path, names, keeps_names: naming == Naming::Kept, lock })
    }

    /// A name that could leave the folder, or be taken for one of ours, is not kept.
    pub fn path_for(&self, file: &RemoteFile, number: usize) -> PathBuf {
        let is_ours =
            file.name == SUMS || Path::new(&file.name).extension().is_some_and(|it| it == PARTIAL || it == INCOMPLETE);
        let is_kept = self.keeps_names && file.name.parse::<Name>().is_ok() && !is_ours;
        if is_kept { self.path.join(&file.name) } else { self.names.path(number, &file.times) }
    }

    /// Whether an earlier run has finished this file.
    pub fn lists(&self, path: &Path) -> bool {
        self.sums.contains_key(&name_of(path))
    }

    /// A file that an earlier run finished must still have the sum that it had then.
    pub fn check(&self, file: Downloaded) -> Result<Downloaded> {
        match self.sums.get(&name_of(&file.path)) {
            Some(line) if file.resumed_from == file.size && !line.starts_with(&file.sha256) => {
                Err(Error::Local(format!("{} no longer has its sum in {SUMS}; move it away", file.path.display())))
            }
            _ => Ok(file),
        }
    }

    /// Adds `files` to the list that `sha256sum --check` reads, and makes their names last.
    pub fn close(mut self, files: &[Downloaded]) -> Result<()> {
        let path = self.path.join(SUMS);
        self.sums.extend(
            files.iter().map(|file| (name_of(&file.path), format!("{}  {}", file.sha256, name_of(&file.path)))),
        );
        let write = |file: &mut File| {
            file.write_all(self.sums.values().map(|line| format!("{line}\n")).collect::<String>().as_bytes())
        };
        let listed = if files.is_empty() { Ok(()) } else { rmm_media::replace_file(&path, 0o644, write) };
        listed.and_then(|()| self.lock.sync_all()).map_err(Error::local(&path))
    }
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().display().to_string()
}

fn read_sums(path: &Path) -> Result<BTreeMap<String, String>> {
    const NAME_COLUMN: usize = 66;
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        text => text.map_err(Error::local(path))?,
    };
    Ok(text.lines().map(|line| (line.get(NAME_COLUMN..).unwrap_or(line).to_owned(), line.to_owned())).collect())
}
