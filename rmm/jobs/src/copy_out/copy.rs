//! Writes the copy of one file. The copy gets its final name once it is complete and synced. Until then it has no name,
//! or in a download the name `NAME.part`.
//!
//! Bytes that the copy already has are never replaced. They are read again and compared, so that two different files
//! are neither joined nor taken for one.
//!
//! Before a copy gets filler for bytes that cannot be read, it becomes `NAME.incomplete`. A later run compares that
//! whole file, and fills in the bytes that can be read by then.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rmm_media::{NewFile, Placed, UNREADABLE, WriteBehind, chunks};
use rmm_os::file::FileAt;
use rmm_os::placing;

use super::digest::Hasher;
use super::failure::MAX_RANGES_NAMED;
use super::folder::Folder;
use super::{Copied, Failure, Original};
use crate::{Progress, printable};

pub(super) const PARTIAL_EXTENSION: &str = "part";
pub(super) const INCOMPLETE_EXTENSION: &str = "incomplete";
/// A resumed transfer starts this many bytes back, to check that the original is still the same file.
const OVERLAP: u64 = 16 << 10;
/// How many bytes at the end of a partial file are compared when a download resumes. A power cut can leave holes in the
/// unsynced data, which the overlap would not show.
const RESUME_CHECK_LENGTH: u64 = 66 << 20;
const _: () = assert!(WriteBehind::MAX_UNSYNCED < RESUME_CHECK_LENGTH);
const SECTOR: u64 = 512;

/// How complete a copy is, which decides its file name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Partial,
    Incomplete,
    Finished,
}

impl Stage {
    fn path_of(self, path: &Path) -> PathBuf {
        match self {
            Self::Partial => path.with_added_extension(PARTIAL_EXTENSION),
            Self::Incomplete => path.with_added_extension(INCOMPLETE_EXTENSION),
            Self::Finished => path.to_owned(),
        }
    }
}

/// A copy's open file: either created without a name, or opened by name.
enum CopyFile {
    Nameless(NewFile),
    Named(WriteBehind),
}

impl CopyFile {
    fn contents(&mut self) -> &mut WriteBehind {
        match self {
            Self::Nameless(file) => &mut file.contents,
            Self::Named(contents) => contents,
        }
    }
}

pub struct Copy<'a> {
    original: &'a Original,
    progress: &'a dyn Progress,
    /// The path that the copy gets when it is complete.
    path: PathBuf,
    output: CopyFile,
    /// `None` while the copy has no name.
    stage: Option<Stage>,
    /// Whether this is a copy that an earlier download finished while the original was shorter, and so may be extended.
    may_grow: bool,
    /// The number of bytes that an earlier run had already copied.
    resumed_from: u64,
    /// The bytes before this offset are known to match the original.
    verified_end: u64,
    /// The offset of the transfer's next byte.
    position: u64,
    needs_sum: bool,
    /// The SHA-256 of the copy so far. `None` if no sum is needed, or if the file must be read again to compute it.
    digest: Option<Hasher>,
    /// The first byte ranges that have filler.
    unreadable_ranges: Vec<Range<u64>>,
    /// The total number of filler bytes in the copy.
    missing: u64,
}

impl<'a> Copy<'a> {
    pub(super) fn open(
        path: &Path,
        original: &'a Original,
        folder: &Folder,
        progress: &'a dyn Progress,
    ) -> Result<Self, Failure> {
        let stages = [Stage::Finished, Stage::Incomplete, Stage::Partial];
        let existing_stage = stages.into_iter().find(|stage| fs::symlink_metadata(stage.path_of(path)).is_ok());
        // An empty copy has nothing to compare.
        let is_short = fs::metadata(path).is_ok_and(|file| (1..original.size.unwrap_or(0)).contains(&file.len()));
        let may_grow = is_short && folder.has_sum_of(path);
        let stage = if folder.is_download { existing_stage.or(Some(Stage::Partial)) } else { existing_stage };
        let mut output = match stage {
            Some(stage) => CopyFile::Named(open_named(&stage.path_of(path), stage != Stage::Finished || may_grow)?),
            None => CopyFile::Nameless(NewFile::in_folder(&folder.path).map_err(Failure::writing(path))?),
        };
        let resumed_from = output.contents().size();
        let is_resumed = folder.is_download && stage == Some(Stage::Partial);
        let verified_end = if is_resumed { resumed_from.saturating_sub(RESUME_CHECK_LENGTH) } else { 0 };
        let mut digest = None;
        if folder.is_download && stage != Some(Stage::Incomplete) {
            digest = Some(digest_of(output.contents()).map_err(Failure::writing(path))?);
        }
        progress.advance(verified_end);
        Ok(Self {
            original,
            progress,
            path: path.to_owned(),
            output,
            stage,
            may_grow,
            resumed_from,
            verified_end,
            position: 0,
            needs_sum: folder.is_download,
            digest,
            unreadable_ranges: Vec::new(),
            missing: 0,
        })
    }

    /// Starts a transfer. Returns the offset from which the original's bytes must be passed to [`Self::write_next`].
    pub fn begin_transfer(&mut self) -> Result<u64, Failure> {
        let length = self.length();
        if self.original.size.is_some_and(|size| size < length || (size > length && self.must_not_grow())) {
            return Err(Failure::OtherData(self.current_path()));
        }
        self.position = self.verified_end.saturating_sub(OVERLAP);
        Ok(self.position)
    }

    /// Compares or appends the original's next bytes, which are [`UNREADABLE`] filler unless `is_real`. Returns whether
    /// the copy has got further than in any earlier transfer.
    pub fn write_next(&mut self, data: &[u8], is_real: bool) -> Result<bool, Failure> {
        let (old, new) = data.split_at((self.length() - self.position).min(data.len() as u64) as usize);
        self.compare(old, is_real)?;
        self.position += data.len() as u64;
        if self.original.size.is_some_and(|size| self.position > size) {
            return Err(Failure::Source("the module sends more than the size that it lists".into()));
        }
        self.append(new, is_real)?;
        let newly_verified = self.position.saturating_sub(self.verified_end);
        self.verified_end += newly_verified;
        self.progress.advance(newly_verified);
        Ok(newly_verified > 0)
    }

    /// Describes how far the last transfer got, if it ended before the end of the file.
    pub fn shortfall(&self) -> Option<String> {
        let size = self.original.size?;
        (self.position < size).then(|| format!("the transfer ended after {} of {size} bytes", self.position))
    }

    /// Writes out the buffered bytes, so that a later run can resume after them.
    pub fn flush(&mut self) -> Result<(), Failure> {
        self.with_file(|_| Ok(()))
    }

    pub(super) fn finish(mut self) -> Result<Copied, Failure> {
        if let Some(shortfall) = self.shortfall() {
            return Err(Failure::Source(shortfall));
        }
        if self.position < self.length() {
            return Err(Failure::OtherData(self.current_path()));
        }
        if self.missing > 0 {
            self.with_file(File::sync_all)?;
            return Err(Failure::Unreadable {
                missing: self.missing,
                path: self.current_path(),
                unreadable_ranges: self.unreadable_ranges,
            });
        }
        if self.needs_sum && self.digest.is_none() {
            self.digest = Some(digest_of(self.output.contents()).map_err(Failure::writing(&self.path))?);
        }
        self.rename(Stage::Finished)?;
        Ok(Copied {
            name: printable(&self.original.name),
            size: self.length(),
            path: self.path,
            sha256: self.digest.map(Hasher::finish),
            resumed_from: self.resumed_from,
        })
    }

    fn length(&mut self) -> u64 {
        self.output.contents().size()
    }

    /// The copy's current path, or its final path if it has no name yet.
    fn current_path(&self) -> PathBuf {
        self.stage.unwrap_or(Stage::Finished).path_of(&self.path)
    }

    fn must_not_grow(&self) -> bool {
        self.stage == Some(Stage::Finished) && !self.may_grow
    }

    /// Writes out the buffered bytes, and runs `work` on the file.
    fn with_file(&mut self, work: impl FnOnce(&File) -> io::Result<()>) -> Result<(), Failure> {
        let result = self.output.contents().flushed().and_then(work);
        result.map_err(|cause| Failure::Destination { path: self.current_path(), cause })
    }

    /// Compares `data` with the copy's bytes at the current position. Where only one side has filler, the real bytes of
    /// the other side are used.
    fn compare(&mut self, data: &[u8], is_real: bool) -> Result<(), Failure> {
        if data.is_empty() {
            return Ok(());
        }
        let position = self.position;
        let mut existing = vec![0; data.len()];
        self.with_file(|file| file.read_exact_at(&mut existing, position))?;
        if is_real && existing == data {
            return Ok(());
        }
        let may_have_filler = self.stage == Some(Stage::Incomplete);
        for sector in chunks(position / SECTOR * SECTOR..position + data.len() as u64, SECTOR) {
            let start = sector.start.max(position);
            let indices = (start - position) as usize..(sector.end - position) as usize;
            let existing = &existing[indices.clone()];
            let incoming = &data[indices];
            // Over FTP, filler may begin in mid-sector.
            let filler = if may_have_filler { filler_at_end(existing, sector.end) } else { 0 };
            let real_length = existing.len() - filler;
            if is_real && existing[..real_length] != incoming[..real_length] {
                return Err(Failure::OtherData(self.current_path()));
            } else if is_real && filler > 0 {
                self.with_file(|file| file.write_all_at(incoming, start))?;
            } else if filler > 0 && start >= self.verified_end {
                self.note_unreadable(start + real_length as u64..sector.end);
            }
        }
        Ok(())
    }

    fn note_unreadable(&mut self, bytes: Range<u64>) {
        self.missing += bytes.end - bytes.start;
        if let Some(last) = self.unreadable_ranges.last_mut()
            && last.end == bytes.start
        {
            last.end = bytes.end;
        } else if self.unreadable_ranges.len() <= MAX_RANGES_NAMED {
            self.unreadable_ranges.push(bytes);
        }
    }

    fn append(&mut self, data: &[u8], is_real: bool) -> Result<(), Failure> {
        if data.is_empty() {
            return Ok(());
        }
        if self.must_not_grow() {
            return Err(Failure::OtherData(self.current_path()));
        }
        if self.stage == Some(Stage::Finished) {
            self.rename(Stage::Partial)?;
        }
        if !is_real {
            self.rename(Stage::Incomplete)?;
            self.digest = None;
            let length = self.length();
            self.note_unreadable(length..length + data.len() as u64);
        }
        if let Some(digest) = &mut self.digest {
            digest.add(data);
        }
        let appended = self.output.contents().append(data);
        appended.map_err(|cause| Failure::Destination { path: self.current_path(), cause })
    }

    /// Gives the copy the file name of `stage`. The folder is synced at once for `Incomplete`, and otherwise only after
    /// the last file.
    fn rename(&mut self, stage: Stage) -> Result<(), Failure> {
        if self.stage == Some(stage) {
            return Ok(());
        }
        let to = stage.path_of(&self.path);
        let failed = Failure::writing(&to);
        if let CopyFile::Nameless(file) = &mut self.output
            && self.stage.is_none()
        {
            match file.place_among_many(&to).map_err(failed)? {
                Placed::New => {}
                Placed::Same if stage == Stage::Finished => {}
                Placed::Same | Placed::Taken => return Err(Failure::OtherData(to)),
            }
        } else {
            self.with_file(File::sync_all)?;
            placing::rename_without_replacing(&self.current_path(), &to).map_err(failed)?;
        }
        self.stage = Some(stage);
        // Under its old name, filler would be taken for data after a power cut.
        if let Some(folder) = to.parent()
            && stage == Stage::Incomplete
        {
            placing::sync_folder(folder).map_err(failed)?;
        }
        Ok(())
    }
}

/// Opens the copy at `path`, or creates it.
fn open_named(path: &Path, writable: bool) -> Result<WriteBehind, Failure> {
    if fs::symlink_metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(Failure::OtherData(path.to_owned()));
    }
    let open = || {
        let file = File::options().read(true).write(writable).create(writable).truncate(false).open(path)?;
        // An earlier run's unsynced bytes must not count on top of this run's.
        file.sync_data()?;
        let size = file.metadata()?.len();
        Ok(WriteBehind::new(file, size))
    };
    open().map_err(Failure::writing(path))
}

/// How many of `bytes`, which end at `end` of their file, may be filler.
fn filler_at_end(bytes: &[u8], end: u64) -> usize {
    let is_filler = |(byte, at): &(&u8, u64)| **byte == UNREADABLE[(at % UNREADABLE.len() as u64) as usize];
    bytes.iter().rev().zip((0..end).rev()).take_while(is_filler).count()
}

fn digest_of(contents: &mut WriteBehind) -> io::Result<Hasher> {
    let size = contents.size();
    let file = contents.flushed()?;
    let mut digest = Hasher::default();
    let mut buffer = Vec::new();
    for part in chunks(0..size, 512 << 10) {
        buffer.resize((part.end - part.start) as usize, 0);
        file.read_exact_at(&mut buffer, part.start)?;
        digest.add(&buffer);
    }
    Ok(digest)
}
