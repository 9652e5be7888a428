//! Closes a volume that this module left in mid-change.
//!
//! While the module records, edits or erases, the volume's Shutdown flag is clear, and its directory is valid at every
//! moment. So after a power cut, the volume needs only the flag, and an entry for the last packets. But a volume that
//! another recorder left open must not be changed. A note in the state folder tells the two apart: it has a digest of
//! each listing that the module's change can leave.

use std::sync::Arc;

use jiff::civil::DateTime;
use rmm_media::Storage;
use rmm_volume::{Name, Volume};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Media;
use crate::Error;
use crate::state::{FORMAT, read_json};

pub(super) const NOTE_FILE: &str = "recording.json";
/// The prefix of a configuration file's name. An upload's stand-in name has the same prefix while the file that it
/// replaces is still there.
const CONFIGURATION_PREFIX: &str = "recorder_configuration_file_";

#[derive(Deserialize, Serialize)]
struct Note {
    format: u32,
    /// The digests of the listings that the change can leave. A note without them is for any volume.
    listings: Option<Vec<String>>,
}

/// A digest of the names and creation times of a volume's recordings.
#[derive(Clone, Default)]
pub(super) struct ListingDigest(Sha256);

impl ListingDigest {
    pub fn of(volume: &Volume) -> Self {
        let mut listing = Self::default();
        for file in volume.catalog.files() {
            listing = listing.with(&file.name, file.times.created());
        }
        listing
    }

    pub fn with(self, name: &Name, created: Option<DateTime>) -> Self {
        let is_recording = !name.as_str().starts_with(CONFIGURATION_PREFIX);
        let created = created.map(|time| time.to_string()).unwrap_or_default();
        if is_recording { Self(self.0.chain_update(format!("{name}/{created}\n"))) } else { self }
    }

    fn digest(self) -> String {
        hex::encode(self.0.finalize())
    }
}

impl Media {
    /// Saves a note that a change is under way. Call this before a change that can leave the volume with any of these
    /// `listings`.
    pub(super) fn note_unfinished(&self, listings: impl IntoIterator<Item = ListingDigest>) {
        let note = Note { format: FORMAT, listings: Some(listings.into_iter().map(ListingDigest::digest).collect()) };
        if let Err(error) = self.parts.folder.save_json(NOTE_FILE, &note) {
            tracing::warn!("if this change is cut off, the volume will need `rmm image check --repair`: {error}");
        }
    }

    /// Removes the note. Call this once the volume is closed. A note that stays does no harm to a volume whose flag is
    /// set.
    pub(super) fn note_finished(&self) {
        if let Err(error) = self.parts.folder.remove(NOTE_FILE) {
            tracing::debug!("{error}");
        }
    }

    /// Like [`Self::close_unfinished`], for media that is open to hosts.
    pub(crate) fn close_unfinished_now(self: &Arc<Self>) -> Result<(), Error> {
        if !self.parts.folder.path().join(NOTE_FILE).exists() {
            return Ok(());
        }
        let disk = self.disk()?;
        self.with_exclusive_gate(|| disk.may_write(), || self.close_unfinished(&disk.unchecked_storage()))
    }

    /// Closes the volume on `storage`, if this module left it in mid-change. The caller has exclusive use of `storage`.
    pub(super) fn close_unfinished(&self, storage: &dyn Storage) -> Result<(), Error> {
        let Some(note) = read_json::<Note>(&self.parts.folder.path().join(NOTE_FILE))? else { return Ok(()) };
        let matches_note =
            |volume: &Volume| note.listings.is_none_or(|digests| digests.contains(&ListingDigest::of(volume).digest()));
        // The note is kept for its own cartridge, which may yet be inserted.
        let Some(volume) = Volume::read(storage, self.block_size())?.filter(matches_note) else { return Ok(()) };
        if !volume.catalog.clean {
            let adopted = rmm_volume::close_cut_off(storage, self.block_size())?;
            self.journal()
                .warn("a recording or a change was cut off; the volume is now closed, with all that was synced");
            for it in &adopted {
                self.journal().warn(it.remedy());
            }
        }
        self.note_finished();
        Ok(())
    }
}
