//! Writing a whole volume, or its directory, as one file (10.11.5 and 10.11.6). Nothing is ever overwritten.

use std::io::{self, Write};
use std::path::Path;

use rmm_media::{NewFile, Placed, Storage};
use rmm_volume::{Catalog, Volume, transfer};

use crate::Progress;
use crate::copy_out::Failure;

pub enum ExportFormat<'a> {
    Transfer(&'a Catalog),
    Tape(&'a Catalog),
    Directory(&'a Volume),
}

pub fn export(
    medium: &dyn Storage,
    format: &ExportFormat<'_>,
    path: &Path,
    progress: &dyn Progress,
) -> Result<(), Failure> {
    let failed = Failure::writing(path);
    let mut out = ExportWriter { file: NewFile::beside(path).map_err(failed)?, progress, has_failed: false };
    if let ExportFormat::Transfer(catalog) | ExportFormat::Tape(catalog) = format {
        progress.begin(Some(catalog.files().iter().map(rmm_volume::File::size).sum()));
    }
    let written = match format {
        ExportFormat::Transfer(catalog) => transfer::write(catalog, medium, &mut out),
        ExportFormat::Tape(catalog) => transfer::write_tape(catalog, medium, &mut out),
        ExportFormat::Directory(volume) => volume.write_directory_file(medium, &mut out),
    };
    match written {
        Ok(()) => {}
        Err(cause) if out.has_failed => return Err(failed(cause)),
        Err(cause) => {
            let advice = "if it has bad sectors, `rmm image extract` steps over them";
            return Err(Failure::Source(format!("cannot read the medium: {cause}; {advice}")));
        }
    }
    if out.file.place(path).map_err(failed)? == Placed::Taken {
        return Err(Failure::OtherData(path.to_owned()));
    }
    progress.placed(path);
    Ok(())
}

/// A writer for the exported file that reports progress. It remembers a failed write, so that the medium is not blamed
/// for it.
struct ExportWriter<'a> {
    file: NewFile,
    progress: &'a dyn Progress,
    has_failed: bool,
}

impl Write for ExportWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let result = self.file.write(bytes);
        self.has_failed |= result.is_err();
        self.progress.advance(bytes.len() as u64);
        result
    }

    fn flush(&mut self) -> io::Result<()> {
        let result = self.file.flush();
        self.has_failed |= result.is_err();
        result
    }
}
