//! The files that recovered recordings go to.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::path::{Path, PathBuf};

use rmm_flight::{Kind, NoteKind, Output, Recording};
use rmm_media::{NewFile, Placed};
use rmm_packet::YearHint;
use rmm_volume::{TimeType, Times, download_name};

/// Of all recordings together.
const MAX_NOTES: usize = 100_000;

pub struct Files<'a> {
    /// `None` for a dry run.
    folder: Option<&'a Path>,
    hint: YearHint,
    open: HashMap<u32, NewFile>,
    /// After a failed write no file's end is known, so none may get a name.
    is_broken: bool,
    notes: usize,
    pub closed: Vec<(Recording, Option<PathBuf>)>,
}

impl<'a> Files<'a> {
    pub fn new(folder: Option<&'a Path>, hint: YearHint) -> Self {
        Self { folder, hint, open: HashMap::new(), is_broken: false, notes: 0, closed: Vec::new() }
    }

    /// Gives `None` in a dry run.
    fn writing<T>(&mut self, work: impl FnOnce(&mut Self, &Path) -> io::Result<T>) -> io::Result<Option<T>> {
        let Some(folder) = self.folder else { return Ok(None) };
        let result =
            if self.is_broken { Err(io::Error::other("an earlier write has failed")) } else { work(self, folder) };
        self.is_broken = result.is_err();
        result.map(Some).map_err(|error| io::Error::other(format!("cannot write to {}: {error}", folder.display())))
    }

    fn file(&mut self, id: u32, folder: &Path) -> io::Result<&mut NewFile> {
        Ok(match self.open.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(NewFile::in_folder(folder)?),
        })
    }

    /// That of 10.11.4, less its extension, with a word for each way in which this is no whole flight.
    fn stem(&self, recording: &Recording) -> String {
        let name = match recording.timeline.span(self.hint) {
            Some(span) => download_name(
                recording.id as usize,
                &Times::new(TimeType::TimePacket, span.start, span.end.time()),
                span.start,
            ),
            None => format!("file{:04}_at_{}.ch10", recording.id, recording.bytes.start),
        };
        let words = [
            (recording.kind == Kind::Headless, "_headless"),
            (recording.kind == Kind::Older, "_older"),
            (recording.kind == Kind::Doubtful, "_doubtful"),
            (!recording.is_unbroken(), "_damaged"),
            (recording.notes.iter().any(|note| note.kind == NoteKind::Unfinished), "_incomplete"),
        ];
        [name.trim_end_matches(".ch10")].into_iter().chain(words.into_iter().filter(|it| it.0).map(|it| it.1)).collect()
    }
}

impl Output for Files<'_> {
    fn append(&mut self, id: u32, bytes: &[u8]) -> io::Result<()> {
        self.writing(|files, folder| files.file(id, folder)?.contents.append(bytes)).map(drop)
    }

    fn shift(&mut self, from: u32, size: u64, to: Option<u32>) -> io::Result<()> {
        let shift = |files: &mut Self, folder: &Path| {
            let Some(mut file) = files.open.remove(&from) else { return Ok(()) };
            file.contents.cut(size, |bytes| to.map_or(Ok(()), |to| files.file(to, folder)?.contents.append(bytes)))?;
            files.open.insert(from, file);
            Ok(())
        };
        self.writing(shift).map(drop)
    }

    /// A file of an earlier run that has the same bytes is left as it is, and so is any other.
    fn close(&mut self, mut recording: Recording) -> io::Result<()> {
        let place = |files: &mut Self, folder: &Path| {
            let stem = files.stem(&recording);
            let file = files.file(recording.id, folder)?;
            // A very long setup packet is not all there if the medium has gone within it.
            if file.contents.size() != recording.size {
                return Err(io::Error::other("a recording is not as long as its packets"));
            }
            let mut path = folder.join(format!("{stem}.ch10"));
            for n in 2.. {
                if file.place(&path)? != Placed::Taken {
                    break;
                }
                path = folder.join(format!("{stem}_{n}.ch10"));
            }
            Ok(path)
        };
        let path = self.writing(place)?;
        self.open.remove(&recording.id);
        let listed = recording.notes.len().min(MAX_NOTES - self.notes);
        recording.notes_not_listed += recording.notes.split_off(listed).len() as u64;
        recording.notes.shrink_to_fit();
        self.notes += listed;
        self.closed.push((recording, path));
        Ok(())
    }
}
