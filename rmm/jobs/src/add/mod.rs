//! Putting files on a volume: all of them, or none.
//!
//! [`Plan::new`] names the files and allocates their space, and writes nothing. [`Plan::store`] writes their data to
//! free blocks, and reads them back from the medium. Only [`Stored::commit`] changes the directory. The steps are
//! separate, so that a module has to keep its hosts waiting only during the first and the last.

mod host_files;
mod naming;
mod verify;
mod write;

use std::ops::Range;
use std::{fmt, io};

use jiff::civil::DateTime;
use rmm_media::{BlockSize, Storage};
use rmm_packet::{Flaw, Survey};
use rmm_volume::{ConfigurationFile, Editor, Name, NameError, TimeType, Times, Volume};

use crate::Progress;
use crate::dating::entry_times;
use crate::read_back::confirm_directory;
pub use host_files::gather;
pub use naming::{Naming, exact_name};
use verify::ReadBack;
use write::write_contents;

/// The most bytes that one call of [`Contents::read`] asks for.
pub const CHUNK: u64 = 1 << 20;
/// The most bytes in one transfer to or from the medium. A buffer of this size gets huge pages.
const TRANSFER: u64 = 4 << 20;

/// A file that is to be added to a volume.
pub struct Incoming<'a> {
    /// The file's original name, which may break the rules of 10.5.3.4.
    pub name: Vec<u8>,
    pub size: u64,
    pub dating: Dating,
    pub contents: Box<dyn Contents + 'a>,
}

#[derive(Clone, Copy)]
pub enum Dating {
    /// The file keeps the times of its entry in another directory.
    Kept(Times),
    /// The file is dated by its time packets, or else by `modified`. `year` dates packets whose time has no year.
    ByPackets { modified: DateTime, year: Option<i16> },
}

/// Where a file's bytes come from.
pub trait Contents {
    /// Fills `buffer` with the bytes at `offset`. The pieces are asked for in order, each once.
    fn read(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Fails if the file has changed, so that the bytes read are no longer its whole contents.
    fn confirm(&mut self) -> io::Result<()>;
}

/// Adapts a reader whose data cannot change to `Contents`.
pub struct Unchanging<R>(pub R);

impl<R: io::Read> Contents for Unchanging<R> {
    fn read(&mut self, buffer: &mut [u8], _offset: u64) -> io::Result<()> {
        self.0.read_exact(buffer)
    }

    fn confirm(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot add {wanted:?}, since section 10.5.3.4 does not allow its name: {cause}")]
    BadName { wanted: String, cause: NameError },
    /// No file can be added to the volume.
    #[error(transparent)]
    Volume(#[from] rmm_volume::Error),
    #[error("cannot add {name}, so nothing was added: {cause}")]
    Refused { name: Name, cause: rmm_volume::Error },
    #[error("cannot add {name}, so nothing was added: {cause}")]
    Failed { name: Name, cause: io::Error },
    #[error("cannot write the directory, which `rmm image check --repair` mends: {0}")]
    Directory(io::Error),
}

/// A warning for the user about an added file.
#[derive(Debug)]
pub enum Remark {
    /// The file was stored under another name. `why` is `None` if the wanted name was allowed, but another file had it.
    Renamed {
        wanted: String,
        name: Name,
        why: Option<NameError>,
    },
    NotWhole {
        name: Name,
        flaw: Flaw,
    },
    GuessedYear {
        name: Name,
        year: i16,
    },
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Renamed { wanted, name, why: Some(why) } => {
                write!(f, "{wanted:?} is stored as \"{name}\", since {why}")
            }
            Self::Renamed { wanted, name, why: None } => {
                write!(f, "{wanted:?} is stored as \"{name}\", since another file has that name")
            }
            Self::NotWhole { name, flaw } => {
                write!(f, "{name} is not a whole Chapter 10 recording, and is stored unchanged: {flaw}")
            }
            Self::GuessedYear { name, year } => write!(f, "the year of {name}, {year}, is a guess"),
        }
    }
}

/// One file's entry in the directory.
pub struct Entry {
    pub name: Name,
    pub bytes: Range<u64>,
    pub times: Times,
}

/// The entries and remarks of the files that were added, or are about to be.
#[derive(Default)]
pub struct Added {
    pub entries: Vec<Entry>,
    pub remarks: Vec<Remark>,
}

/// Files with names and allocated space, of which nothing is written yet.
pub struct Plan<'a> {
    storage: &'a dyn Storage,
    block_size: BlockSize,
    editor: Editor<'a>,
    pub added: Added,
}

impl<'a> Plan<'a> {
    /// Names the `files` and allocates their space. Nobody else may change the volume from now until the commit.
    pub fn new(
        storage: &'a dyn Storage,
        block_size: BlockSize,
        files: &[Incoming<'_>],
        naming: Naming,
    ) -> Result<Self, Error> {
        let volume = Volume::read(storage, block_size).map_err(rmm_volume::Error::Io)?;
        let catalog = volume.ok_or(rmm_volume::Error::NoDirectory)?.catalog;
        let (names, remarks) = naming::names_for(files, &catalog, naming)?;
        drop(catalog);
        let allocate = |mut editor: Editor<'a>| {
            let times = Times::unknown(TimeType::System);
            let mut entries = Vec::new();
            for (file, name) in files.iter().zip(&names) {
                let allocation = if naming == Naming::Replacing {
                    editor.replace(name, file.size, times)
                } else {
                    editor.add(name, file.size, times)
                };
                match allocation {
                    Ok(bytes) => entries.push(Entry { name: name.clone(), bytes, times }),
                    Err(cause) => return Err(Error::Refused { name: name.clone(), cause }),
                }
            }
            Ok((editor, entries))
        };
        let mut editor = Editor::open(storage, block_size)?;
        editor.keep_margins();
        let (editor, entries) = match allocate(editor) {
            // Staying clear of the margins can split the free space, so that a later file finds none.
            Err(Error::Refused { cause: rmm_volume::Error::Full { .. }, .. }) => {
                allocate(Editor::open(storage, block_size)?)?
            }
            allocated => allocated?,
        };
        Ok(Self { storage, block_size, editor, added: Added { entries, remarks } })
    }

    /// Writes the planned `files`, and reads them back. Their data go through `medium`, which must lead to the plan's
    /// storage.
    pub fn store(
        mut self,
        medium: &dyn Storage,
        files: &mut [Incoming<'_>],
        progress: &dyn Progress,
    ) -> Result<Stored<'a>, Error> {
        let Added { entries, remarks } = &mut self.added;
        let total = files.iter().map(|file| file.size).sum();
        progress.begin(Some(total));
        let mut checksums = Vec::new();
        for (file, entry) in files.iter_mut().zip(&*entries) {
            progress.working_on(entry.name.as_str());
            let written = write_contents(medium, self.block_size, &mut *file.contents, entry.bytes.clone(), progress);
            checksums.push(written.map_err(failure_for(&entry.name))?);
        }
        if let Some(last) = entries.last() {
            medium.sync().map_err(failure_for(&last.name))?;
        }
        // Read back only now, since on a card with less memory than it claims a later file overwrites an earlier one.
        progress.begin(Some(total));
        for ((file, entry), checksum) in files.iter().zip(&mut *entries).zip(checksums) {
            progress.working_on(&format!("reading back {}", entry.name));
            let mut stored = ReadBack::new(medium, entry.bytes.clone(), progress);
            entry.times = determine_times(file, &entry.name, &mut stored, remarks).map_err(failure_for(&entry.name))?;
            stored.confirm(checksum).map_err(failure_for(&entry.name))?;
            self.editor.set_times(&entry.name, entry.times);
        }
        for (file, entry) in files.iter_mut().zip(&*entries) {
            file.contents.confirm().map_err(failure_for(&entry.name))?;
        }
        Ok(Stored(self))
    }
}

/// Files whose data are on the medium, and which the directory does not list yet.
pub struct Stored<'a>(Plan<'a>);

impl Stored<'_> {
    pub fn entries(&self) -> &[Entry] {
        &self.0.added.entries
    }

    pub fn commit(self) -> Result<Added, Error> {
        let Plan { storage, block_size, editor, added } = self.0;
        editor.commit().map_err(Error::Directory)?;
        confirm_directory(storage, block_size, |catalog| {
            added.entries.iter().all(|entry| {
                let listed = catalog.find(entry.name.as_str());
                listed.is_some_and(|file| file.bytes == entry.bytes && file.times == entry.times)
            })
        })
        .map_err(Error::Directory)?;
        Ok(added)
    }
}

/// Plans, stores and commits `files`, for a caller that has the medium to itself.
pub fn add(
    storage: &dyn Storage,
    block_size: BlockSize,
    files: &mut [Incoming<'_>],
    naming: Naming,
    progress: &dyn Progress,
) -> Result<Added, Error> {
    Plan::new(storage, block_size, files, naming)?.store(storage, files, progress)?.commit()
}

fn failure_for(name: &Name) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Failed { name: name.clone(), cause }
}

fn determine_times(
    file: &Incoming<'_>,
    name: &Name,
    stored: &mut ReadBack<'_>,
    remarks: &mut Vec<Remark>,
) -> io::Result<Times> {
    let (modified, year) = match file.dating {
        Dating::Kept(times) => return Ok(times),
        Dating::ByPackets { modified, year } => (modified, year),
    };
    let survey = Survey::of(stored, file.size)?;
    let is_configuration = ConfigurationFile::named(name.as_str()).is_some() && survey.is_only_setup();
    if let Some(flaw) = survey.flaw()
        && !is_configuration
    {
        remarks.push(Remark::NotWhole { name: name.clone(), flaw });
    }
    let dated = entry_times(&survey, name.as_str(), modified, year);
    if let Some(year) = dated.guessed_year {
        remarks.push(Remark::GuessedYear { name: name.clone(), year });
    }
    Ok(dated.times)
}
