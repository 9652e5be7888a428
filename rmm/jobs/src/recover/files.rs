//! Writes recovered recordings to files.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::path::{Path, PathBuf};

use rmm_flight::{Kind, NoteKind, Output, Recording};
use rmm_media::{NewFile, Placed};
use rmm_packet::YearHint;
use rmm_volume::{TimeType, Times, download_name};

use crate::copy_out::Failure;

/// The most notes that are kept, for all recordings together.
const MAX_NOTES: usize = 100_000;

pub(super) struct RecordingFiles<'a> {
    /// The output folder, or `None` for a dry run.
    folder: Option<&'a Path>,
    hint: YearHint,
    open: HashMap<u32, NewFile>,
    /// The first write that failed. No file's end is known after that, so no further file is given a name.
    pub failure: Option<Failure>,
    note_count: usize,
    pub closed: Vec<(Recording, Option<PathBuf>)>,
}

impl<'a> RecordingFiles<'a> {
    pub fn new(folder: Option<&'a Path>, hint: YearHint) -> Self {
        Self { folder, hint, open: HashMap::new(), failure: None, note_count: 0, closed: Vec::new() }
    }

    /// Runs `work` with the output folder, and records its failure. In a dry run, skips `work` and returns `None`.
    fn with_folder<T>(&mut self, work: impl FnOnce(&mut Self, &Path) -> io::Result<T>) -> io::Result<Option<T>> {
        let Some(folder) = self.folder else { return Ok(None) };
        if self.failure.is_none() {
            match work(self, folder) {
                Ok(value) => return Ok(Some(value)),
                Err(cause) => self.failure = Some(Failure::Destination { path: folder.to_owned(), cause }),
            }
        }
        Err(io::Error::other("a write has failed"))
    }

    fn file(&mut self, id: u32, folder: &Path) -> io::Result<&mut NewFile> {
        Ok(match self.open.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(NewFile::in_folder(folder)?),
        })
    }

    /// The recording's file name by 10.11.4, without the extension. A suffix such as `_damaged` marks each defect.
    fn stem(&self, recording: &Recording) -> String {
        let name = match recording.timeline.span(self.hint) {
            Some(span) => {
                let times = Times::new(TimeType::TimePacket, span.start, span.end.time());
                download_name(recording.id as usize, &times, span.start)
            }
            None => format!("file{:04}_at_{}.ch10", recording.id, recording.bytes.start),
        };
        let mut stem = name.trim_end_matches(".ch10").to_owned();
        stem += match recording.kind {
            Kind::Headless => "_headless",
            Kind::Older => "_older",
            Kind::Doubtful => "_doubtful",
            _ => "",
        };
        if !recording.is_unbroken() {
            stem += "_damaged";
        }
        if recording.notes.iter().any(|note| note.kind == NoteKind::Unfinished) {
            stem += "_incomplete";
        }
        stem
    }

    /// Gives the recording's file its name, and returns the path. An existing file with the same bytes is reused. If a
    /// different file has the name, a number is added.
    fn place(&mut self, recording: &Recording, folder: &Path) -> io::Result<PathBuf> {
        let stem = self.stem(recording);
        let file = self.file(recording.id, folder)?;
        let mut path = folder.join(format!("{stem}.ch10"));
        let mut number = 1;
        while file.place(&path)? == Placed::Taken {
            number += 1;
            path = folder.join(format!("{stem}_{number}.ch10"));
        }
        Ok(path)
    }
}

impl Output for RecordingFiles<'_> {
    fn append(&mut self, id: u32, bytes: &[u8]) -> io::Result<()> {
        self.with_folder(|files, folder| files.file(id, folder)?.contents.append(bytes))?;
        Ok(())
    }

    fn shift(&mut self, from: u32, size: u64, to: Option<u32>) -> io::Result<()> {
        self.with_folder(|files, folder| {
            let Some(mut file) = files.open.remove(&from) else { return Ok(()) };
            file.contents.cut(size, |bytes| match to {
                Some(to) => files.file(to, folder)?.contents.append(bytes),
                None => Ok(()),
            })?;
            files.open.insert(from, file);
            Ok(())
        })?;
        Ok(())
    }

    fn close(&mut self, mut recording: Recording) -> io::Result<()> {
        let written = self.with_folder(|files, folder| Ok(files.file(recording.id, folder)?.contents.size()))?;
        // A very long setup packet is incomplete if the medium was lost while the packet was read.
        if written.is_some_and(|size| size != recording.size) {
            return Err(io::Error::other("a recording is not as long as its packets"));
        }
        let path = self.with_folder(|files, folder| files.place(&recording, folder))?;
        self.open.remove(&recording.id);
        let listed = recording.notes.len().min(MAX_NOTES - self.note_count);
        recording.notes_not_listed += recording.notes.split_off(listed).len() as u64;
        recording.notes.shrink_to_fit();
        self.note_count += listed;
        self.closed.push((recording, path));
        Ok(())
    }
}
