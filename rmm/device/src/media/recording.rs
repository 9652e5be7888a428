//! A recorder's use of the media: claiming it for recording or playing, and appending to a file.

use std::sync::Arc;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use rmm_packet::{Packet, Survey};
use rmm_volume::{Editor, Name, OpenFile, TimeType, Times};

use super::unfinished::ListingDigest;
use crate::{Disk, Epoch, Error, Health, Media, Refusal};

/// Keeps the module in the playing state, in which no job can begin, until it is dropped.
pub struct Running(Arc<Media>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.current.lock().owner.end_playing();
    }
}

/// Keeps the media in the recording state until it is dropped, or the media is removed.
pub(super) struct RecordingGuard(Arc<Media>, Epoch);

impl RecordingGuard {
    pub fn begin(disk: &Disk) -> Result<Self, Refusal> {
        disk.media.current.lock().owner.begin_recording(disk.epoch())?;
        Ok(Self(disk.media.clone(), disk.epoch()))
    }
}

impl Drop for RecordingGuard {
    fn drop(&mut self) {
        self.0.current.lock().owner.end_recording(self.1);
    }
}

pub struct Recording {
    name: Name,
    disk: Disk,
    file: OpenFile,
    survey: Survey,
    opened: DateTime,
    /// The listing of the volume without this file.
    listing_before: ListingDigest,
    /// The creation time that the file's entry has.
    created: Option<DateTime>,
    _guard: RecordingGuard,
}

impl Media {
    /// Puts the module in the playing state. Never waits.
    pub fn begin_playing(self: &Arc<Self>) -> Result<Running, Refusal> {
        self.current.lock().owner.begin_playing()?;
        Ok(Running(self.clone()))
    }

    /// Opens a file for recording. With no `name`, the file gets the number after the highest existing file number.
    pub fn begin_recording(self: &Arc<Self>, name: Option<Name>) -> Result<Recording, Error> {
        self.displace_slow_upload();
        let disk = self.disk()?;
        let open = || {
            let storage = disk.unchecked_storage();
            let opened = self.now();
            self.close_unfinished(&storage)?;
            let volume = disk.volume()?.ok_or(rmm_volume::Error::NoDirectory)?;
            let highest = volume.catalog.files().iter().filter_map(|file| file.name.as_str().parse::<u32>().ok()).max();
            let name = name.unwrap_or_else(|| Name::numbered(highest.map_or(1, |n| u64::from(n) + 1)));
            let mut editor = Editor::open(&storage, disk.block_size())?;
            editor.keep_margins();
            // This is checked first, so that a refusal does not clear the last job's result.
            editor.check_can_open(&name)?;
            let _guard = RecordingGuard::begin(&disk)?;
            let listing_before = ListingDigest::of(&volume);
            let times = Times::new(TimeType::System, opened, opened.time());
            let created = times.created();
            self.note_unfinished([listing_before.clone(), listing_before.clone().with(&name, created)]);
            let file = editor.open_file(&name, times)?;
            let disk = disk.clone();
            Ok(Recording { name, disk, file, survey: Survey::default(), opened, listing_before, created, _guard })
        };
        self.with_exclusive_gate(|| disk.may_write(), open)
    }

    pub(super) fn now(&self) -> DateTime {
        Offset::UTC.to_datetime(self.parts.clock.best_time())
    }
}

impl Recording {
    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn size(&self) -> u64 {
        self.file.size()
    }

    /// Appends as many of the whole `packets` as fit. Says whether that was all of them.
    pub fn append(&mut self, packets: &[u8]) -> Result<bool, Error> {
        let mut length = 0;
        for packet in Packet::all(packets) {
            if (length + packet.bytes().len()) as u64 > self.file.room() {
                break;
            }
            length += packet.bytes().len();
            self.survey.add(packet);
        }
        self.disk.write_for_recorder(|storage| self.file.append(storage, &packets[..length]))?;
        Ok(length == packets.len())
    }

    /// Makes all that has been appended survive a power cut.
    pub fn checkpoint(&mut self) -> Result<(), Error> {
        let times = self.next_times()?;
        self.disk.write_for_recorder(|storage| self.file.checkpoint(storage, times))
    }

    /// Fails once the media has been pulled. Never waits.
    pub fn check(&self) -> Result<(), Error> {
        Ok(self.disk.may_read()?)
    }

    pub fn close(mut self) -> Result<(), Error> {
        let media = self.disk.media.clone();
        let closed = self.next_times().and_then(|times| {
            self.disk.write_for_recorder(|storage| {
                self.file.close(storage, times)?;
                media.note_finished();
                Ok(())
            })
        });
        if closed.is_err() {
            media.parts.failures.set(Health::OPERATIONAL_FAILURE, true);
        }
        closed
    }

    /// Returns the times to write to the entry, from the time packets or else from the module's clock. The state
    /// folder's note identifies the volume by its creation times, so the note is updated first if the creation time
    /// changes.
    fn next_times(&mut self) -> Result<Times, Error> {
        let media = &self.disk.media;
        let now = self.disk.media.now();
        let times = match self.survey.span(now.date()) {
            Some((created, closed)) => Times::new(TimeType::TimePacket, created, closed),
            None => Times::new(TimeType::System, self.opened, now.time()),
        };
        let old = std::mem::replace(&mut self.created, times.created());
        if old != self.created {
            let listings = [
                self.listing_before.clone().with(&self.name, old),
                self.listing_before.clone().with(&self.name, self.created),
            ];
            self.disk.write_for_recorder(|_| {
                media.note_unfinished(listings);
                Ok(())
            })?;
        }
        Ok(times)
    }
}
