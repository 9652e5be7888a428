//! Positions in the recordings: the play point, the record point, and the file ranges between two positions.

use std::io;
use std::ops::Range;

use rmm_device::recorder::Location;
use rmm_device::{Download, Error, Refusal};
use rmm_edit::Cue;
use rmm_packet::{Date, Moment, TimePacket, WalkInput};
use rmm_volume::{ConfigurationFile, File};

use crate::Recorder;

/// A position in the recording `name`.
#[derive(Clone)]
pub(crate) struct Position {
    pub name: String,
    /// The position within the file. At the end of the file, its offset is the file's size.
    pub cue: Cue,
    /// The block of the medium, as `.FIND` shows it.
    pub block: u64,
}

/// The part of the file `name` from a cue up to the offset `end`.
pub(crate) struct FileRange {
    pub name: String,
    pub from: Cue,
    pub end: u64,
}

#[derive(Clone)]
struct DownloadInput<'a>(&'a Download);

impl WalkInput for DownloadInput<'_> {
    fn read(&mut self, buf: &mut [u8], offset: u64) -> io::Result<Vec<Range<u64>>> {
        let Download { disk, bytes, .. } = self.0;
        disk.read(buf, bytes.start + offset).map_err(io::Error::other)?;
        self.0.check().map_err(io::Error::other)?;
        Ok(Vec::new())
    }
}

/// The recordings in the directory's order.
struct Recordings {
    files: Vec<File>,
    block_size: u64,
}

impl Recordings {
    fn named(&self, name: &str) -> Option<&File> {
        self.files.iter().find(|file| file.name.as_str() == name)
    }

    fn at(&self, file: &File, cue: Cue) -> Position {
        Position { name: file.name.to_string(), block: (file.bytes.start + cue.offset) / self.block_size, cue }
    }

    fn start_of(&self, file: &File) -> Position {
        self.at(file, Cue::default())
    }

    fn end_of(&self, file: &File) -> Position {
        let cue = Cue { offset: file.size(), ..Cue::default() };
        Position { block: file.bytes.end.div_ceil(self.block_size), ..self.at(file, cue) }
    }
}

/// Whether the file may contain `moment`, judged by its directory entry alone. True if the entry has no times.
fn may_contain(file: &File, moment: Moment) -> bool {
    file.times.created().zip(file.times.closed()).is_none_or(|(start, end)| {
        let ticks = moment.since(&TimePacket { date: Date::Calendar(start.date()), time: start.time() });
        (-rmm_packet::Clock::SECOND..=rmm_packet::ticks_in(end.duration_since(start)) + rmm_packet::Clock::SECOND)
            .contains(&ticks)
    })
}

impl Recorder {
    fn recordings(&self, extra_file: Option<&str>) -> Result<Recordings, Error> {
        let disk = self.media.disk()?;
        let is_wanted = |name: &str| ConfigurationFile::named(name).is_none() || extra_file == Some(name);
        let volume = disk.volume()?;
        let files = volume.iter().flat_map(|it| it.catalog.files()).filter(|file| is_wanted(file.name.as_str()));
        Ok(Recordings { files: files.cloned().collect(), block_size: disk.block_size().bytes() })
    }

    /// The play point as `.FIND` has set it, or else the start of the last recording.
    fn play_point(&self, recordings: &Recordings) -> Option<Position> {
        self.clear_marks_if_erased();
        let found = self.marks.lock().play_point.clone().filter(|place| recordings.named(&place.name).is_some());
        found.or_else(|| recordings.files.last().map(|file| recordings.start_of(file)))
    }

    /// Finds `location`, or the play point if none is given.
    pub(crate) fn locate(&self, location: Option<&Location>) -> Result<Position, Error> {
        let recordings =
            self.recordings(if let Some(Location::File(name, _)) = location { Some(name) } else { None })?;
        let current_file = || recordings.named(&self.play_point(&recordings)?.name);
        let place = match location {
            None => self.play_point(&recordings),
            Some(Location::StartOfData) => recordings.files.first().map(|file| recordings.start_of(file)),
            Some(Location::EndOfData) => recordings.files.last().map(|file| recordings.end_of(file)),
            Some(Location::StartOfFile) => current_file().map(|file| recordings.start_of(file)),
            Some(Location::EndOfFile) => current_file().map(|file| recordings.end_of(file)),
            Some(Location::File(name, 0)) => recordings.named(name).map(|file| recordings.start_of(file)),
            Some(Location::File(name, blocks)) => {
                let file = recordings.named(name).ok_or(Error::NoSuchFile)?;
                self.at_block(&recordings, [file], file.start.0.saturating_add(*blocks))?
            }
            Some(Location::Block(block)) => self.at_block(&recordings, &recordings.files, *block)?,
            Some(Location::Time(moment @ Moment::After(_))) => self.at_time(&recordings, current_file(), *moment)?,
            Some(Location::Time(moment)) => {
                let others = recordings.files.iter().rev();
                self.at_time(
                    &recordings,
                    current_file().into_iter().chain(others).filter(|it| may_contain(it, *moment)),
                    *moment,
                )?
            }
        };
        place.ok_or(Error::NoSuchFile)
    }

    /// Finds the position of `block` in `files`. The block after a file's last block counts as its end, unless another
    /// file begins there.
    fn at_block<'a>(
        &self,
        recordings: &Recordings,
        files: impl IntoIterator<Item = &'a File>,
        block: u64,
    ) -> Result<Option<Position>, Error> {
        let candidates =
            files.into_iter().filter(|file| (file.start.0..=recordings.end_of(file).block).contains(&block));
        let Some(file) = candidates.max_by_key(|file| file.start.0) else { return Ok(None) };
        let download = self.media.download(file.name.as_str())?;
        let offset = (block - file.start.0) * recordings.block_size;
        let size = download.size();
        let place = if offset < size
            && let Some(cue) = Cue::at_offset(&DownloadInput(&download), size, offset)?
        {
            recordings.at(file, cue)
        } else {
            recordings.end_of(file)
        };
        Ok(Some(Position { block, ..place }))
    }

    fn at_time<'a>(
        &self,
        recordings: &Recordings,
        files: impl IntoIterator<Item = &'a File>,
        moment: Moment,
    ) -> Result<Option<Position>, Error> {
        for file in files {
            let download = self.media.download(file.name.as_str())?;
            if let Some(cue) = Cue::at_time(&DownloadInput(&download), download.size(), moment)? {
                return Ok(Some(recordings.at(file, cue)));
            }
        }
        Ok(None)
    }

    /// The file ranges between `from` and `to`. Without `to`, the range ends with the file of `from`.
    pub(crate) fn file_ranges(&self, from: Position, to: Option<Position>) -> Result<Vec<FileRange>, Error> {
        let recordings = self.recordings(Some(&from.name))?;
        let file_index = |place: &Position| {
            recordings.files.iter().position(|it| it.name.as_str() == place.name).ok_or(Error::NoSuchFile)
        };
        let first = file_index(&from)?;
        let last = file_index(to.as_ref().unwrap_or(&from))?;
        let whole_file =
            |file: &File| FileRange { name: file.name.to_string(), from: Cue::default(), end: file.size() };
        let mut ranges: Vec<_> =
            recordings.files.get(first..=last).unwrap_or_default().iter().map(whole_file).collect();
        let is_whole_file = to.is_none() && from.cue.offset == 0;
        if let Some(range) = ranges.first_mut() {
            range.from = from.cue.clone();
        }
        if let Some(range) = ranges.last_mut()
            && let Some(to) = to
        {
            range.end = to.cue.offset;
        }
        ranges.retain(|it| is_whole_file || it.from.offset < it.end);
        if ranges.is_empty() { Err(Error::NoSuchFile) } else { Ok(ranges) }
    }

    pub(crate) fn find(&self, location: &Location) -> Result<(), Error> {
        if self.replay().is_some() {
            return Err(Refusal::Busy.into());
        }
        let place = self.locate(Some(location))?;
        self.marks.lock().play_point = Some(place);
        Ok(())
    }

    /// The block that the open recording has reached, or else the end of the last recording.
    pub(crate) fn record_point(&self) -> Result<u64, Error> {
        let recordings = self.recordings(None)?;
        let open = self.open_recording();
        let recording_block = open
            .and_then(|open| Some((recordings.named(&open.name)?.bytes.start + open.bytes) / recordings.block_size));
        Ok(recording_block.or_else(|| recordings.files.last().map(|file| recordings.end_of(file).block)).unwrap_or(0))
    }

    /// The block that the replay has reached, or else the play point's block.
    pub(crate) fn play_block(&self) -> Result<u64, Error> {
        let recordings = self.recordings(None)?;
        let playing = self.replay_position().map(|byte| byte / recordings.block_size);
        Ok(playing.or_else(|| Some(self.play_point(&recordings)?.block)).unwrap_or(0))
    }
}
