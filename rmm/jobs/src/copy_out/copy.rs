//! One file on its way in. It gets its name once it is whole and synced. Until then it has none, or in a download
//! `NAME.part`.
//!
//! Bytes that are already here are never replaced. They are read again and compared, so that two different files are
//! neither joined nor taken for one.
//!
//! Before a copy gets filler for bytes that cannot be read, it becomes `NAME.incomplete`. A later run compares all of
//! that, and puts in what can be read by then.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rmm_media::{NewFile, Placed, UNREADABLE, WriteBehind, chunks};
use rmm_os::file::FileAt;
use rmm_os::placing;

use super::digest::Hasher;
use super::failure::MAX_HOLES_NAMED;
use super::folder::Folder;
use super::{Copied, Failure, Original};
use crate::{Progress, printable};

pub(super) const PARTIAL: &str = "part";
pub(super) const INCOMPLETE: &str = "incomplete";
/// A transfer that goes on after a break begins this far back, to see that it is still the same file.
const OVERLAP: u64 = 16 << 10;
/// A power cut can leave holes in what was not synced, which the overlap would not show. So a download that resumes a
/// part compares this much of its end.
const CHECKED: u64 = 66 << 20;
const _: () = assert!(WriteBehind::MAX_UNSYNCED < CHECKED);
const SECTOR: u64 = 512;

/// The name that a copy has on the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Partial,
    Incomplete,
    Finished,
}

impl Stage {
    fn name(self, path: &Path) -> PathBuf {
        match self {
            Self::Partial => path.with_added_extension(PARTIAL),
            Self::Incomplete => path.with_added_extension(INCOMPLETE),
            Self::Finished => path.to_owned(),
        }
    }
}

/// A copy's file, by how it was begun.
enum Output {
    Nameless(NewFile),
    Named(WriteBehind),
}

impl Output {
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
    /// The name that it gets when it is whole.
    path: PathBuf,
    output: Output,
    /// `None` while the copy has no name.
    stage: Option<Stage>,
    /// It is a finished copy of ours from when the file's entry was shorter.
    may_grow: bool,
    /// The bytes that an earlier run had left.
    found: u64,
    /// The bytes before this are known to be the original's.
    trusted: u64,
    /// The offset of the transfer's next byte.
    position: u64,
    needs_sum: bool,
    /// The sum of all that the copy has. `None` if none is needed, or if the file must be read again for it.
    digest: Option<Hasher>,
    /// The first places that have filler.
    holes: Vec<Range<u64>>,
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
        let earlier = stages.into_iter().find(|stage| fs::symlink_metadata(stage.name(path)).is_ok());
        // An empty copy has nothing to compare.
        let is_short = fs::metadata(path).is_ok_and(|found| (1..original.size.unwrap_or(0)).contains(&found.len()));
        let may_grow = is_short && folder.has_sum_of(path);
        let stage = if folder.is_download { earlier.or(Some(Stage::Partial)) } else { earlier };
        let mut output = match stage {
            Some(stage) => Output::Named(open_named(&stage.name(path), stage != Stage::Finished || may_grow)?),
            None => Output::Nameless(NewFile::in_folder(&folder.path).map_err(Failure::writing(path))?),
        };
        let found = output.contents().size();
        let is_resumed = folder.is_download && stage == Some(Stage::Partial);
        let trusted = if is_resumed { found.saturating_sub(CHECKED) } else { 0 };
        let mut digest = None;
        if folder.is_download && stage != Some(Stage::Incomplete) {
            digest = Some(digest_of(output.contents()).map_err(Failure::writing(path))?);
        }
        progress.advance(trusted);
        Ok(Self {
            original,
            progress,
            path: path.to_owned(),
            output,
            stage,
            may_grow,
            found,
            trusted,
            position: 0,
            needs_sum: folder.is_download,
            digest,
            holes: Vec::new(),
            missing: 0,
        })
    }

    /// Says from which offset the original's bytes must follow, through [`Self::take`].
    pub fn begin_transfer(&mut self) -> Result<u64, Failure> {
        let length = self.length();
        if self.original.size.is_some_and(|size| size < length || (size > length && self.is_final())) {
            return Err(Failure::OtherData(self.present_name()));
        }
        self.position = self.trusted.saturating_sub(OVERLAP);
        Ok(self.position)
    }

    /// Takes the original's next bytes, which are [`UNREADABLE`] unless they are real. Says whether the copy has got
    /// further than in any transfer before.
    pub fn take(&mut self, data: &[u8], is_real: bool) -> Result<bool, Failure> {
        let (old, new) = data.split_at((self.length() - self.position).min(data.len() as u64) as usize);
        self.compare(old, is_real)?;
        self.position += data.len() as u64;
        if self.original.size.is_some_and(|size| self.position > size) {
            return Err(Failure::Source("the module sends more than the size that it lists".into()));
        }
        self.append(new, is_real)?;
        let gained = self.position.saturating_sub(self.trusted);
        self.trusted += gained;
        self.progress.advance(gained);
        Ok(gained > 0)
    }

    /// Says how far it has come, if the last transfer has ended before the file's end.
    pub fn shortfall(&self) -> Option<String> {
        let size = self.original.size?;
        (self.position < size).then(|| format!("the transfer ended after {} of {size} bytes", self.position))
    }

    /// Writes out what has arrived, for a later run to go on from.
    pub fn flush(&mut self) -> Result<(), Failure> {
        self.with_file(|_| Ok(()))
    }

    pub(super) fn finish(mut self) -> Result<Copied, Failure> {
        if let Some(shortfall) = self.shortfall() {
            return Err(Failure::Source(shortfall));
        }
        if self.position < self.length() {
            return Err(Failure::OtherData(self.present_name()));
        }
        if self.missing > 0 {
            self.with_file(File::sync_all)?;
            return Err(Failure::Unreadable { missing: self.missing, path: self.present_name(), holes: self.holes });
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
            resumed_from: self.found,
        })
    }

    fn length(&mut self) -> u64 {
        self.output.contents().size()
    }

    /// The name that the copy has now, or that it is to get if it has none.
    fn present_name(&self) -> PathBuf {
        self.stage.unwrap_or(Stage::Finished).name(&self.path)
    }

    fn is_final(&self) -> bool {
        self.stage == Some(Stage::Finished) && !self.may_grow
    }

    /// Runs `work` on the file, with all that was appended in it.
    fn with_file(&mut self, work: impl FnOnce(&File) -> io::Result<()>) -> Result<(), Failure> {
        let result = self.output.contents().flushed().and_then(work);
        result.map_err(|cause| Failure::Destination { path: self.present_name(), cause })
    }

    /// Holds `data` against what the copy has at its position. Where only one has filler, the other's bytes count.
    fn compare(&mut self, data: &[u8], is_real: bool) -> Result<(), Failure> {
        if data.is_empty() {
            return Ok(());
        }
        let position = self.position;
        let mut ours = vec![0; data.len()];
        self.with_file(|file| file.read_exact_at(&mut ours, position))?;
        if is_real && ours == data {
            return Ok(());
        }
        let may_have_filler = self.stage == Some(Stage::Incomplete);
        for sector in chunks(position / SECTOR * SECTOR..position + data.len() as u64, SECTOR) {
            let start = sector.start.max(position);
            let indices = (start - position) as usize..(sector.end - position) as usize;
            let ours = &ours[indices.clone()];
            let theirs = &data[indices];
            // Over FTP, filler may begin in mid-sector.
            let filler = if may_have_filler { filler_at_end(ours, sector.end) } else { 0 };
            let real = ours.len() - filler;
            if is_real && ours[..real] != theirs[..real] {
                return Err(Failure::OtherData(self.present_name()));
            } else if is_real && filler > 0 {
                self.with_file(|file| file.write_all_at(theirs, start))?;
            } else if filler > 0 && start >= self.trusted {
                self.note_hole(start + real as u64..sector.end);
            }
        }
        Ok(())
    }

    fn note_hole(&mut self, bytes: Range<u64>) {
        self.missing += bytes.end - bytes.start;
        if let Some(last) = self.holes.last_mut()
            && last.end == bytes.start
        {
            last.end = bytes.end;
        } else if self.holes.len() <= MAX_HOLES_NAMED {
            self.holes.push(bytes);
        }
    }

    fn append(&mut self, data: &[u8], is_real: bool) -> Result<(), Failure> {
        if data.is_empty() {
            return Ok(());
        }
        if self.is_final() {
            return Err(Failure::OtherData(self.present_name()));
        }
        if self.stage == Some(Stage::Finished) {
            self.rename(Stage::Partial)?;
        }
        if !is_real {
            self.rename(Stage::Incomplete)?;
            self.digest = None;
            let length = self.length();
            self.note_hole(length..length + data.len() as u64);
        }
        if let Some(digest) = &mut self.digest {
            digest.add(data);
        }
        let appended = self.output.contents().append(data);
        appended.map_err(|cause| Failure::Destination { path: self.present_name(), cause })
    }

    /// The folder is synced after the last file, unless the new name says that the copy has filler.
    fn rename(&mut self, stage: Stage) -> Result<(), Failure> {
        if self.stage == Some(stage) {
            return Ok(());
        }
        let to = stage.name(&self.path);
        let failed = Failure::writing(&to);
        if let Output::Nameless(file) = &mut self.output
            && self.stage.is_none()
        {
            match file.place_among_many(&to).map_err(failed)? {
                Placed::New => {}
                Placed::Same if stage == Stage::Finished => {}
                Placed::Same | Placed::Taken => return Err(Failure::OtherData(to)),
            }
        } else {
            self.with_file(File::sync_all)?;
            placing::rename_without_replacing(&self.present_name(), &to).map_err(failed)?;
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

/// Opens the copy at `path`, or begins it.
fn open_named(path: &Path, is_written: bool) -> Result<WriteBehind, Failure> {
    if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(Failure::OtherData(path.to_owned()));
    }
    let open = || {
        let file = File::options().read(true).write(is_written).create(is_written).truncate(false).open(path)?;
        // What an earlier run has left unsynced must not add to ours.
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
