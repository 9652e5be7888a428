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
    /// Its offset is the file's size for the end.
    pub cue: Cue,
    /// As `.FIND` shows it.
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
        disk.read(buf, bytes.start + offset).and_then(|()| self.0.check()).map_err(io::Error::other)?;
        Ok(Vec::new())
    }
}

/// The recordings in the directory's order.
struct Shelf {
    files: Vec<File>,
    block_size: u64,
}

impl Shelf {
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
    fn shelf(&self, with: Option<&str>) -> Result<Shelf, Error> {
        let disk = self.media.disk()?;
        let is_wanted = |name: &str| ConfigurationFile::named(name).is_none() || with == Some(name);
        let volume = disk.volume()?;
        let files = volume.iter().flat_map(|it| it.catalog.files()).filter(|file| is_wanted(file.name.as_str()));
        Ok(Shelf { files: files.cloned().collect(), block_size: disk.block_size().bytes() })
    }

    /// As `.FIND` has set it, or else the start of the last recording.
    fn play_point(&self, shelf: &Shelf) -> Option<Place> {
        self.forget_erased();
        let found = self.notes.lock().play_point.clone().filter(|place| shelf.named(&place.name).is_some());
        found.or_else(|| shelf.files.last().map(|file| shelf.start_of(file)))
    }

    /// The play point if no `location` is given.
    pub(crate) fn locate(&self, location: Option<&Location>) -> Result<Place, Error> {
        let shelf = self.shelf(if let Some(Location::File(name, _)) = location { Some(name) } else { None })?;
        let current = || shelf.named(&self.play_point(&shelf)?.name);
        let place = match location {
            None => self.play_point(&shelf),
            Some(Location::StartOfData) => shelf.files.first().map(|file| shelf.start_of(file)),
            Some(Location::EndOfData) => shelf.files.last().map(|file| shelf.end_of(file)),
            Some(Location::StartOfFile) => current().map(|file| shelf.start_of(file)),
            Some(Location::EndOfFile) => current().map(|file| shelf.end_of(file)),
            Some(Location::File(name, 0)) => shelf.named(name).map(|file| shelf.start_of(file)),
            Some(Location::File(name, blocks)) => {
                let file = shelf.named(name).ok_or(Error::NoSuchFile)?;
                self.at_block(&shelf, [file], file.start.0.saturating_add(*blocks))?
            }
            Some(Location::Block(block)) => self.at_block(&shelf, &shelf.files, *block)?,
            Some(Location::Time(moment @ Moment::After(_))) => self.at_time(&shelf, current(), *moment)?,
            Some(Location::Time(moment)) => {
                let others = shelf.files.iter().rev();
                self.at_time(&shelf, current().into_iter().chain(others).filter(|it| may_have(it, *moment)), *moment)?
            }
        };
        place.ok_or(Error::NoSuchFile)
    }

    /// The block after a file's last is its end, unless another begins there.
    fn at_block<'a>(
        &self,
        shelf: &Shelf,
        files: impl IntoIterator<Item = &'a File>,
        block: u64,
    ) -> Result<Option<Place>, Error> {
        let near = files.into_iter().filter(|file| (file.start.0..=shelf.end_of(file).block).contains(&block));
        let Some(file) = near.max_by_key(|file| file.start.0) else { return Ok(None) };
        let download = self.media.download(file.name.as_str())?;
        let offset = (block - file.start.0) * shelf.block_size;
        let cue = (offset < download.size()).then(|| Cue::at_offset(&Contents(&download), download.size(), offset));
        let place = cue.transpose()?.flatten().map_or_else(|| shelf.end_of(file), |cue| shelf.at(file, cue));
        Ok(Some(Place { block, ..place }))
    }

    fn at_time<'a>(
        &self,
        shelf: &Shelf,
        files: impl IntoIterator<Item = &'a File>,
        moment: Moment,
    ) -> Result<Option<Place>, Error> {
        for file in files {
            let download = self.media.download(file.name.as_str())?;
            if let Some(cue) = Cue::at_time(&Contents(&download), download.size(), moment)? {
                return Ok(Some(shelf.at(file, cue)));
            }
        }
        Ok(None)
    }

    /// What lies from one place to a later one, or else to the end of its file.
    pub(crate) fn stretches(&self, from: Place, to: Option<Place>) -> Result<Vec<Stretch>, Error> {
        let shelf = self.shelf(Some(&from.name))?;
        let number =
            |place: &Place| shelf.files.iter().position(|it| it.name.as_str() == place.name).ok_or(Error::NoSuchFile);
        let first = number(&from)?;
        let last = number(to.as_ref().unwrap_or(&from))?;
        let whole = |file: &File| Stretch { name: file.name.to_string(), from: Cue::default(), end: file.size() };
        let mut all: Vec<_> = shelf.files.get(first..=last).unwrap_or_default().iter().map(whole).collect();
        let is_whole_file = to.is_none() && from.cue.offset == 0;
        for it in all.first_mut() {
            it.from = from.cue.clone();
        }
        for (it, to) in all.last_mut().zip(to) {
            it.end = to.cue.offset;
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

    /// Where the open file has come to, or else where the last recording ends.
    pub(crate) fn record_point(&self) -> Result<u64, Error> {
        let shelf = self.shelf(None)?;
        let open = self.open_recording();
        let growing =
            open.and_then(|open| Some((shelf.named(&open.name)?.bytes.start + open.bytes) / shelf.block_size));
        Ok(growing.or_else(|| shelf.files.last().map(|file| shelf.end_of(file).block)).unwrap_or(0))
    }

    /// During a replay, where that has come to.
    pub(crate) fn play_block(&self) -> Result<u64, Error> {
        let shelf = self.shelf(None)?;
        let playing = self.replay_position().map(|byte| byte / shelf.block_size);
        Ok(playing.or_else(|| Some(self.play_point(&shelf)?.block)).unwrap_or(0))
    }
}
