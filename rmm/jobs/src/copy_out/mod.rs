//! Copying a volume's files into folders, with the names of 10.11.4. Nothing that is there is ever replaced.
//!
//! The files come from [`Originals`]: a local volume, or a module at the other end of a link that may break. People
//! erase a cartridge once this has succeeded, so an [`Outcome`] is whole only if every copy is on its disk, and the
//! directory is still the one that was listed.

mod copy;
mod examiner;
mod failure;
mod findings;
mod folder;
mod job;
mod listing;
mod originals;
mod own_folder;
mod sums;
mod transfer;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rmm_os::file::FileStatus;
use rmm_volume::{Choice, Naming};

use crate::Progress;
pub use copy::FinishedCopy;
pub use failure::Failure;
pub use findings::{Contents, Findings};
pub use job::CopyJob;
pub use listing::{FaultEffect, Listing, ListingFault};
pub use originals::{Original, Originals, count_new_files, read_skipping_bad_sectors, read_start_of, real_and_filler};
pub use transfer::Transfer;

/// Which files to copy, where to, and under which names.
pub struct CopyOptions<'a> {
    /// The folders that each get a copy of every file.
    pub to: &'a [PathBuf],
    pub choice: &'a Choice,
    pub naming: Naming,
    /// Whether the copy is a download, whose originals are slow to read again. An unfinished copy is then kept as
    /// `NAME.part` for the next run, each file is inspected, and the folder gets a `SHA256SUMS` for checking the copies
    /// without the originals.
    pub is_download: bool,
    /// Whether other cartridges go to the same folders, so that this one needs its own even if it keeps its names.
    pub is_one_of_several: bool,
    /// Whether [`CopyJob::verify`] will follow, so that a damaged file need not be read again before that.
    pub will_verify: bool,
}

/// A file with at least one copy that is whole and synced.
pub struct Copied {
    /// The original's name, made safe to print.
    pub name: String,
    /// The original's place in the listing.
    pub index: usize,
    pub size: u64,
    pub copies: Vec<FinishedCopy>,
    /// The copy's SHA-256 and its findings, which only a download computes.
    pub sha256: Option<String>,
    pub findings: Option<Arc<Findings>>,
    /// The number of bytes that an earlier run had already copied.
    pub resumed_from: u64,
    /// Whether each copy, as its disk gives it, has matched a read of the original after the one that wrote it.
    pub is_read_twice: bool,
}

impl Copied {
    /// Whether two of the copies are one file under two names.
    pub fn has_linked_copies(&self) -> bool {
        let id = |copy: &FinishedCopy| Some(FileStatus::at(&copy.path).ok()?.id);
        let ids: Vec<_> = self.copies.iter().filter_map(id).collect();
        ids.iter().enumerate().any(|(index, id)| ids[..index].contains(id))
    }

    /// The path of the first copy.
    pub fn path(&self) -> &Path {
        self.copies.first().map_or(Path::new(""), |copy| &copy.path)
    }
}

/// Why the copies may lack something.
pub enum Problem {
    /// The directory has this fault, which may hide data.
    Directory(String),
    /// The source is a recorder that is recording.
    StillRecording,
    /// One of several folders cannot be opened.
    Folder(Failure),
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
            Self::StillRecording => {
                "the module is recording, so its last file is not finished; send .STOP, and run it again".into()
            }
            Self::Folder(failure) => format!("one folder has got no copy: {failure}"),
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
    /// The cartridge's own folder in each place that could be opened.
    pub folders: Vec<PathBuf>,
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
    let mut job = CopyJob::open(originals, listing, options, progress)?;
    job.copy(originals);
    job.check_unchanged(originals);
    job.save();
    Ok(job.outcome)
}

/// Reads the directory again after the copies are made, and returns a problem if it has changed or cannot be read.
pub fn recheck_directory(originals: &mut dyn Originals) -> Option<Problem> {
    match originals.recheck_directory() {
        Ok(0) => None,
        Ok(more) => Some(Problem::MoreFiles(more)),
        Err(failure) => Some(Problem::Unconfirmed(failure)),
    }
}
