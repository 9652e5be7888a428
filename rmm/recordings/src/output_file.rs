//! Checks the name of a job's output file, and creates the file.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, ensure};
use rmm_jobs::Progress;
use rmm_media::{NewFile, Placed};

/// Extensions that imply no particular format.
const GENERIC_EXTENSIONS: [&str; 6] = ["bin", "dat", "out", "part", "raw", "tmp"];

/// The format of a job's output, regardless of the file's name.
#[derive(Clone, Copy)]
pub enum Contents {
    Packets,
    Csv,
    Text,
}

impl Contents {
    fn description(self) -> &'static str {
        match self {
            Self::Packets => "Chapter 10 packets",
            Self::Csv => "CSV text",
            Self::Text => "lines of text",
        }
    }

    /// The extensions that fit, with the usual one first.
    fn extensions(self) -> &'static [&'static str] {
        match self {
            Self::Packets => &["ch10", "c10", "ch11", "c11"],
            Self::Csv => &["csv", "txt"],
            Self::Text => &["txt", "log"],
        }
    }
}

/// Warns if the extension of `path` suggests a format other than `contents`.
pub fn warn_of_misleading_name(path: &Path, contents: Contents, progress: &dyn Progress) {
    let extension = path.extension().unwrap_or_default().to_string_lossy();
    let lower_case = extension.to_ascii_lowercase();
    // A number after a dot, as in `flight.2`, names no format.
    let names_a_format = extension.contains(char::is_alphabetic) && !GENERIC_EXTENSIONS.contains(&lower_case.as_str());
    if names_a_format && !contents.extensions().contains(&lower_case.as_str()) {
        progress.warn(&format!(
            "{} gets {}, though its name ends in .{extension}; the usual ending is .{}",
            path.display(),
            contents.description(),
            contents.extensions()[0]
        ));
    }
}

pub(crate) fn is_named_pcap(path: &Path) -> anyhow::Result<bool> {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    ensure!(extension != "pcapng", "we write pcap and not pcapng; end the name in .pcap");
    Ok(extension == "pcap")
}

pub fn must_be_new(path: &Path) -> anyhow::Result<()> {
    ensure!(path.symlink_metadata().is_err(), "{} exists; name a new file", path.display());
    Ok(())
}

/// Creates a file for live data. It has its final name from the start, since live data cannot be received again.
pub fn create_visible(path: &Path) -> anyhow::Result<File> {
    must_be_new(path)?;
    rmm_media::create_visible(path).with_context(|| format!("cannot make {}", path.display()))
}

/// Makes a file that has no name, and is not synced, until [`place`].
pub(crate) fn create_hidden(path: &Path) -> anyhow::Result<NewFile> {
    must_be_new(path)?;
    let mut file = NewFile::beside(path).with_context(|| format!("cannot make {}", path.display()))?;
    file.contents.never_sync();
    Ok(file)
}

/// Gives a file from `create_hidden` the name `path`. Fails if that name has been taken meanwhile.
pub(crate) fn place(mut file: NewFile, path: &Path) -> anyhow::Result<()> {
    let placed = file.place(path).with_context(|| format!("cannot write {}", path.display()))?;
    ensure!(placed != Placed::Taken, "another program has made {} meanwhile", path.display());
    Ok(())
}
