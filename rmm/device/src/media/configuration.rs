//! The recorder configuration files on the volume (10.3.8): storing them, and taking a setup from them.

use std::io::{self, BufReader, Read};
use std::sync::Arc;

use jiff::tz::Offset;
use rmm_jobs::add::{Dating, Incoming, Naming, Plan, Unchanging};
use rmm_jobs::{Silent, confirm_directory};
use rmm_media::Storage;
use rmm_packet::Survey;
use rmm_volume::{ConfigurationFile, Editor, Name, TimeType, Times};

use super::unfinished::ListingDigest;
use crate::{Disk, Error, MAX_TEXT, Media, Slot, Text};

impl Disk {
    /// Puts `contents` on the volume unchanged, in place of an earlier file of that name. Says whether the contents are
    /// setup record packets, as 10.3.8.2 asks.
    pub fn store_configuration(&self, file: ConfigurationFile, contents: Text) -> Result<bool, Error> {
        let is_setup = self.write_configuration(file, contents)?;
        self.media.adopt_configuration();
        Ok(is_setup)
    }

    fn write_configuration(&self, file: ConfigurationFile, contents: Text) -> Result<bool, Error> {
        let is_setup = Survey::of(contents.clone(), contents.size())?.is_only_setup();
        let times = match self.media.parts.clock.now().map(|now| Offset::UTC.to_datetime(now)) {
            Ok(now) => Times::new(TimeType::System, now, now.time()),
            Err(_) => Times::unknown(TimeType::System),
        };
        let mut files = [Incoming {
            name: file.name().as_str().into(),
            size: contents.size(),
            dating: Dating::Kept(times),
            contents: Box::new(Unchanging(contents)),
        }];
        self.change_configuration(|storage| {
            let plan = Plan::new(storage, self.block_size(), &files, Naming::Replacing)?;
            let stored = plan.store(storage, &mut files, &Silent)?;
            self.commit_with_note(|| Ok(stored.commit()?))
        })?;
        tracing::info!("stored {}", file.name());
        Ok(is_setup)
    }

    fn delete_configuration(&self, name: &Name) -> Result<(), Error> {
        self.change_configuration(|storage| {
            let mut editor = Editor::open(storage, self.block_size())?;
            editor.delete(name);
            self.commit_with_note(|| Ok(editor.commit()?))?;
            Ok(confirm_directory(storage, self.block_size(), |catalog| catalog.find(name.as_str()).is_none())?)
        })
    }

    /// Runs `change` while no host writes.
    fn change_configuration<T>(&self, change: impl FnOnce(&dyn Storage) -> Result<T, Error>) -> Result<T, Error> {
        let storage = self.unchecked_storage();
        let close_and_change = || {
            self.media.close_unfinished(&storage)?;
            change(&storage)
        };
        self.media.with_exclusive_gate(|| self.may_write(), close_and_change)
    }

    /// Runs `commit` with a note in the state folder, so that after a power cut the volume is known to have been left
    /// open by this module. `commit` must not change any recording's entry.
    fn commit_with_note<T>(&self, commit: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        self.media.note_unfinished(self.volume()?.as_deref().map(ListingDigest::of));
        let committed = commit()?;
        self.media.note_finished();
        Ok(committed)
    }
}

impl Media {
    /// Stores the current TMATS text in `slot`, and on the volume as the file that tells a recorder to do the same
    /// (10.3.8.1).
    pub fn save_setup(self: &Arc<Self>, slot: Slot) -> Result<(), Error> {
        let disk = self.disk()?;
        let setups = &self.parts.setups;
        disk.may_write()?;
        let text = setups.text().ok_or(Error::NoSuchSetup)?;
        let packets = self.parts.folder.scratch_text(|out| rmm_packet::setup::emit(text.clone(), text.size(), out))?;
        disk.write_configuration(ConfigurationFile::Save(slot.0), packets)?;
        setups.store(slot, &text, || disk.may_read())
    }

    /// Undoes [`Self::save_setup`]. An empty slot is no error.
    pub fn delete_setup(self: &Arc<Self>, slot: Slot) -> Result<(), Error> {
        let disk = self.disk()?;
        let name = ConfigurationFile::Save(slot.0).name();
        disk.may_write()?;
        if disk.volume()?.is_some_and(|volume| volume.catalog.find(name.as_str()).is_some()) {
            disk.delete_configuration(&name)?;
        }
        self.parts.setups.delete(slot)
    }

    /// Takes a recorder's setup from the volume. A `SAVE_n` file whose text is not in slot n is stored there, and is
    /// selected. A `SETUP_RMM` file becomes the current text, and takes precedence. A plain RMM only carries these
    /// files.
    pub fn adopt_configuration(self: &Arc<Self>) {
        if !self.parts.settings.is_recorder() {
            return;
        }
        let saves = Slot::all().map(|slot| (ConfigurationFile::Save(slot.0), Some(slot)));
        for (file, slot) in saves.chain([(ConfigurationFile::SetupRmm, None)]) {
            match self.adopt_file(file, slot) {
                Ok(()) | Err(Error::NoSuchFile | Error::Refused(_)) => {}
                Err(error) => self.journal().warn(format_args!("{} is not used: {error}", file.name())),
            }
        }
    }

    fn adopt_file(self: &Arc<Self>, file: ConfigurationFile, slot: Option<Slot>) -> Result<(), Error> {
        let folder = &self.parts.folder;
        let setups = &self.parts.setups;
        let packets = self.download(file.name().as_str())?;
        let length = packets.size();
        let disk = packets.disk.clone();
        if length > 2 * MAX_TEXT {
            return Err(Error::TooLarge);
        }
        let text = folder.scratch_text(|out| rmm_packet::setup::extract(BufReader::new(packets), length, out))?;
        if text.size() == 0 {
            return Err(io::Error::other("it holds no text").into());
        }
        if let Some(slot) = slot {
            if let Some(old) = slot.load(folder)?
                && has_same_bytes(old, text.clone())?
            {
                return Ok(());
            }
            if folder.is_writable() {
                setups.store(slot, &text, || disk.may_read())?;
                return setups.select(slot);
            }
        } else if setups.selected().is_none()
            && let Some(old) = setups.text()
            && has_same_bytes(old, text.clone())?
        {
            // If the same text were set again, it would seem newer than a setup record that has since arrived in a
            // stream.
            return Ok(());
        }
        setups.set_text(text)
    }
}

fn has_same_bytes(one: Text, other: Text) -> io::Result<bool> {
    if one.size() != other.size() {
        return Ok(false);
    }
    for (one, other) in BufReader::new(one).bytes().zip(BufReader::new(other).bytes()) {
        if one? != other? {
            return Ok(false);
        }
    }
    Ok(true)
}
