//! The current TMATS text, and the sixteen slots that keep setups across restarts.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::kept::SensitiveFile;
use crate::{Error, Refusal, StateError, StateFolder, Text};

/// The first line of a slot's file, with its format version. The text follows.
const HEADER: &[u8; 12] = b"rmm-setup 1\n";

/// A setup's number, 0 to 15.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "u8")]
pub struct Slot(pub(crate) u8);

impl Slot {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..16).map(Self)
    }

    pub(crate) fn file_name(self) -> String {
        format!("setup-{:02}.tmats", self.0)
    }

    /// Opens the slot's file, or gives `None` if the slot is empty.
    fn open(self, state: &StateFolder) -> Result<Option<Arc<SensitiveFile>>, StateError> {
        let path = state.path().join(self.file_name());
        let opened = File::options().read(true).write(state.is_writable()).open(&path).or_else(|_| File::open(&path));
        match opened.and_then(|file| state.sensitive_files.add(file, false)) {
            Ok(file) => Ok(Some(file)),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
            Err(cause) => Err(StateError::Io { path, cause }),
        }
    }

    /// The slot's text, or `None` if the slot is empty.
    pub(crate) fn load(self, state: &StateFolder) -> Result<Option<Text>, StateError> {
        let Some(file) = self.open(state)? else { return Ok(None) };
        let mut header = [0; HEADER.len()];
        if file.read_at(&mut header, 0).is_ok()
            && header == *HEADER
            && let Ok(size) = file.size()
        {
            return Ok(Some(Text::new(file, HEADER.len() as u64..size)));
        }
        let path = state.path().join(self.file_name());
        Err(StateError::Damaged { path, cause: "its first line is not \"rmm-setup 1\"".into() })
    }

    /// Runs `change`, which replaces or deletes the slot's file. The old file is overwritten once its last reader has
    /// finished.
    fn replace(
        self,
        state: &StateFolder,
        change: impl FnOnce(&str) -> Result<(), StateError>,
    ) -> Result<(), StateError> {
        match self.open(state)? {
            Some(old) => old.unlink_by(|| change(&self.file_name()))?,
            None => change(&self.file_name())?,
        }
        state.sensitive_files.drop_unused();
        Ok(())
    }
}

impl TryFrom<u8> for Slot {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        Self::all().find(|slot| slot.0 == number).ok_or("a setup's number is 0 to 15")
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The current TMATS text and the setup slots. Setups are recorded data, so a sanitize seals them: from its start until
/// it has passed, no setup can be read or stored.
pub struct Setups {
    folder: Arc<StateFolder>,
    /// Held across the I/O of a change. It is taken before `current`, which is never held across I/O.
    changing: Mutex<()>,
    current: Mutex<CurrentSetup>,
}

#[derive(Default)]
struct CurrentSetup {
    /// The current text, and the moment at which it became current.
    text: Option<(Text, Instant)>,
    is_sealed: bool,
}

impl Setups {
    pub(crate) fn new(folder: Arc<StateFolder>) -> Self {
        Self { folder, changing: Mutex::default(), current: Mutex::default() }
    }

    /// Loads the current text from the slot that was selected before the restart.
    pub(crate) fn load_selected(&self) -> Result<(), StateError> {
        let text = match self.selected() {
            Some(slot) => slot.load(&self.folder)?,
            None => None,
        };
        self.current.lock().text = text.map(|text| (text, Instant::now()));
        Ok(())
    }

    /// The current TMATS text. Never waits.
    pub fn text(&self) -> Option<Text> {
        self.text_and_age().map(|(text, _)| text)
    }

    /// The current TMATS text, with the moment at which it became the current one.
    pub fn text_and_age(&self) -> Option<(Text, Instant)> {
        self.current.lock().text.clone()
    }

    /// The text in a slot.
    pub fn saved(&self, slot: Slot) -> Result<Text, Error> {
        let text = slot.load(&self.folder)?.ok_or(Error::NoSuchSetup)?;
        let is_sealed = self.current.lock().is_sealed;
        if is_sealed { Err(Error::NoSuchSetup) } else { Ok(text) }
    }

    /// Makes `text` the current text. No slot is selected afterwards.
    pub fn set_text(&self, text: Text) -> Result<(), Error> {
        self.change_unless_sealed(|| self.make_current(text, None))
    }

    /// The slot that the current text came from. Never waits.
    pub fn selected(&self) -> Option<Slot> {
        let slot = self.folder.saved().setup?;
        if self.current.lock().is_sealed { None } else { Some(slot) }
    }

    /// Makes a slot's text the current one, now and after a restart.
    pub fn select(&self, slot: Slot) -> Result<(), Error> {
        let load = || slot.load(&self.folder)?.ok_or(Error::NoSuchSetup);
        // The slot is loaded first, so that "no such setup" takes precedence over the refusal during a sanitize. It is
        // loaded again under the lock, since a purge may come in between.
        load()?;
        self.change_unless_sealed(|| self.make_current(load()?, Some(slot)))
    }

    fn change_unless_sealed(&self, change: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        let _changing = self.changing.lock();
        if self.current.lock().is_sealed {
            return Err(Refusal::SanitizeFailed.into());
        }
        change()
    }

    fn make_current(&self, text: Text, slot: Option<Slot>) -> Result<(), Error> {
        if self.selected() != slot {
            self.folder.update(|saved| saved.setup = slot)?;
        }
        self.current.lock().text = Some((text, Instant::now()));
        Ok(())
    }

    /// Stores `text` in `slot`. `check_not_sanitized` checks that no sanitize has come and gone since `text` was read.
    pub(crate) fn store(
        &self,
        slot: Slot,
        text: &Text,
        check_not_sanitized: impl FnOnce() -> Result<(), Refusal>,
    ) -> Result<(), Error> {
        self.change_unless_sealed(|| {
            check_not_sanitized()?;
            let write = |file: &mut File| {
                file.write_all(HEADER)?;
                io::copy(&mut text.clone(), file)?;
                Ok(())
            };
            Ok(slot.replace(&self.folder, |name| self.folder.save(name, write))?)
        })
    }

    pub(crate) fn delete(&self, slot: Slot) -> Result<(), Error> {
        self.change_unless_sealed(|| {
            if self.selected() == Some(slot) {
                self.folder.update(|saved| saved.setup = None)?;
            }
            Ok(slot.replace(&self.folder, |name| self.folder.remove(name))?)
        })
    }

    /// Hides every setup, and refuses new ones. Returns once a change that is under way has ended.
    pub(crate) fn seal(&self) {
        let _changing = self.changing.lock();
        *self.current.lock() = CurrentSetup { text: None, is_sealed: true };
    }

    pub(crate) fn unseal(&self) {
        self.current.lock().is_sealed = false;
    }

    /// Overwrites and deletes every slot, and every other text that the module holds. The seal prevents any other
    /// access meanwhile.
    pub(crate) fn purge(&self) -> Result<(), Error> {
        if self.folder.saved().setup.is_some() {
            self.folder.update(|saved| saved.setup = None)?;
        }
        let slots: Vec<_> = Slot::all().map(|slot| slot.open(&self.folder)).collect::<Result<_, _>>()?;
        self.folder.sensitive_files.destroy()?;
        drop(slots);
        for slot in Slot::all() {
            self.folder.remove(&slot.file_name())?;
        }
        Ok(())
    }
}
