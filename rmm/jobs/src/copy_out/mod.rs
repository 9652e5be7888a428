//! Copying a volume's files into a folder, with the names of 10.11.4. Nothing that is there is ever replaced.
//!
//! The files come from [`Originals`]: a local volume, or a module at the other end of a link that may break. People
//! erase a cartridge once this has succeeded, so an [`Outcome`] is whole only if every copy is on its disk, and the
//! directory is still the one that was listed.

mod copy;
mod digest;
mod failure;
mod folder;
mod originals;

use std::path::{Path, PathBuf};

use rmm_volume::{Choice, Naming};

use crate::{Progress, printable};
pub use copy::Copy;
pub use failure::Failure;
use folder::Folder;
pub use originals::{Listing, Original, Originals, count_new_files, read_skipping_bad_sectors, real_and_filler};

/// Which files to copy, where to, and under which names.
pub struct CopyOptions<'a> {
    pub to: &'a Path,
    pub choice: &'a Choice,
    pub naming: Naming,
    /// Whether the copy is a download, whose originals are slow to read again. An unfinished copy is then kept as
    /// `NAME.part` for the next run, and the folder gets a `SHA256SUMS` for checking the copies without the originals.
    pub is_download: bool,
}

/// A copy that is whole and synced.
pub struct Copied {
    /// The original's name, made safe to print.
    pub name: String,
    pub path: PathBuf,
    pub size: u64,
    /// The copy's SHA-256, which only a download computes.
    pub sha256: Option<String>,
    /// The number of bytes that an earlier run had already copied.
    pub resumed_from: u64,
}

/// Why the copies may lack something.
pub enum Problem {
    /// The directory has this fault, which may hide data.
    Directory(String),
    File {
        name: String,
        failure: Failure,
    },
    /// This many files were not tried, since they would have failed in the same way as the last file.
    NotTried(usize),
    /// This many files have come onto the volume since it was listed.
    MoreFiles(usize),
    /// The final check of the volume, or the last write to the folder, has failed.
    Unconfirmed(Failure),
}

impl Problem {
    /// The problem in a sentence. `copied` is the caller's word for "copied", such as "downloaded".
    pub fn sentence(&self, copied: &str) -> String {
        match self {
            Self::Directory(fault) => fault.clone(),
            Self::File { name, failure: failure @ Failure::Unreadable { .. } } => {
                format!("{name} was not {copied} whole: {failure}")
            }
            Self::File { name, failure } => format!("{name} was not {copied}: {failure}"),
            Self::NotTried(count) => format!("nor were the {count} after it"),
            Self::MoreFiles(count) => format!("more files have come meanwhile ({count}); run it again for them"),
            Self::Unconfirmed(failure) => format!("the copies are not confirmed: {failure}"),
        }
    }
}

pub struct Outcome {
    pub folder: PathBuf,
    pub files: Vec<Copied>,
    /// The problems of the run. The copies are complete only if this is empty.
    pub problems: Vec<Problem>,
}

/// Copies the chosen files of `listing`. Fails only before any file is copied; later failures are in `problems`.
pub fn copy_out(
    originals: &mut dyn Originals,
    listing: &Listing,
    options: &CopyOptions<'_>,
    progress: &dyn Progress,
) -> Result<Outcome, Failure> {
    let files = &listing.files;
    let chosen =
        options.choice.among(files.iter().map(|file| (&file.name[..], &file.times))).map_err(Failure::Source)?;
    let folder = Folder::open(options, listing)?;
    let mut outcome =
        Outcome { folder: folder.path.clone(), files: Vec::new(), problems: listing.report_faults(progress) };
    progress.begin(chosen.iter().try_fold(0u64, |sum, &index| sum.checked_add(files[index].size?)));
    let mut has_stopped = false;
    for (tried, &index) in chosen.iter().enumerate() {
        let file = &files[index];
        match copy_one(originals, file, &folder, index, progress) {
            Ok(copied) => {
                progress.copied(&copied);
                outcome.files.push(copied);
            }
            // One unreadable file must not stop the others from being copied.
            Err(failure) => {
                has_stopped = match failure {
                    Failure::Changed => true,
                    Failure::Source(_) => !originals.is_reachable(),
                    _ => failure.is_destination_full(),
                };
                outcome.problems.push(Problem::File { name: printable(&file.name), failure });
            }
        }
        if has_stopped {
            let left = chosen.len() - tried - 1;
            if left > 0 {
                outcome.problems.push(Problem::NotTried(left));
            }
            break;
        }
    }
    if !has_stopped && let Some(problem) = recheck_directory(originals) {
        outcome.problems.push(problem);
    }
    if let Err(failure) = folder.close(&outcome.files) {
        outcome.problems.push(Problem::Unconfirmed(failure));
    }
    Ok(outcome)
}

/// Reads the directory again after the copies are made, and returns a problem if it has changed or cannot be read.
pub fn recheck_directory(originals: &mut dyn Originals) -> Option<Problem> {
    match originals.recheck_directory() {
        Ok(0) => None,
        Ok(more) => Some(Problem::MoreFiles(more)),
        Err(failure) => Some(Problem::Unconfirmed(failure)),
    }
}

fn copy_one(
    originals: &mut dyn Originals,
    file: &Original,
    folder: &Folder,
    index: usize,
    progress: &dyn Progress,
) -> Result<Copied, Failure> {
    progress.working_on(&printable(&file.name));
    let path = folder.path_for(file, index);
    let mut copy = Copy::open(&path, file, folder, progress)?;
    originals.read(file, &mut copy)?;
    let copied = copy.finish()?;
    folder.check_sum(&copied)?;
    Ok(copied)
}
