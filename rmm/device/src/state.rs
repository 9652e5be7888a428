//! The state folder: the data that the module stores apart from its media.
//!
//! Every file in it carries a format version and is replaced whole: written under another name,
//! synced, renamed, and the folder synced. A power cut leaves the old file or the new one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rmm_media::{TEMPORARY_PREFIX, inherit_owner, make_inherited_folder, replace_file};
use rmm_os::placing;
use rmm_wire::Assignment;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::kept::{self, Appender, SensitiveFiles};
use crate::records::{RECORD_FILE, REPORTS};
use crate::{Health, Label, Ports, ReportReceiver, Slot, Station};

pub(crate) const FORMAT: u32 = 1;
const MODULE_FILE: &str = "module.json";
const SERIAL_BYTES: usize = 6;
const MAX_JSON: u64 = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("{path} is damaged: {cause}; restore it from a copy, or move its folder away to start with a new identity")]
    Damaged { path: PathBuf, cause: String },
    #[error("{path} has format {found}, which this version of rmm does not read; use a newer rmm")]
    TooNew { path: PathBuf, found: u32 },
    #[error("the state folder {0} is in use by another process; name another with --state")]
    InUse(PathBuf),
    #[error("cannot use {path} for the module's state: {cause}; {}", remedy(.path, .cause))]
    Io { path: PathBuf, cause: io::Error },
}

/// Advice for the user on how to fix `cause`. For a folder that exists, naming another would lose its bad-block map and
/// keys.
fn remedy(path: &Path, cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied if path.exists() => rmm_os::user::REMEDY_FOR_FOREIGN_STATE,
        io::ErrorKind::ReadOnlyFilesystem => "put it on a disk that can be written, or name another with --state",
        _ => "name another folder with --state",
    }
}

impl StateError {
    pub(crate) fn missing(path: PathBuf) -> Self {
        Self::Damaged { path, cause: "it is missing".into() }
    }
}

/// The settings that last across restarts: `module.json`.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SavedSettings {
    format: u32,
    pub serial: Label<32>,
    pub clock_offset_ns: i64,
    pub follows_ptp: bool,
    pub static_address: Option<Assignment>,
    pub ports: Ports<Option<NonZeroU16>>,
    pub critical_mask: u32,
    pub setup: Option<Slot>,
}

impl SavedSettings {
    pub fn clock(&self) -> rmm_rtc::Setting {
        let offset = jiff::SignedDuration::from_nanos(self.clock_offset_ns);
        if self.follows_ptp { rmm_rtc::Setting::Ptp } else { rmm_rtc::Setting::Offset(offset) }
    }
}

pub struct StateFolder {
    path: PathBuf,
    /// If not, changes last only as long as the process.
    saves_changes: bool,
    /// The lock on the folder. `None` if changes cannot be saved, and once it is released.
    lock: Mutex<Option<Arc<File>>>,
    settings: Mutex<SavedSettings>,
    /// Held while saving, so that readers of `settings` never wait for a disk.
    saving: Mutex<()>,
    warning: Mutex<Option<&'static str>>,
    pub(crate) sensitive_files: SensitiveFiles,
    /// A station that signs in place of the folder's own key.
    pub(crate) station: Mutex<Option<Station>>,
    pub(crate) report_receiver: Mutex<Option<Arc<dyn ReportReceiver>>>,
}

impl StateFolder {
    /// Opens the folder, or makes it. With `may_forget`, a folder that cannot be written or is in
    /// use is only read.
    pub fn open(path: &Path, may_forget: bool) -> Result<Self, StateError> {
        let lock = match create_and_lock(path) {
            Ok(lock) => Some(lock),
            Err(error) if may_forget => {
                tracing::warn!("settings will not be saved: {error}");
                None
            }
            Err(error) => return Err(error),
        };
        Self::read(path, lock)
    }

    /// Reads the folder as [`Self::open`] does, but neither makes nor locks it. Nothing is ever saved to it.
    #[doc(hidden)]
    pub fn inspect(path: &Path) -> Result<Self, StateError> {
        Self::read(path, None)
    }

    fn read(path: &Path, lock: Option<File>) -> Result<Self, StateError> {
        let found = read_json::<SavedSettings>(&path.join(MODULE_FILE))?;
        let mut dependent_files = Slot::all().map(Slot::file_name).chain([RECORD_FILE.to_owned()]);
        if found.is_none() && dependent_files.any(|name| path.join(name).exists()) {
            return Err(StateError::missing(path.join(MODULE_FILE)));
        }
        let is_new = found.is_none();
        let settings = match found {
            Some(settings) => settings,
            None => SavedSettings {
                format: FORMAT,
                serial: new_serial(path, lock.is_some())?,
                clock_offset_ns: 0,
                follows_ptp: false,
                static_address: None,
                ports: [None; 3],
                critical_mask: Health::DEFAULT_CRITICAL.0,
                setup: None,
            },
        };
        let folder = Self {
            path: path.to_owned(),
            saves_changes: lock.is_some(),
            lock: Mutex::new(lock.map(Arc::new)),
            settings: Mutex::new(settings),
            saving: Mutex::new(()),
            warning: Mutex::default(),
            sensitive_files: SensitiveFiles::default(),
            station: Mutex::default(),
            report_receiver: Mutex::default(),
        };
        if is_new {
            folder.update(|_| ())?;
        }
        Ok(folder)
    }

    /// Checks the files that a start would read, if `path` is a state folder. Takes no lock and makes nothing.
    pub fn check(path: &Path) -> Result<(), StateError> {
        read_json::<SavedSettings>(&path.join(MODULE_FILE))?;
        Self::read_dossier(path)?;
        Ok(())
    }

    pub fn is_at(path: &Path) -> bool {
        path.join(MODULE_FILE).is_file()
    }

    /// The serial number that was made for the folder.
    pub fn serial(&self) -> Label<32> {
        self.saved().serial
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Checks that the folder will outlast a restart, as it is meant to. Sets and returns [`Self::warning`].
    pub fn expect_to_last(&self) -> Option<&'static str> {
        let warning = match self.lock.lock().as_deref().map(rmm_media::outlasts_a_restart) {
            None => Some(
                "the state folder cannot be written, so the media is read-only and settings last only until the module stops",
            ),
            Some(false) => Some(
                "the state folder is in memory or on an overlay, which a restart may forget with its settings, keys and reports; give --state a folder on a disk",
            ),
            Some(true) => None,
        };
        *self.warning.lock() = warning;
        warning
    }

    /// Sets the `warning` of a temporary folder, which is used in place of the folder that the warning is about.
    pub fn warn(&self, warning: &'static str) {
        *self.warning.lock() = Some(warning);
    }

    /// A warning for the user if the folder's contents may be lost at a restart. Never waits.
    pub fn warning(&self) -> Option<&'static str> {
        *self.warning.lock()
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.writable_folder().is_ok()
    }

    /// A copy of the settings. Never waits.
    pub(crate) fn saved(&self) -> SavedSettings {
        self.settings.lock().clone()
    }

    /// Changes the settings. The change takes effect only if it was saved.
    pub(crate) fn update(&self, change: impl FnOnce(&mut SavedSettings)) -> Result<(), StateError> {
        let _saving = self.saving.lock();
        let mut settings = self.saved();
        change(&mut settings);
        if self.saves_changes {
            self.save_json(MODULE_FILE, &settings)?;
        }
        *self.settings.lock() = settings;
        Ok(())
    }

    pub(crate) fn save_json(&self, name: &str, value: &impl Serialize) -> Result<(), StateError> {
        self.save(name, |file| writeln!(file, "{}", serde_json::to_string_pretty(value)?))
    }

    pub(crate) fn save(&self, name: &str, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<(), StateError> {
        let path = self.path.join(name);
        let save = || {
            let folder = self.writable_folder()?;
            replace_file(&path, 0o600, |file| {
                inherit_owner(file, &folder)?;
                write(file)
            })
        };
        save().map_err(|cause| StateError::Io { path, cause })
    }

    /// Saves a marker file, of which only the existence matters.
    pub(crate) fn save_marker(&self, name: &str) -> Result<(), StateError> {
        self.save(name, |file| writeln!(file, "{{\"format\": {FORMAT}}}"))
    }

    pub(crate) fn io_error(&self, name: &str, cause: io::Error) -> StateError {
        StateError::Io { path: self.path.join(name), cause }
    }

    /// Deletes a file from the folder. It is no error if there is no such file.
    pub(crate) fn remove(&self, name: &str) -> Result<(), StateError> {
        let path = self.path.join(name);
        let remove = || {
            self.writable_folder()?;
            placing::remove_open_file(&path, TEMPORARY_PREFIX)?;
            placing::sync_folder(&self.path)
        };
        match remove() {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(StateError::Io { path, cause }),
            _ => Ok(()),
        }
    }

    /// Like [`Self::remove`], but the file is overwritten first.
    pub(crate) fn destroy(&self, name: &str) -> Result<(), StateError> {
        if let Ok(file) = File::options().write(true).open(self.path.join(name)) {
            kept::overwrite(&file).map_err(|cause| self.io_error(name, cause))?;
        }
        self.remove(name)
    }

    /// Creates a scratch file without a name. The file goes in the state folder and not in `/tmp`, which is memory on
    /// many appliances.
    pub(crate) fn scratch_file(&self) -> io::Result<Appender> {
        self.sensitive_files.add(self.unlinked_file()?, true).map(Appender)
    }

    fn unlinked_file(&self) -> io::Result<File> {
        let folder = if self.saves_changes { self.path.clone() } else { std::env::temp_dir() };
        placing::create_scratch(&folder, TEMPORARY_PREFIX)
    }

    /// Checks that the settings still read back, and that the folder takes a write.
    pub(crate) fn self_test(&self) -> Result<(), StateError> {
        let path = self.path.join(MODULE_FILE);
        let found = read_json::<SavedSettings>(&path)?;
        if !self.saves_changes {
            return Ok(());
        }
        found.ok_or(StateError::missing(path))?;
        // Saving the settings again would make a host that changes them wait for the test.
        let write = || {
            let mut file = self.unlinked_file()?;
            file.write_all(&[0; 512])?;
            file.sync_all()
        };
        write().map_err(|cause| StateError::Io { path: self.path.clone(), cause })
    }

    /// Unlocks the folder, so that another module can use it. Nothing is saved from now on.
    pub fn release(&self) {
        let _saving = self.saving.lock();
        if let Some(lock) = self.lock.lock().take()
            && let Err(error) = rmm_os::lock::release_folder(&lock)
        {
            tracing::warn!("cannot unlock the state folder: {error}");
        }
    }

    fn writable_folder(&self) -> io::Result<Arc<File>> {
        self.lock.lock().clone().ok_or_else(|| io::ErrorKind::ReadOnlyFilesystem.into())
    }
}

/// Creates and locks the state folder, and destroys the temporary files that a crash has left in it.
fn create_and_lock(path: &Path) -> Result<File, StateError> {
    let to_state_error = |cause| StateError::Io { path: path.to_owned(), cause };
    make_inherited_folder(path).map_err(to_state_error)?;
    rmm_os::file::check_writable(path).map_err(to_state_error)?;
    let folder = match rmm_os::lock::folder(path) {
        Ok(folder) => folder,
        Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Err(StateError::InUse(path.to_owned())),
        Err(cause) => return Err(to_state_error(cause)),
    };
    let reports = fs::read_dir(path.join(REPORTS)).into_iter().flatten();
    for entry in fs::read_dir(path).map_err(to_state_error)?.chain(reports).flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()) {
            // The file may hold a setup, so it is overwritten first. If that fails, as on a full disk, it is only
            // deleted.
            let opened = rmm_os::file::open_for_writing_unless_link(&entry.path());
            if let Err(error) = opened.and_then(|file| kept::overwrite(&file)) {
                tracing::debug!("{error}");
            }
            fs::remove_file(entry.path()).map_err(to_state_error)?;
        }
    }
    Ok(folder)
}

/// Makes a serial number, which is random where it can be saved. Otherwise it follows from the machine and the path, so
/// that hosts still know the module after a restart.
fn new_serial(path: &Path, can_save: bool) -> Result<Label<32>, StateError> {
    let to_state_error = |cause| StateError::Io { path: path.to_owned(), cause };
    let mut bytes = [0; SERIAL_BYTES];
    if can_save {
        getrandom::fill(&mut bytes).map_err(|error| to_state_error(io::Error::other(error.to_string())))?;
    } else {
        let digest = Sha256::new()
            .chain_update(rmm_os::process::machine_id())
            .chain_update(std::path::absolute(path).map_err(to_state_error)?.as_os_str().as_encoded_bytes())
            .finalize();
        bytes.copy_from_slice(&digest[..SERIAL_BYTES]);
    }
    Ok(Label(hex::encode_upper(bytes)))
}

/// Reads a file of the current format, or gives `None` if there is no such file.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StateError> {
    read_json_up_to(FORMAT, path)
}

pub(crate) fn read_json_up_to<T: DeserializeOwned>(newest_format: u32, path: &Path) -> Result<Option<T>, StateError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| io::copy(&mut io::Read::take(file, MAX_JSON), &mut bytes)) {
        Ok(_) => {}
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        Err(cause) => return Err(StateError::Io { path: path.to_owned(), cause }),
    }
    let damaged = |error: serde_json::Error| StateError::Damaged { path: path.to_owned(), cause: error.to_string() };
    match serde_json::from_slice(&bytes).map_err(damaged)? {
        Versioned { format: found } if found > newest_format => {
            Err(StateError::TooNew { path: path.to_owned(), found })
        }
        _ => serde_json::from_slice(&bytes).map(Some).map_err(damaged),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_last_and_a_leftover_from_a_crash_is_cleared() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateFolder::open(folder.path(), false).unwrap();
        state.update(|settings| settings.critical_mask = 9).unwrap();
        let serial = state.saved().serial;
        drop(state);
        fs::write(folder.path().join(".rmm-new-x"), "{\"form").unwrap();
        let settings = StateFolder::open(folder.path(), false).unwrap().saved();
        assert_eq!((settings.serial, settings.critical_mask), (serial, 9));
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_damaged_or_newer_file_is_an_error_and_stays() {
        for (text, expected) in [("", "is damaged"), ("{\"format\":1}", "is damaged"), ("{\"format\":2}", "newer")] {
            let folder = tempfile::tempdir().unwrap();
            fs::write(folder.path().join(MODULE_FILE), text).unwrap();
            let error = StateFolder::open(folder.path(), true).err().unwrap();
            assert!(error.to_string().contains(expected), "{error}");
            assert_eq!(fs::read_to_string(folder.path().join(MODULE_FILE)).unwrap(), text);
        }
    }

    #[cfg(unix)]
    #[test]
    fn a_folder_that_cannot_be_made_gives_the_same_serial_each_time() {
        let serial = |path: &str| StateFolder::open(Path::new(path), true).unwrap().saved().serial;
        assert_eq!(serial("/dev/null/a"), serial("/dev/null/a"));
        assert_ne!(serial("/dev/null/a"), serial("/dev/null/b"));
        assert!(StateFolder::open(Path::new("/dev/null/a"), false).is_err());
    }
}
