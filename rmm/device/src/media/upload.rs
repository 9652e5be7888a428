//! Adding a file that comes from an operator, while the module serves.
//!
//! The media is in the recording state meanwhile, so no host takes the same free blocks. The file gets its entry
//! last, once it has been read back from the medium. An upload that ends early leaves the volume's files as they were.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use jiff::civil::DateTime;
use rmm_media::{AlignedBuffer, Storage, chunks};
use rmm_packet::{Survey, YearHint, YearSource};
use rmm_volume::{ConfigurationFile, Editor, Name, TimeType, Times};
use sha2::{Digest, Sha256};

use super::recording::RecordingState;
use super::unfinished::Listing;
use crate::{Disk, Error};

const CHUNK: u64 = 1 << 20;

#[non_exhaustive]
pub struct Added {
    pub sha256: [u8; 32],
    /// Sentences for the operator.
    pub warnings: Vec<String>,
}

impl Disk {
    /// Whether [`Self::add_file`] would begin.
    pub fn may_add_file(&self, name: &Name, size: u64) -> Result<(), Error> {
        let storage = self.unchecked();
        self.media.alone(|| self.may_write(), || self.place(&storage, name, size).map(drop))
    }

    /// Stores the `size` bytes of `source`. `modified` dates a file whose packets do not, and is now by default.
    pub fn add_file(
        &self,
        name: &Name,
        size: u64,
        modified: Option<DateTime>,
        mut source: impl Read,
    ) -> Result<Added, Error> {
        let media = &self.media;
        let storage = self.unchecked();
        let begin = || Ok::<_, Error>((self.place(&storage, name, size)?, RecordingState::begin(self)?));
        let ((mut editor, bytes), state) = media.alone(|| self.may_write(), begin)?;

        let mut sum = Sha256::new();
        let mut buffer = Vec::new();
        for piece in chunks(bytes.clone(), CHUNK).chain((size == 0).then(|| bytes.clone())) {
            buffer.resize((piece.end - piece.start) as usize, 0);
            source.read_exact(&mut buffer)?;
            sum.update(&buffer);
            self.recording(|_| editor.write(piece, &buffer[..]))?;
        }
        self.recording(|storage| storage.sync())?;
        let sha256 = sum.finalize().into();
        if self.sum_on_medium(bytes.clone())? != sha256 {
            return Err(io::Error::other("the medium gives back other bytes than were written to it").into());
        }

        let survey = self.reading(|storage| Survey::of(Window { storage, bytes, position: 0 }, size))?;
        let (times, warnings) = date(&survey, name, modified.unwrap_or_else(|| media.now()));
        editor.set_times(name, times);
        let commit = || {
            let before = self.volume()?.as_deref().map(Listing::of).unwrap_or_default();
            media.note_unfinished([before.clone(), before.with(name, times.created())]);
            editor.commit()?;
            media.note_finished();
            Ok::<_, Error>(())
        };
        media.alone(|| self.may_read(), commit)?;
        self.confirm_directory(|volume| volume.catalog.find(name.as_str()).is_some_and(|file| file.size() == size))?;
        drop(state);
        media.journal().info(format_args!("{name} is added, {size} bytes"));
        media.adopt_configuration();
        Ok(Added { sha256, warnings })
    }

    /// The caller has the gate alone.
    fn place<'a>(&self, storage: &'a dyn Storage, name: &Name, size: u64) -> Result<(Editor<'a>, Range<u64>), Error> {
        self.media.close_unfinished(storage)?;
        let mut editor = Editor::open(storage, self.block_size())?;
        editor.keep_margins();
        let bytes = editor.add(name, size, Times::unknown(TimeType::System))?;
        Ok((editor, bytes))
    }

    fn confirm_directory(&self, is_right: impl FnOnce(&rmm_volume::Volume) -> bool) -> Result<(), Error> {
        let found = self.reading(|storage| super::format::read_uncached(storage, self.block_size()))?;
        Ok(super::format::confirm(found.as_ref().is_some_and(is_right))?)
    }

    fn sum_on_medium(&self, bytes: Range<u64>) -> Result<[u8; 32], Error> {
        let mut sum = Sha256::new();
        let mut buffer = AlignedBuffer::filled(0, CHUNK as usize);
        for piece in chunks(bytes, CHUNK) {
            let buffer = &mut buffer[..(piece.end - piece.start) as usize];
            self.read_uncached(buffer, piece.start)?;
            sum.update(buffer);
        }
        Ok(sum.finalize().into())
    }
}

fn date(survey: &Survey, name: &Name, modified: DateTime) -> (Times, Vec<String>) {
    let is_configuration = ConfigurationFile::named(name.as_str()).is_some();
    let span = survey.dates(YearHint { given: None, not_after: modified.date() }).filter(|_| !is_configuration);
    let flaw = survey.flaw().filter(|_| !(is_configuration && survey.is_only_setup()));
    let warnings = [
        flaw.map(|flaw| format!("{name} is not a whole Chapter 10 recording, and is stored unchanged: {flaw}")),
        span.filter(|it| it.year == YearSource::Guess)
            .map(|span| format!("the year of {name}, {}, is a guess", span.start.year())),
    ];
    (Times::of_span(span.map(|it| (it.start, it.end.time())), modified), warnings.into_iter().flatten().collect())
}

/// Some `bytes` of `storage`, as a file.
struct Window<'a> {
    storage: &'a dyn Storage,
    bytes: Range<u64>,
    position: u64,
}

impl Read for Window<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let start = self.bytes.start.saturating_add(self.position).min(self.bytes.end);
        let count = rmm_media::Reader::new(self.storage, start..self.bytes.end).read(buf)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Window<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(by) => self.position.checked_add_signed(by),
            SeekFrom::End(by) => (self.bytes.end - self.bytes.start).checked_add_signed(by),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
