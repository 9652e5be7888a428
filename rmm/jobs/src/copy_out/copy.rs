//! Writes one copy of one file. The copy gets its final name once it is complete and synced. Until then it has no name,
//! or in a download the name `NAME.part`.
//!
//! Bytes that the copy already has are never replaced. They are all read again, from the disk and not from the system's
//! cache, and compared. So two different files are neither joined nor taken for one.
//!
//! Before a copy gets filler for bytes that cannot be read, it becomes `NAME.incomplete`. A later run fills in the bytes
//! that can be read by then.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rmm_media::{NewFile, Placed, ReadBack, UNREADABLE, WriteBehind, chunks};
use rmm_os::file::{ChangeStamp, FileAt, FileStatus, has_unseen_writer, share_for_reading};
use rmm_os::placing;

use super::failure::MAX_RANGES_NAMED;
use super::folder::Folder;
use super::{Failure, Original};

pub(super) const PARTIAL_EXTENSION: &str = "part";
pub(super) const INCOMPLETE_EXTENSION: &str = "incomplete";
const SECTOR: u64 = 512;

/// How complete a copy is, which decides its file name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Partial,
    Incomplete,
    Finished,
}

impl Stage {
    /// The stage of the copy whose final name is `path`, if there is one.
    pub fn of_existing(path: &Path) -> Option<Self> {
        let stages = [Self::Finished, Self::Incomplete, Self::Partial];
        stages.into_iter().find(|stage| fs::symlink_metadata(stage.path_of(path)).is_ok())
    }

    pub fn path_of(self, path: &Path) -> PathBuf {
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
    Named(WriteBehind, ReadBack),
}

impl CopyFile {
    fn contents(&mut self) -> &mut WriteBehind {
        match self {
            Self::Nameless(file) => &mut file.contents,
            Self::Named(contents, _) => contents,
        }
    }

    fn read_back(&mut self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        match self {
            Self::Nameless(file) => file.contents.flushed()?.read_exact_at(buf, offset),
            Self::Named(contents, disk) => disk.read_exact_at(contents.flushed()?, buf, offset),
        }
    }
}

pub(super) struct Copy {
    /// The index of its folder.
    pub folder: usize,
    /// The path that the copy gets when it is complete.
    path: PathBuf,
    output: CopyFile,
    /// `None` while the copy has no name.
    stage: Option<Stage>,
    /// Whether this is a copy that an earlier download finished while the original was shorter, and so may be extended.
    may_grow: bool,
    /// The number of bytes that an earlier run had already copied.
    resumed_from: u64,
    /// Whether the copy has had filler at any time, so that bytes of it may have changed after they were written.
    has_had_filler: bool,
    /// The first byte ranges that have filler.
    unreadable_ranges: Vec<Range<u64>>,
    /// The total number of filler bytes in the copy.
    missing: u64,
}

/// A copy that is whole and synced.
pub struct FinishedCopy {
    /// The index of its folder.
    pub folder: usize,
    pub path: PathBuf,
    pub(super) size: u64,
    pub(super) resumed_from: u64,
    pub(super) has_had_filler: bool,
    /// The file's stamp when it was last compared or written.
    pub(super) stamp: ChangeStamp,
}

impl FinishedCopy {
    /// Whether the file is still there, and nothing has written to it.
    pub fn is_untouched(&self) -> bool {
        let is_same = |now: ChangeStamp| now.size == self.stamp.size && now.modified == self.stamp.modified;
        !has_unseen_writer(&self.path) && FileStatus::at(&self.path).is_ok_and(|file| is_same(file.stamp))
    }
}

impl Copy {
    /// Opens the copy of `original` at `path`, or begins one.
    pub fn open(path: &Path, original: &Original, folder: &Folder) -> Result<Self, Failure> {
        let existing_stage = Stage::of_existing(path);
        // An empty copy has nothing to compare.
        let is_short = fs::metadata(path).is_ok_and(|file| (1..original.size.unwrap_or(0)).contains(&file.len()));
        let may_grow = is_short && folder.sums.get(path).is_some();
        let stage = if folder.is_download { existing_stage.or(Some(Stage::Partial)) } else { existing_stage };
        let mut output = match stage {
            Some(stage) => open_named(&stage.path_of(path), stage != Stage::Finished || may_grow)?,
            None => CopyFile::Nameless(NewFile::in_folder(&folder.path).map_err(Failure::writing(path))?),
        };
        if folder.is_download {
            output.contents().use_small_buffers();
        }
        Ok(Self { may_grow, ..Self::of(folder.index, path, output, stage) })
    }

    /// Opens a `finished` copy again, only to compare it.
    pub fn reopen(finished: &FinishedCopy) -> Result<Self, Failure> {
        let output = open_named(&finished.path, false)?;
        Ok(Self::of(finished.folder, &finished.path, output, Some(Stage::Finished)))
    }

    fn of(folder: usize, path: &Path, mut output: CopyFile, stage: Option<Stage>) -> Self {
        Self {
            folder,
            path: path.to_owned(),
            resumed_from: output.contents().size(),
            output,
            stage,
            may_grow: false,
            has_had_filler: stage == Some(Stage::Incomplete),
            unreadable_ranges: Vec::new(),
            missing: 0,
        }
    }

    /// A second handle to the copy's file, for reading it while it is written.
    pub fn share_file(&mut self) -> io::Result<File> {
        share_for_reading(self.output.contents().flushed()?)
    }

    /// Fails if this cannot be a copy of a file of `size` bytes.
    pub fn check_size(&mut self, size: Option<u64>) -> Result<(), Failure> {
        let length = self.length();
        if size.is_some_and(|size| size < length || (size > length && self.must_not_grow())) {
            return Err(Failure::OtherData(self.current_path()));
        }
        Ok(())
    }

    /// Compares or appends the original's `data` from `position` on. The bytes before `verified_end` have come before.
    pub fn write(&mut self, data: &[u8], position: u64, is_real: bool, verified_end: u64) -> Result<(), Failure> {
        let (old, new) = data.split_at((self.length() - position).min(data.len() as u64) as usize);
        self.compare(old, position, is_real, verified_end)?;
        self.append(new, is_real)
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        self.with_file(|_| Ok(()))
    }

    /// Gives the copy its final name, now that the original has ended after `size` bytes.
    pub fn finish(mut self, size: u64) -> Result<FinishedCopy, Failure> {
        if size < self.length() {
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
        self.rename(Stage::Finished)?;
        let Self { folder, path, resumed_from, has_had_filler, output, .. } = self;
        // Some file systems set a file's time when it is closed.
        drop(output);
        let stamp = FileStatus::at(&path).map_err(Failure::reading_back(&path))?.stamp;
        Ok(FinishedCopy { folder, path, size, resumed_from, has_had_filler, stamp })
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

    /// Compares `data` with the copy's bytes at `position`. Where only one side has filler, the real bytes of
    /// the other side are used.
    fn compare(&mut self, data: &[u8], position: u64, is_real: bool, verified_end: u64) -> Result<(), Failure> {
        if data.is_empty() {
            return Ok(());
        }
        let mut existing = vec![0; data.len()];
        self.flush()?;
        let read = self.output.read_back(&mut existing, position);
        read.map_err(Failure::reading_back(&self.current_path()))?;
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
            } else if filler > 0 && start >= verified_end {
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
            self.has_had_filler = true;
            let length = self.length();
            self.note_unreadable(length..length + data.len() as u64);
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
fn open_named(path: &Path, writable: bool) -> Result<CopyFile, Failure> {
    if fs::symlink_metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(Failure::OtherData(path.to_owned()));
    }
    let open = || {
        let file = File::options().read(true).write(writable).create(writable).truncate(false).open(path)?;
        let disk = ReadBack::begin(&file)?;
        let size = file.metadata()?.len();
        Ok(CopyFile::Named(WriteBehind::new(file, size), disk))
    };
    open().map_err(Failure::writing(path))
}

/// How many of `bytes`, which end at `end` of their file, may be filler.
fn filler_at_end(bytes: &[u8], end: u64) -> usize {
    let is_filler = |(byte, at): &(&u8, u64)| **byte == UNREADABLE[(at % UNREADABLE.len() as u64) as usize];
    bytes.iter().rev().zip((0..end).rev()).take_while(is_filler).count()
}
