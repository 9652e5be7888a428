//! Places among the recordings: the play point, the record point, and what lies between two places.

use std::io;
use std::ops::Range;

use rmm_device::recorder::Location;
use rmm_device::{Download, Error, Refusal};
use rmm_edit::Cue;
use rmm_packet::{Date, Moment, TimePacket, WalkInput};
use rmm_volume::{ConfigurationFile, File};

use crate::Recorder;

#[derive(Clone)]
pub(crate) struct Place {
    pub name: String,
    /// For the end of the file, its offset is the file's size.
    pub cue: Cue,
    /// The block of the medium, as `.FIND` shows it.
    pub block: u64,
}

/// Part of one file.
pub(crate) struct Stretch {
    pub name: String,
    pub from: Cue,
    pub end: u64,
}

#[derive(Clone)]
struct Contents<'a>(&'a Download);

impl WalkInput for Contents<'_> {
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

    fn at(&self, file: &File, cue: Cue) -> Place {
        Place { name: file.name.to_string(), block: (file.bytes.start + cue.offset) / self.block_size, cue }
    }

    fn start_of(&self, file: &File) -> Place {
        self.at(file, Cue::default())
    }

    fn end_of(&self, file: &File) -> Place {
        let cue = Cue { offset: file.size(), ..Cue::default() };
        Place { block: file.bytes.end.div_ceil(self.block_size), ..self.at(file, cue) }
    }
}

/// Whether the file may contain `moment`, judged by its directory entry alone. A file with no times always may.
fn may_have(file: &File, moment: Moment) -> bool {
    file.times.created().zip(file.times.closed()).is_none_or(|(start, end)| {
        let ticks = moment.since(&TimePacket { date: Date::Calendar(start.date()), time: start.time() });
        (-rmm_packet::Clock::SECOND..=rmm_packet::ticks_in(end.duration_since(start)) + rmm_packet::Clock::SECOND)
            .contains(&ticks)
    })
}

impl Recorder {
    fn recordings(&self, with: Option<&str>) -> Result<Recordings, Error> {
        let disk = self.media.disk()?;
        let is_wanted = |name: &str| ConfigurationFile::named(name).is_none() || with == Some(name);
        let volume = disk.volume()?;
        let files = volume.iter().flat_map(|it| it.catalog.files()).filter(|file| is_wanted(file.name.as_str()));
        Ok(Recordings { files: files.cloned().collect(), block_size: disk.block_size().bytes() })
    }

    /// The play point as `.FIND` has set it, or else the start of the last recording.
    fn play_point(&self, recordings: &Recordings) -> Option<Place> {
        self.forget_erased();
        let found = self.notes.lock().play_point.clone().filter(|place| recordings.named(&place.name).is_some());
        found.or_else(|| recordings.files.last().map(|file| recordings.start_of(file)))
    }

    /// Finds `location`, or the play point if none is given.
    pub(crate) fn locate(&self, location: Option<&Location>) -> Result<Place, Error> {
        let recordings =
            self.recordings(if let Some(Location::File(name, _)) = location { Some(name) } else { None })?;
        let current = || recordings.named(&self.play_point(&recordings)?.name);
        let place = match location {
            None => self.play_point(&recordings),
            Some(Location::StartOfData) => recordings.files.first().map(|file| recordings.start_of(file)),
            Some(Location::EndOfData) => recordings.files.last().map(|file| recordings.end_of(file)),
            Some(Location::StartOfFile) => current().map(|file| recordings.start_of(file)),
            Some(Location::EndOfFile) => current().map(|file| recordings.end_of(file)),
            Some(Location::File(name, 0)) => recordings.named(name).map(|file| recordings.start_of(file)),
            Some(Location::File(name, blocks)) => {
                let file = recordings.named(name).ok_or(Error::NoSuchFile)?;
                self.at_block(&recordings, [file], file.start.0.saturating_add(*blocks))?
            }
            Some(Location::Block(block)) => self.at_block(&recordings, &recordings.files, *block)?,
            Some(Location::Time(moment @ Moment::After(_))) => self.at_time(&recordings, current(), *moment)?,
            Some(Location::Time(moment)) => {
                let others = recordings.files.iter().rev();
                self.at_time(
                    &recordings,
                    current().into_iter().chain(others).filter(|it| may_have(it, *moment)),
                    *moment,
                )?
            }
        };
        place.ok_or(Error::NoSuchFile)
    }

    /// The block after a file's last is its end, unless another begins there.
    fn at_block<'a>(
        &self,
        recordings: &Recordings,
        files: impl IntoIterator<Item = &'a File>,
        block: u64,
    ) -> Result<Option<Place>, Error> {
        let near = files.into_iter().filter(|file| (file.start.0..=recordings.end_of(file).block).contains(&block));
        let Some(file) = near.max_by_key(|file| file.start.0) else { return Ok(None) };
        let download = self.media.download(file.name.as_str())?;
        let offset = (block - file.start.0) * recordings.block_size;
        let size = download.size();
        let place = if offset < size
            && let Some(cue) = Cue::at_offset(&Contents(&download), size, offset)?
        {
            recordings.at(file, cue)
        } else {
            recordings.end_of(file)
        };
        Ok(Some(Place { block, ..place }))
    }

    fn at_time<'a>(
        &self,
        recordings: &Recordings,
        files: impl IntoIterator<Item = &'a File>,
        moment: Moment,
    ) -> Result<Option<Place>, Error> {
        for file in files {
            let download = self.media.download(file.name.as_str())?;
            if let Some(cue) = Cue::at_time(&Contents(&download), download.size(), moment)? {
                return Ok(Some(recordings.at(file, cue)));
            }
        }
        Ok(None)
    }

    /// What lies from one place to a later one, or else to the end of its file.
    pub(crate) fn stretches(&self, from: Place, to: Option<Place>) -> Result<Vec<Stretch>, Error> {
        let recordings = self.recordings(Some(&from.name))?;
        let number = |place: &Place| {
            recordings.files.iter().position(|it| it.name.as_str() == place.name).ok_or(Error::NoSuchFile)
        };
        let first = number(&from)?;
        let last = number(to.as_ref().unwrap_or(&from))?;
        let whole = |file: &File| Stretch { name: file.name.to_string(), from: Cue::default(), end: file.size() };
        let mut all: Vec<_> = recordings.files.get(first..=last).unwrap_or_default().iter().map(whole).collect();
        let is_whole_file = to.is_none() && from.cue.offset == 0;
        if let Some(stretch) = all.first_mut() {
            stretch.from = from.cue.clone();
        }
        if let Some(stretch) = all.last_mut()
            && let Some(to) = to
        {
            stretch.end = to.cue.offset;
        }
        all.retain(|it| is_whole_file || it.from.offset < it.end);
        if all.is_empty() { Err(Error::NoSuchFile) } else { Ok(all) }
    }

    pub(crate) fn find(&self, location: &Location) -> Result<(), Error> {
        if self.replay().is_some() {
            return Err(Refusal::Busy.into());
        }
        let place = self.locate(Some(location))?;
        self.notes.lock().play_point = Some(place);
        Ok(())
    }

    /// The block that the open file has come to, or else where the last recording ends.
    pub(crate) fn record_point(&self) -> Result<u64, Error> {
        let recordings = self.recordings(None)?;
        let open = self.open_recording();
        let growing = open
            .and_then(|open| Some((recordings.named(&open.name)?.bytes.start + open.bytes) / recordings.block_size));
        Ok(growing.or_else(|| recordings.files.last().map(|file| recordings.end_of(file).block)).unwrap_or(0))
    }

    /// The block that a replay has come to, or else that of the play point.
    pub(crate) fn play_block(&self) -> Result<u64, Error> {
        let recordings = self.recordings(None)?;
        let playing = self.replay_position().map(|byte| byte / recordings.block_size);
        Ok(playing.or_else(|| Some(self.play_point(&recordings)?.block)).unwrap_or(0))
    }
}
