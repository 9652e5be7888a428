//! The folder that a download goes to: its names, and its list of sums.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use jiff::civil::DateTime;
use rmm_volume::{Name, VolumeName, download_folder, download_name};

use super::Downloaded;
use super::copy::PARTIAL;
use crate::error::{Error, Result};
use crate::source::RemoteFile;

const SUMS: &str = "SHA256SUMS";
const UNDATED: &str = "_sys_time.ch10";

pub(super) struct Folder {
    pub path: PathBuf,
    keeps_names: bool,
    now: DateTime,
    /// By their `fileNNNN`, the names that an earlier run made from the time of day.
    undated: HashMap<String, String>,
    /// Keeps a second download out.
    lock: File,
}

fn number_in(name: &str) -> &str {
    name.split('_').next().unwrap_or_default()
}

impl Folder {
    /// With no `volume`, files go straight into `parent`, under the directory's own names.
    pub fn open(parent: &Path, volume: Option<&VolumeName>) -> Result<Self> {
        let path = volume.map_or_else(|| parent.to_owned(), |volume| parent.join(download_folder(volume)));
        let failed = Error::local(&path);
        let lock = fs::create_dir_all(&path).and_then(|()| File::open(&path)).map_err(failed)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            return Err(failed(io::Error::other("another download is writing there")));
        }
        let names =
            fs::read_dir(&path).map_err(failed)?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let whole = names.map(|name| name.strip_suffix(&format!(".{PARTIAL}")).unwrap_or(&name).to_owned());
        let undated =
            whole.filter(|name| name.ends_with(UNDATED)).map(|name| (number_in(&name).to_owned(), name)).collect();
        Ok(Self { path, keeps_names: volume.is_none(), now: jiff::ZonedDateTime::now().datetime(), undated, lock })
    }

    /// A name that could leave the folder, or be taken for one of ours, is not kept.
    pub fn path_for(&self, file: &RemoteFile, number: usize) -> PathBuf {
        let is_ours = file.name == SUMS || file.name.ends_with(&format!(".{PARTIAL}"));
        if self.keeps_names && file.name.parse::<Name>().is_ok() && !is_ours {
            return self.path.join(&file.name);
        }
        let name = download_name(number, &file.times, self.now);
        self.path.join(self.undated.get(number_in(&name)).filter(|_| name.ends_with(UNDATED)).unwrap_or(&name))
    }

    /// Adds `files` to the list that `sha256sum --check` reads, and makes their names last.
    pub fn close(self, files: &[Downloaded]) -> Result<()> {
        let path = self.path.join(SUMS);
        let old = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            old => old.map_err(Error::local(&path))?,
        };
        let name = |line: &str| line.get(66..).unwrap_or(line).to_owned();
        let new = files
            .iter()
            .map(|file| format!("{}  {}", file.sha256, file.path.file_name().unwrap_or_default().display()));
        let lines: BTreeMap<_, _> =
            old.lines().map(str::to_owned).chain(new).map(|line| (name(&line), line + "\n")).collect();
        let text: String = lines.into_values().collect();
        let listed = if files.is_empty() {
            Ok(())
        } else {
            rmm_device::replace_file(&path, 0o644, |file| file.write_all(text.as_bytes()))
        };
        listed.and_then(|()| self.lock.sync_all()).map_err(Error::local(&path))
    }
}
