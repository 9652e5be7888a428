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
    /// The lines of the list of sums, by file name.
    sums: BTreeMap<String, String>,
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
        let sums = read_sums(&path.join(SUMS))?;
        Ok(Self {
            path,
            sums,
            keeps_names: volume.is_none(),
            now: jiff::ZonedDateTime::now().datetime(),
            undated,
            lock,
        })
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

    /// A file that an earlier run finished must still have the sum that it had then.
    pub fn check(&self, file: Downloaded) -> Result<Downloaded> {
        match self.sums.get(&name_of(&file)) {
            Some(line) if file.resumed_from == file.size && !line.starts_with(&file.sha256) => {
                Err(Error::Local(format!("{} no longer has its sum in {SUMS}; move it away", file.path.display())))
            }
            _ => Ok(file),
        }
    }

    /// Adds `files` to the list that `sha256sum --check` reads, and makes their names last.
    pub fn close(mut self, files: &[Downloaded]) -> Result<()> {
        let path = self.path.join(SUMS);
        self.sums.extend(files.iter().map(|file| (name_of(file), format!("{}  {}", file.sha256, name_of(file)))));
        let write = |file: &mut File| {
            file.write_all(self.sums.values().map(|line| format!("{line}\n")).collect::<String>().as_bytes())
        };
        let listed = if files.is_empty() { Ok(()) } else { rmm_media::replace_file(&path, 0o644, write) };
        listed.and_then(|()| self.lock.sync_all()).map_err(Error::local(&path))
    }
}

fn name_of(file: &Downloaded) -> String {
    file.path.file_name().unwrap_or_default().display().to_string()
}

fn read_sums(path: &Path) -> Result<BTreeMap<String, String>> {
    const NAME_COLUMN: usize = 66;
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        text => text.map_err(Error::local(path))?,
    };
    Ok(text.lines().map(|line| (line.get(NAME_COLUMN..).unwrap_or(line).to_owned(), line.to_owned())).collect())
}
