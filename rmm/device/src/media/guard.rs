//! Protects the directory against hosts that take the medium for a blank disk.
//!
//! Windows offers to "initialize" every disk that it cannot read, and writes a partition table over both of its ends.
//! The order of those writes is not known, so what hosts overwrite there is remembered for a minute. If the directory
//! is then destroyed, those bytes are saved in the state folder, and so are the bytes that hosts overwrite afterwards,
//! up to a limit.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rangemap::RangeSet;
use rmm_journal::{Host, Rule};
use rmm_media::{Lba, Storage, chunks, overlap};
use rmm_os::file::FileAt;
use rmm_volume::{MARGIN, Record, SavedDirectory, Volume, begins_as_directory};

use crate::{Disk, Error, Media, Refusal, StateFolder, kept};

const SAVED_FILE: &str = "directory.saved";
const MAX_SAVED_BYTES: u64 = 16 << 20;
/// The most writes that are saved, since each costs a sync of the copy.
const MAX_WRITES: u32 = 4096;
const REMEMBER_FOR: Duration = Duration::from_secs(60);
const OVERWRITTEN_WARNING: &str =
    "a host has overwritten the directory; stop the module, and `rmm image check --repair` puts it back";
const OVERLAY_OVERWRITTEN_WARNING: &str =
    "a host has overwritten the directory; your files are untouched, and a restart serves them again";

/// Tracks the writes by which hosts may destroy the directory. The guard's lock is taken after the gate, and is held
/// while the copy is written.
#[derive(Default)]
pub(super) struct DirectoryGuard {
    state: Mutex<GuardState>,
    /// Whether a host has overwritten the directory with something else.
    is_directory_lost: AtomicBool,
}

#[derive(Default)]
struct GuardState {
    /// The bytes whose old contents are in `recent`, or in the copy.
    saved_ranges: RangeSet<u64>,
    /// The records of recent writes, which go into the copy if one is begun.
    recent: Vec<u8>,
    /// When the last of those records was made.
    last_write: Option<Instant>,
    /// Whether a host has written the directory since the medium was inserted. If so, that host may be recording.
    host_wrote_directory: bool,
    /// The open copy in the state folder. There is none for an overlay, or once the copy is full.
    copy: Option<SavedCopy>,
}

struct SavedCopy {
    file: File,
    length: u64,
    writes: u32,
    /// The offset beyond which nothing was recorded. Overwritten bytes before it are saved.
    used: u64,
}

impl StateFolder {
    /// Reads the saved copy of an overwritten directory from the state `folder`, for [`SavedDirectory::parse`].
    pub fn saved_directory(folder: &Path) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        match File::open(folder.join(SAVED_FILE)) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
            file => {
                io::copy(&mut io::Read::take(file?, 2 * MAX_SAVED_BYTES), &mut bytes)?;
                Ok(Some(bytes))
            }
        }
    }

    /// Overwrites and deletes the saved directory in `folder`. It is no error if there is none.
    pub fn destroy_saved_directory(folder: &Path) -> io::Result<()> {
        let path = folder.join(SAVED_FILE);
        if path.exists() {
            kept::overwrite(&File::options().write(true).open(&path)?)?;
            std::fs::remove_file(path)?;
            rmm_os::placing::sync_folder(folder)?;
        }
        Ok(())
    }
}

/// The parts of `range` that lie before `front`, or in the last margin.
fn parts_at_ends(range: &Range<u64>, front: u64, size: u64) -> Vec<Range<u64>> {
    let mut parts = Vec::new();
    let head = range.start..range.end.min(front);
    if !head.is_empty() {
        parts.push(head);
    }
    let tail = range.start.max(size.saturating_sub(MARGIN)).max(front)..range.end;
    if !tail.is_empty() {
        parts.push(tail);
    }
    parts
}

impl GuardState {
    /// Makes records of the current contents of `parts`, except for bytes that are saved already. Unreadable sectors
    /// are skipped, since they have nothing to lose.
    fn backup_records(&self, storage: &dyn Storage, parts: &[Range<u64>]) -> Vec<u8> {
        let record = |part: &Range<u64>| {
            let mut old = vec![0; (part.end - part.start) as usize];
            storage.read_at(&mut old, part.start).ok()?;
            Some(Record::Overwritten(part.start, &old).emit())
        };
        let records_by_sector =
            |part: Range<u64>| chunks(part, 512).filter_map(|it| record(&it)).collect::<Vec<_>>().concat();
        let gaps = parts.iter().flat_map(|part| self.saved_ranges.gaps(part));
        gaps.map(|gap| record(&gap).unwrap_or_else(|| records_by_sector(gap))).collect::<Vec<_>>().concat()
    }

    fn remember(&mut self, storage: &dyn Storage, parts: Vec<Range<u64>>) {
        let records = self.backup_records(storage, &parts);
        self.recent.extend(records);
        if !parts.is_empty() {
            self.last_write = Some(Instant::now());
        }
        self.saved_ranges.extend(parts);
    }

    fn save(&mut self, storage: &dyn Storage, range: &Range<u64>) -> io::Result<()> {
        let Some(used) = self.copy.as_ref().map(|copy| copy.used) else { return Ok(()) };
        let parts = parts_at_ends(range, used.max(MARGIN), storage.size());
        let records = self.backup_records(storage, &parts);
        if records.is_empty() {
            return Ok(());
        }
        let Some(copy) = &mut self.copy else { return Ok(()) };
        let is_full = copy.length + records.len() as u64 > MAX_SAVED_BYTES || copy.writes >= MAX_WRITES;
        let records = if is_full { Record::Full.emit() } else { records };
        copy.file.write_all_at(&records, copy.length)?;
        copy.file.sync_data()?;
        copy.length += records.len() as u64;
        copy.writes += 1;
        if is_full {
            self.copy = None;
        }
        self.saved_ranges.extend(parts);
        Ok(())
    }
}

impl Media {
    /// The warning for the user if a host has destroyed the directory. Never waits.
    pub fn directory_warning(&self) -> Option<&'static str> {
        self.guard.is_directory_lost.load(Relaxed).then_some(if self.is_overlay {
            OVERLAY_OVERWRITTEN_WARNING
        } else {
            OVERWRITTEN_WARNING
        })
    }

    /// Checks a host's write, and saves the bytes that it is about to destroy. Call this before the write, while
    /// holding the gate. Fails if the write would destroy something that cannot be saved.
    pub(super) fn guard_write(&self, disk: &Disk, host: &Host, data: &[u8], offset: u64) -> Result<(), Error> {
        let range = offset..offset + data.len() as u64;
        let storage = &*disk.storage;
        let mut state = self.guard.state.lock();
        let is_directory_at = |at: u64| begins_as_directory(&data[(at - offset) as usize..]);
        let directory_offset = self.block_size().offset(Lba(1));
        // Writing the old directory back does not restore the overwritten files, so the copy is kept.
        let is_saved_directory = || {
            let folder = self.parts.folder.path();
            self.guard.is_directory_lost.load(Relaxed)
                && StateFolder::saved_directory(folder).ok().flatten().is_some_and(|bytes| {
                    SavedDirectory::parse(&bytes)
                        .is_ok_and(|it| it.began_with(&data[(directory_offset - offset) as usize..]))
                })
        };
        if range.contains(&directory_offset) && is_directory_at(directory_offset) && !is_saved_directory() {
            let reset_result = if self.guard.is_directory_lost.load(Relaxed) {
                self.destroy_copy_and_reset(&mut state)
            } else {
                Ok(())
            };
            *state = GuardState { host_wrote_directory: true, ..GuardState::default() };
            return Ok(reset_result?);
        }
        if self.guard.is_directory_lost.load(Relaxed) {
            return Ok(state.save(storage, &range)?);
        }
        let has_flights = |it: &std::sync::Arc<Volume>| !it.catalog.files().is_empty() || !it.catalog.faults.is_empty();
        let Some(volume) = disk.volume().ok().flatten().filter(has_flights) else { return Ok(()) };
        let ends = parts_at_ends(&range, MARGIN, storage.size());
        let destroyed = volume.directory_blocks_in(&range).find(|&at| !is_directory_at(at));
        if (ends.is_empty() && destroyed.is_none()) || rmm_sanitize::is_completion_volume(storage, self.block_size()) {
            return Ok(());
        }
        let block = |offset| self.block_size().block_at(offset);
        let is_overwritten = |file: &rmm_volume::File| ends.iter().any(|end| overlap(end, &file.bytes));
        // On a volume that was not dismounted, a flight may lie anywhere.
        let may_overwrite_a_flight = || {
            volume.catalog.files().iter().any(is_overwritten) || (!volume.catalog.clean && range.end > directory_offset)
        };
        if self.options.protects_directory
            && (destroyed.is_some() || (!state.host_wrote_directory && may_overwrite_a_flight()))
        {
            let target = if destroyed.is_some() { "the directory" } else { "a file, where a partition table would go" };
            host.deviates(
                Rule::DIRECTORY,
                format_args!(
                    "a write to block {} was refused, since it would overwrite {target}",
                    block(destroyed.unwrap_or(offset))
                ),
            );
            return Err(Refusal::ReadOnly.into());
        }
        if state.last_write.is_some_and(|at| at.elapsed() > REMEMBER_FOR) {
            *state = GuardState { host_wrote_directory: state.host_wrote_directory, ..GuardState::default() };
        }
        let Some(destroyed) = destroyed else {
            state.remember(storage, ends);
            return Ok(());
        };
        if !self.is_overlay
            && let Err(error) = self.begin_copy(&mut state, storage, &volume, &range)
        {
            self.journal()
                .error(format_args!("a write over the directory is refused, since that cannot be saved: {error}"));
            return Err(error);
        }
        self.guard.is_directory_lost.store(true, Relaxed);
        host.deviates(
            Rule::DIRECTORY,
            format_args!("directory block {} was overwritten with something else", block(destroyed)),
        );
        if let Some(warning) = self.directory_warning() {
            self.journal().warn(warning);
        }
        Ok(())
    }

    /// Begins the saved copy with the bytes that recent writes have overwritten, and the bytes that the write to
    /// `range` is about to overwrite.
    fn begin_copy(
        &self,
        state: &mut GuardState,
        storage: &dyn Storage,
        volume: &Volume,
        range: &Range<u64>,
    ) -> Result<(), Error> {
        let folder = &self.parts.folder;
        let head = SavedDirectory::begin(storage, volume, |it| state.saved_ranges.overlaps(it));
        let bytes = [&head[..], &state.recent].concat();
        StateFolder::destroy_saved_directory(folder.path())?;
        folder.save(SAVED_FILE, |file| file.write_all_at(&bytes, 0))?;
        self.open_copy(state, &SavedDirectory::parse(&bytes)?)?;
        Ok(state.save(storage, range)?)
    }

    fn open_copy(&self, state: &mut GuardState, saved: &SavedDirectory<'_>) -> io::Result<()> {
        let file = File::options().write(true).open(self.parts.folder.path().join(SAVED_FILE))?;
        state.saved_ranges = saved.ranges().filter(|it| !it.is_empty()).collect();
        state.copy =
            (!saved.is_full).then_some(SavedCopy { file, length: saved.length as u64, writes: 0, used: saved.used });
        Ok(())
    }

    /// Resets the guard for newly inserted media, and reopens the copy from an earlier insertion if the copy is for
    /// this medium.
    pub(super) fn reset_guard(&self, storage: &dyn Storage) {
        if self.is_overlay {
            return;
        }
        let mut state = self.guard.state.lock();
        let folder = &self.parts.folder;
        *state = GuardState::default();
        self.guard.is_directory_lost.store(false, Relaxed);
        let mut reopen_copy = || {
            let Some(bytes) = StateFolder::saved_directory(folder.path())? else { return Ok(()) };
            // Another station has sanitized the medium.
            if folder.is_writable() && rmm_sanitize::is_completion_volume(storage, self.block_size()) {
                return StateFolder::destroy_saved_directory(folder.path());
            }
            let saved = SavedDirectory::parse(&bytes)?;
            if saved.is_for(storage) && !saved.is_in_place(storage) {
                self.guard.is_directory_lost.store(true, Relaxed);
                self.journal().warn(OVERWRITTEN_WARNING);
                return if self.is_read_only() { Ok(()) } else { self.open_copy(&mut state, &saved) };
            }
            Ok(())
        };
        if let Err(error) = reopen_copy() {
            self.journal().warn(format_args!("{SAVED_FILE} in the state folder cannot be used: {error}"));
        }
    }

    /// Destroys the copy. An erase or a sanitize calls this, since the copy has file names and recorded data.
    pub(super) fn destroy_directory_copy(&self) -> io::Result<()> {
        self.destroy_copy_and_reset(&mut self.guard.state.lock())
    }

    fn destroy_copy_and_reset(&self, state: &mut GuardState) -> io::Result<()> {
        // A rehearsal must leave a real medium's copy alone.
        if !self.is_overlay {
            StateFolder::destroy_saved_directory(self.parts.folder.path())?;
        }
        *state = GuardState::default();
        self.guard.is_directory_lost.store(false, Relaxed);
        Ok(())
    }

    /// Forgets the bytes that hosts have recently overwritten. Once the module changes the volume itself, those bytes
    /// must not be restored.
    pub(super) fn forget_recent_writes(&self) {
        let mut state = self.guard.state.lock();
        if !self.guard.is_directory_lost.load(Relaxed) {
            *state = GuardState { host_wrote_directory: state.host_wrote_directory, ..GuardState::default() };
        }
    }
}
