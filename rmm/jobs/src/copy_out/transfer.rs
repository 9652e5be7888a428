//! One file on its way from its source into all of its copies.

use std::sync::Arc;

use super::copy::{Copy, FinishedCopy};
use super::examiner::Arrival;
use super::{Failure, Original};
use crate::Progress;

/// A resumed transfer starts this many bytes back, to check that the original is still the same file.
const OVERLAP: u64 = 16 << 10;

/// Takes an original's bytes from its first on, and gives them to each copy. A copy that fails is left behind, and the
/// transfer fails with the last one.
pub struct Transfer<'a> {
    original: &'a Original,
    progress: &'a dyn Progress,
    copies: Vec<Copy>,
    /// Why each copy that was left behind has failed, with the index of its folder.
    failures: Vec<(usize, Failure)>,
    /// The bytes before this offset are known to match the original.
    verified_end: u64,
    /// The offset of the next byte.
    position: u64,
    pub(super) arrival: Arc<Arrival>,
    /// Whether bytes that cannot be read now fail the transfer, even if the copies have them from before.
    pub(super) needs_every_byte: bool,
}

/// What has become of a file's copies.
#[derive(Default)]
pub(super) struct Transferred {
    pub copies: Vec<FinishedCopy>,
    /// Each failure with the index of its folder, or `None` for a failure of the source.
    pub failures: Vec<(Option<usize>, Failure)>,
}

impl<'a> Transfer<'a> {
    pub(super) fn new(original: &'a Original, progress: &'a dyn Progress) -> Self {
        Self {
            original,
            progress,
            copies: Vec::new(),
            failures: Vec::new(),
            verified_end: 0,
            position: 0,
            arrival: Arc::default(),
            needs_every_byte: false,
        }
    }

    /// Adds the copy in the folder with this index, or the reason why it could not be opened.
    pub(super) fn add(&mut self, folder: usize, copy: Result<Copy, Failure>) {
        match copy {
            Ok(copy) => self.copies.push(copy),
            Err(failure) => self.failures.push((folder, failure)),
        }
    }

    pub(super) fn first_copy(&mut self) -> Option<&mut Copy> {
        self.copies.first_mut()
    }

    /// Starts or resumes. Returns the offset from which the original's bytes must be passed to [`Self::write_next`].
    pub fn begin(&mut self) -> Result<u64, Failure> {
        let size = self.original.size;
        self.with_each_copy(|copy| copy.check_size(size))?;
        self.position = self.verified_end.saturating_sub(OVERLAP);
        Ok(self.position)
    }

    /// Compares or appends the original's next bytes, which are [`rmm_media::UNREADABLE`] filler unless `is_real`.
    /// Returns whether the copies have got further than before.
    pub fn write_next(&mut self, data: &[u8], is_real: bool) -> Result<bool, Failure> {
        let start = self.position;
        let end = start + data.len() as u64;
        if self.original.size.is_some_and(|size| end > size) {
            return Err(Failure::Source("the module sends more than the size that it lists".into()));
        }
        if self.needs_every_byte && !is_real && !data.is_empty() {
            return Err(Failure::Source(format!("its bytes from {start} on cannot be read a second time")));
        }
        let verified_end = self.verified_end;
        self.with_each_copy(|copy| copy.write(data, start, is_real, verified_end))?;
        self.position = end;
        let newly_verified = end.saturating_sub(verified_end);
        self.verified_end += newly_verified;
        self.arrival.reach(self.verified_end);
        self.progress.advance(newly_verified);
        Ok(newly_verified > 0)
    }

    /// Describes how far the transfer got, if it ended before the end of the file.
    pub fn shortfall(&self) -> Option<String> {
        let size = self.original.size?;
        (self.position < size).then(|| format!("the transfer ended after {} of {size} bytes", self.position))
    }

    /// Writes out the buffered bytes, so that a later run can resume after them.
    pub fn flush(&mut self) -> Result<(), Failure> {
        self.with_each_copy(Copy::flush)
    }

    fn with_each_copy(&mut self, mut work: impl FnMut(&mut Copy) -> Result<(), Failure>) -> Result<(), Failure> {
        let mut index = 0;
        while let Some(copy) = self.copies.get_mut(index) {
            match work(copy) {
                Ok(()) => index += 1,
                Err(failure) => {
                    let folder = self.copies.remove(index).folder;
                    self.failures.push((folder, failure));
                    if index == 0 {
                        self.arrival.abandon();
                    }
                }
            }
        }
        if self.copies.is_empty() { Err(Failure::NoCopyLeft) } else { Ok(()) }
    }

    /// Reads the original from `originals`, and finishes each copy that has all of it then.
    pub(super) fn run(mut self, originals: &mut dyn super::Originals) -> Transferred {
        let mut result = Ok(());
        if !self.copies.is_empty() {
            result = originals.read(self.original, &mut self);
        }
        if result.is_ok()
            && !self.copies.is_empty()
            && let Some(shortfall) = self.shortfall()
        {
            result = Err(Failure::Source(shortfall));
        }
        let failures = self.failures.into_iter().map(|(folder, failure)| (Some(folder), failure)).collect();
        let mut transferred = Transferred { copies: Vec::new(), failures };
        match result {
            Ok(()) => {
                for copy in self.copies {
                    let folder = copy.folder;
                    match copy.finish(self.position) {
                        Ok(finished) => transferred.copies.push(finished),
                        Err(failure) => transferred.failures.push((Some(folder), failure)),
                    }
                }
            }
            Err(Failure::NoCopyLeft) => {}
            Err(failure) => transferred.failures.push((None, failure)),
        }
        transferred
    }
}
