//! The reasons why a file was not copied, which tell a failure of the source from a failure of the destination.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// A failure names at most this many byte ranges that cannot be read.
pub(super) const MAX_RANGES_NAMED: usize = 10;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The medium, the module or the link to it has failed or refused.
    #[error("{0}")]
    Source(String),
    #[error("the directory changed meanwhile; do not trust the copies")]
    Changed,
    #[error("cannot write {path}: {cause}")]
    Destination { path: PathBuf, cause: io::Error },
    #[error(
        "{0} exists already, with other contents; it holds other data than the original, so move it away or choose another place"
    )]
    OtherData(PathBuf),
    #[error("cannot read {path} back: {cause}")]
    ReadBack { path: PathBuf, cause: io::Error },
    /// The copy that is now at this path differs on its disk from what was written.
    #[error("the disk has not kept what was written to it; the bad copy is {0}")]
    NotKept(PathBuf),
    /// A second read of the original differs from the copy that is now at this path.
    #[error(
        "two reads of it differ, so the link or the module is at fault, or the cartridge was changed; the first is {0}"
    )]
    ReadsDiffer(PathBuf),
    /// Ends a transfer whose copies have all failed, each for a reason of its own.
    #[error("no copy of it can be written")]
    NoCopyLeft,
    #[error("{0} no longer has its sum in SHA256SUMS; move it away")]
    OtherSum(PathBuf),
    /// Some bytes of the original cannot be read. `unreadable_ranges` are the first byte ranges that have filler in the
    /// copy at `path`.
    #[error("{missing} of its bytes cannot be read ({}); all others are in {path}", describe_ranges(.unreadable_ranges))]
    Unreadable { missing: u64, unreadable_ranges: Vec<Range<u64>>, path: PathBuf },
}

impl Failure {
    pub(crate) fn writing(path: &Path) -> impl Fn(io::Error) -> Self + Copy {
        move |cause| Self::Destination { path: path.to_owned(), cause }
    }

    pub(super) fn reading_back(path: &Path) -> impl Fn(io::Error) -> Self + Copy {
        move |cause| Self::ReadBack { path: path.to_owned(), cause }
    }

    pub(super) fn is_destination_full(&self) -> bool {
        let Self::Destination { cause, .. } = self else { return false };
        matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
    }
}

fn describe_ranges(unreadable_ranges: &[Range<u64>]) -> String {
    let mut places: Vec<_> = unreadable_ranges
        .iter()
        .take(MAX_RANGES_NAMED)
        .map(|range| format!("{} to {}", range.start, range.end - 1))
        .collect();
    if unreadable_ranges.len() > MAX_RANGES_NAMED {
        places.push("and more".into());
    }
    places.join(", ")
}
