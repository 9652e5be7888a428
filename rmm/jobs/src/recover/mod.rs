//! Finding recordings by their packets, with or without a directory, and saving them.

mod files;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::civil::DateTime;
use rmm_flight::{Certainty, Kind, Note, Recording};
use rmm_media::{BlockSize, Storage, lock_folder};
use rmm_packet::YearHint;
use rmm_volume::{Volume, find_block_size, locate_volume};
use serde::Serialize;

use crate::Progress;
use crate::copy_out::Failure;
use files::RecordingFiles;

/// One recording that was found.
#[derive(Serialize)]
pub struct RecoveredRecording {
    /// The file that the recording was saved to, or `None` in a dry run.
    pub path: Option<PathBuf>,
    pub kind: Kind,
    pub certainty: Certainty,
    /// Whether nothing is missing or damaged between its ends.
    pub unbroken: bool,
    /// The offset of its first byte on the medium.
    pub offset: u64,
    pub end_offset: u64,
    pub size: u64,
    pub packets: u64,
    pub start: Option<DateTime>,
    pub end: Option<DateTime>,
    pub year_from: Option<&'static str>,
    pub notes: Vec<Note>,
    pub notes_not_listed: u64,
}

impl RecoveredRecording {
    fn of(recording: Recording, path: Option<PathBuf>, hint: YearHint) -> Self {
        let span = recording.timeline.span(hint);
        Self {
            path,
            kind: recording.kind,
            certainty: recording.certainty,
            unbroken: recording.is_unbroken(),
            offset: recording.bytes.start,
            end_offset: recording.bytes.end,
            size: recording.size,
            packets: recording.packets,
            start: span.map(|it| it.start),
            end: span.map(|it| it.end),
            year_from: span.map(|it| it.year.name()),
            notes: recording.notes,
            notes_not_listed: recording.notes_not_listed,
        }
    }
}

/// Why a recovery is not a plain success. A number counts bytes or recordings.
pub enum Problem {
    EndedEarly(Failure),
    WrittenMeanwhile,
    NoPacket,
    UnreadableBytes(u64),
    Damaged(usize),
    Headless(usize),
    Doubtful(usize),
}

pub struct Recovery {
    /// The recordings, in their order on the medium.
    pub recordings: Vec<RecoveredRecording>,
    /// The first byte ranges that cannot be read.
    pub unreadable: Vec<Range<u64>>,
    pub unreadable_bytes: u64,
    pub problems: Vec<Problem>,
}

/// A recovery job: the disk to search, and the folder for the recordings.
pub struct Search<'a> {
    pub disk: Arc<dyn Storage>,
    /// The medium beneath `disk`, which can tell whether anybody has written to it.
    pub medium: &'a dyn Storage,
    /// The folder for the recordings, or `None` for a dry run.
    pub folder: Option<&'a Path>,
    pub hint: YearHint,
}

impl Search<'_> {
    /// Runs the search. Fails only if the folder cannot be locked; later failures are in `problems`.
    pub fn run(&self, progress: &dyn Progress) -> Result<Recovery, Failure> {
        let _lock = match self.folder {
            Some(folder) => Some(lock_folder(folder).map_err(Failure::writing(folder))?),
            None => None,
        };
        let write_stamp = || self.medium.condition().ok()?.write_stamp;
        let stamp_before = write_stamp();
        let everything = 0..self.disk.size();
        let mut files = RecordingFiles::new(self.folder, self.hint);
        let mut reading = crate::reading(&*self.disk, everything.clone(), progress);
        let searched = rmm_flight::recover(&mut reading, everything, &known_files(&self.disk), &mut files);

        let mut problems = Vec::new();
        if let Some(failure) = cause_of_early_end(searched, files.failure) {
            problems.push(Problem::EndedEarly(failure));
        } else if files.closed.is_empty() {
            problems.push(Problem::NoPacket);
        }
        if write_stamp() != stamp_before {
            problems.push(Problem::WrittenMeanwhile);
        }
        if reading.unreadable_bytes > 0 {
            problems.push(Problem::UnreadableBytes(reading.unreadable_bytes));
        }
        let mut recordings: Vec<_> = files
            .closed
            .into_iter()
            .map(|(recording, path)| RecoveredRecording::of(recording, path, self.hint))
            .collect();
        recordings.sort_by_key(|recording| recording.offset);
        problems.extend(flaws_of(&recordings));
        Ok(Recovery {
            recordings,
            unreadable: reading.unreadable,
            unreadable_bytes: reading.unreadable_bytes,
            problems,
        })
    }
}

/// The failure that ended the search early, if any. A failed write also makes the search fail, and is then reported as
/// the cause.
fn cause_of_early_end(searched: io::Result<()>, failed_write: Option<Failure>) -> Option<Failure> {
    failed_write.or_else(|| Some(Failure::Source(searched.err()?.to_string())))
}

fn flaws_of(recordings: &[RecoveredRecording]) -> Vec<Problem> {
    let damaged = recordings.iter().filter(|recording| !recording.unbroken && recording.kind != Kind::Older).count();
    let headless = recordings.iter().filter(|recording| recording.kind == Kind::Headless).count();
    let doubtful = recordings.iter().filter(|recording| recording.certainty == Certainty::Doubtful).count();
    let mut flaws = Vec::new();
    if damaged > 0 {
        flaws.push(Problem::Damaged(damaged));
    }
    if headless > 0 {
        flaws.push(Problem::Headless(headless));
    }
    if doubtful > 0 {
        flaws.push(Problem::Doubtful(doubtful));
    }
    flaws
}

/// The byte ranges of the files that the disk's directory lists reliably. Empty if there is no directory.
fn known_files(disk: &Arc<dyn Storage>) -> Vec<Range<u64>> {
    let (start, storage) = locate_volume(disk.clone());
    let Some(block_size) = find_block_size(&*storage, BlockSize::MIN) else { return Vec::new() };
    let Ok(Some(volume)) = Volume::read(&*storage, block_size) else { return Vec::new() };
    volume.trusted_file_ranges().into_iter().map(|bytes| start + bytes.start..start + bytes.end).collect()
}
