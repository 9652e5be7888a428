//! The current TMATS text, and the sixteen slots that keep setups across restarts.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;

use rmm_volume::ConfigurationFile;
use serde::{Deserialize, Serialize};

use crate::{Device, Error, Refusal, StateError, StateFolder, Text};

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

    /// `None` if the slot is empty.
    pub(crate) fn load(self, state: &StateFolder) -> Result<Option<Text>, StateError> {
        let path = state.path().join(self.file_name());
        let mut file = match File::open(&path) {
            Ok(file) => file,
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            Err(cause) => return Err(StateError::Io { path, cause }),
        };
        let mut header = [0; HEADER.len()];
        match file.read_exact(&mut header).and_then(|()| file.metadata()) {
            Ok(metadata) if header == *HEADER => Ok(Some(Text::new(file, HEADER.len() as u64..metadata.len()))),
            _ => Err(StateError::Damaged { path, cause: "its first line is not \"rmm-setup 1\"".into() }),
        }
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

impl Device {
    pub fn tmats(&self) -> Option<Text> {
        self.tmats.lock().clone()
    }

    /// Makes `text` the current text. No slot is selected afterwards.
    pub fn set_tmats(&self, text: Text) -> Result<(), Error> {
        self.make_current(text, None)
    }

    /// The slot that the current text came from.
    pub fn selected_setup(&self) -> Option<Slot> {
        self.state.settings().setup.filter(|_| !self.condition.lock().is_sealed)
    }

    /// Makes a slot's text the current one, now and after a restart.
    pub fn select_setup(&self, slot: Slot) -> Result<(), Error> {
        self.make_current(slot.load(&self.state)?.ok_or(Error::NoSuchSetup)?, Some(slot))
    }

    fn make_current(&self, text: Text, slot: Option<Slot>) -> Result<(), Error> {
        let mut current = self.tmats.lock();
        if self.condition.lock().is_sealed {
            return Err(Refusal::SanitizeFailed.into());
        }
        if self.selected_setup() != slot {
            self.state.update(|settings| settings.setup = slot)?;
        }
        *current = Some(text);
        Ok(())
    }

    /// Keeps the current text in `slot`, and on the volume as the file that tells a recorder to do
    /// the same (10.3.8.1).
    pub fn save_setup(self: &Arc<Self>, slot: Slot) -> Result<(), Error> {
        self.disk()?.may_write()?;
        let text = self.tmats().ok_or(Error::NoSuchSetup)?;
        let packets = self.scratch_text(|out| rmm_packet::setup::emit(text.clone(), text.size(), out))?;
        self.write_configuration(ConfigurationFile::Save(slot.0), packets)?;
        self.fill_slot(slot, &text)
    }

    pub(crate) fn fill_slot(self: &Arc<Self>, slot: Slot, text: &Text) -> Result<(), Error> {
        // A sanitize waits for this lock before it purges the slots.
        let _shared = self.writing.read();
        self.disk()?;
        Ok(self.state.save(&slot.file_name(), |file| {
            file.write_all(HEADER)?;
            io::copy(&mut text.clone(), file).map(drop)
        })?)
    }

    /// Overwrites and deletes every slot.
    pub(crate) fn purge_setups(&self) -> Result<(), Error> {
        if self.state.settings().setup.is_some() {
            self.state.update(|settings| settings.setup = None)?;
        }
        for name in Slot::all().map(Slot::file_name) {
            if let Ok(mut file) = File::options().write(true).open(self.state.path().join(&name)) {
                io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
                file.sync_data()?;
            }
            self.state.remove(&name)?;
        }
        Ok(())
    }

    /// Undoes [`Self::save_setup`]. An empty slot is no error.
    pub fn delete_setup(self: &Arc<Self>, slot: Slot) -> Result<(), Error> {
        self.delete_configuration(ConfigurationFile::Save(slot.0))?;
        if self.selected_setup() == Some(slot) {
            self.state.update(|settings| settings.setup = None)?;
        }
        self.state.remove(&slot.file_name())?;
        Ok(())
    }
}
