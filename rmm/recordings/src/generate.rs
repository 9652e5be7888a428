//! Writes a generated flight to a file.

use std::path::Path;

use anyhow::{Context, ensure};
use rmm_generate::Flight;
use rmm_jobs::Progress;
use rmm_media::{NewFile, chunks};
use rmm_os::file::{FileStatus, free_space};

use crate::output_file::{self, Contents};

const CHUNK_LEN: u64 = 1 << 20;

/// The file that a generated flight will be written to. It has no name until it is complete.
pub struct FlightFile<'a> {
    path: &'a Path,
    file: NewFile,
    replaces: bool,
}

impl<'a> FlightFile<'a> {
    /// Fails if `path` exists, unless the caller `may_replace` it and it is a regular file other than the `model`.
    pub fn create(path: &'a Path, may_replace: bool, model: Option<&Path>) -> anyhow::Result<Self> {
        let shown = path.display();
        let existing = path.symlink_metadata().ok();
        if let Some(existing) = &existing {
            let id = |path| FileStatus::at(path).ok().map(|status| status.id);
            let is_model = !existing.is_symlink() && model.and_then(id).is_some_and(|model| Some(model) == id(path));
            ensure!(!is_model, "{shown} is the flight's model; name a new file");
            ensure!(existing.is_file(), "{shown} exists, and is not a regular file");
            ensure!(may_replace, "{shown} exists; name a new file, or replace it with --force");
        }
        let file = NewFile::beside(path).with_context(|| format!("cannot make {shown}"))?;
        Ok(Self { path, file, replaces: existing.is_some() })
    }

    /// Writes `flight`, and gives the file its name. After an error, whatever had that name is as it was.
    pub fn write(mut self, flight: &Flight, progress: &dyn Progress) -> anyhow::Result<()> {
        let context = || format!("cannot write {}", self.path.display());
        let folder = std::path::absolute(self.path).with_context(context)?.with_file_name(".");
        // Some file systems report no space at all, whatever they have.
        if let Ok(free @ 1..) = free_space(&folder) {
            let size = flight.len();
            ensure!(
                size <= free,
                "{}: it takes {size} bytes, and {free} are free; a plan serves it with no disk",
                context()
            );
        }
        output_file::warn_of_misleading_name(self.path, Contents::Packets, progress);
        progress.begin(Some(flight.len()));
        let mut buffer = vec![0; CHUNK_LEN as usize];
        for chunk in chunks(0..flight.len(), CHUNK_LEN) {
            let part = &mut buffer[..(chunk.end - chunk.start) as usize];
            flight.read_at(part, chunk.start);
            self.file.contents.append(part).with_context(context)?;
            progress.advance(part.len() as u64);
        }
        if self.replaces {
            self.file.replace(self.path).with_context(context)
        } else {
            output_file::place(self.file, self.path)
        }
    }
}
