//! Reads the host files that are to be added to a volume. Another program may still be writing them.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, ensure};
use rmm_media::{Access, Medium, SourceFile};
use rmm_os::file::FileAt;
use rmm_volume::{Fault, transfer};

use super::{Contents, Dating, Incoming};
use crate::file_kind::{is_tape_file, is_transfer_file};
use crate::listing::name_of;
use crate::{Progress, dating};

/// Lists the files at `paths`. A transfer file is replaced by the files in it. `year` dates packets whose time has no
/// year.
pub fn gather(paths: &[PathBuf], year: Option<i16>, progress: &dyn Progress) -> anyhow::Result<Vec<Incoming<'static>>> {
    let mut files = Vec::new();
    for path in paths {
        let found = files_in(path, year, progress).with_context(|| format!("cannot add {}", path.display()))?;
        files.extend(found);
    }
    Ok(files)
}

fn files_in(path: &Path, year: Option<i16>, progress: &dyn Progress) -> anyhow::Result<Vec<Incoming<'static>>> {
    // Opening a device may have effects of its own.
    ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
    let (state, file) = SourceFile::open(path)?;
    let host_file = Rc::new(HostFile { path: path.to_owned(), state });
    let file_range = |bytes| Box::new(FileRange { host_file: host_file.clone(), bytes, file: None });
    if !is_transfer_file(path) && !is_tape_file(path) {
        let size = host_file.state.size();
        let dating = Dating::ByPackets { modified: dating::modified(&file.metadata()?)?, year };
        return Ok(vec![Incoming { name: name_of(path).into(), size, dating, contents: file_range(0..size) }]);
    }
    let catalog = transfer::read(&Medium::from_file(file, Access::Inspect)?)?;
    let catalog = catalog.context("it has no STANAG 4575 directory, so it is no transfer file")?;
    for fault in &catalog.faults {
        progress.warn(&fault.to_string());
    }
    ensure!(
        !catalog.faults.iter().any(Fault::may_hide_data),
        "it is damaged; `rmm image extract` gets its intact files"
    );
    let to_incoming = |file: &rmm_volume::File| Incoming {
        name: file.name.as_str().into(),
        size: file.size(),
        dating: Dating::Kept(file.times),
        contents: file_range(file.bytes.clone()),
    };
    Ok(catalog.files().iter().map(to_incoming).collect())
}

/// A user's file, as it was when it was gathered.
struct HostFile {
    path: PathBuf,
    state: SourceFile,
}

impl HostFile {
    fn open_unchanged(&self) -> io::Result<File> {
        let (current, file) = SourceFile::open(&self.path)?;
        if current != self.state {
            return Err(changed_error());
        }
        Ok(file)
    }
}

fn changed_error() -> io::Error {
    io::Error::other("it has changed meanwhile; add it again once nothing writes to it")
}

/// A byte range of a user's file. The file is open only while it is read, since there may be very many files.
struct FileRange {
    host_file: Rc<HostFile>,
    bytes: Range<u64>,
    file: Option<File>,
}

impl Contents for FileRange {
    fn read(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let file = match self.file.take() {
            Some(file) => file,
            None => self.host_file.open_unchanged()?,
        };
        let start = self.bytes.start + offset;
        match file.read_exact_at(buffer, start) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Err(changed_error()),
            result => result?,
        }
        if start + (buffer.len() as u64) < self.bytes.end {
            self.file = Some(file);
        }
        Ok(())
    }

    fn confirm(&mut self) -> io::Result<()> {
        let file = self.host_file.open_unchanged()?;
        // A network file system may still show the old size of a file that has grown.
        if file.read_exact_at(&mut [0], self.host_file.state.size()).is_ok() {
            return Err(changed_error());
        }
        Ok(())
    }
}
