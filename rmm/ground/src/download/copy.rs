//! One file on its way in. It grows as `NAME.part`, and gets its name once it is whole and synced.
//!
//! Bytes that are already here are never replaced. Their end is fetched again and compared, so
//! that two different files are not joined.
//!
//! Before it gets filler for bytes that the module cannot read, it becomes `NAME.incomplete`. A later run compares
//! all of that, and puts in what can be read by then.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rmm_media::{UNREADABLE, WriteBehind, chunks};

use super::Downloaded;
use super::digest::Hasher;
use crate::error::{Error, Result};
use crate::source::{RemoteFile, Source};

pub(super) const PARTIAL: &str = "part";
pub(super) const INCOMPLETE: &str = "incomplete";
const OVERLAP: u64 = 16 << 10;
/// A power cut can leave holes in what was not synced, which the overlap would not show. So a later run checks back
/// this far.
const CHECKED: u64 = 66 << 20;
const _: () = assert!(WriteBehind::MAX_UNSYNCED < CHECKED);
const MAX_HOLES_NAMED: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Partial,
    Incomplete,
    /// By an earlier run.
    Finished,
}

pub(super) struct Copy {
    path: PathBuf,
    stage: Stage,
    file: WriteBehind,
    /// It is finished, and yet the module has more.
    may_grow: bool,
    found: u64,
    /// The bytes before this are known to be the module's.
    trusted: u64,
    /// `None` where the file must be read again for that.
    digest: Option<Hasher>,
    /// The first places that have filler.
    holes: Vec<Range<u64>>,
    missing: u64,
}

/// How many of `bytes`, which end at `end` of their file, may be filler.
fn filler_at_end(bytes: &[u8], end: u64) -> usize {
    let is_filler = |(byte, at): &(&u8, u64)| **byte == UNREADABLE[(at % UNREADABLE.len() as u64) as usize];
    bytes.iter().rev().zip((0..end).rev()).take_while(is_filler).count()
}

impl Copy {
    /// `may_grow` is for a copy of ours that was made while the file's entry was short.
    pub fn open(path: &Path, may_grow: bool) -> Result<Self> {
        let exists = |stage| fs::symlink_metadata(Self::name(path, stage)).is_ok();
        let stage = [Stage::Finished, Stage::Incomplete].into_iter().find(|&it| exists(it)).unwrap_or(Stage::Partial);
        let at = Self::name(path, stage);
        let failed = Error::local(&at);
        if fs::symlink_metadata(&at).is_ok_and(|found| !found.is_file()) {
            return Err(failed(io::Error::other("something other than a file has that name")));
        }
        let file = File::options()
            .read(true)
            .write(stage != Stage::Finished || may_grow)
            .create(stage == Stage::Partial)
            .truncate(false)
            .open(&at)
            .map_err(failed)?;
        let found = file.metadata().map_err(failed)?.len();
        // What an earlier run has left unsynced must not add to ours.
        let digest = (stage != Stage::Incomplete)
            .then(|| file.sync_data().and_then(|()| digest_of(&file)))
            .transpose()
            .map_err(failed)?;
        let trusted = if stage == Stage::Incomplete { 0 } else { found.saturating_sub(CHECKED) };
        Ok(Self {
            path: path.to_owned(),
            stage,
            may_grow,
            file: WriteBehind::new(file, found),
            found,
            trusted,
            digest,
            holes: Vec::new(),
            missing: 0,
        })
    }

    fn name(path: &Path, stage: Stage) -> PathBuf {
        match stage {
            Stage::Partial => path.with_added_extension(PARTIAL),
            Stage::Incomplete => path.with_added_extension(INCOMPLETE),
            Stage::Finished => path.to_owned(),
        }
    }

    pub fn length(&self) -> u64 {
        self.file.size()
    }

    fn at(&self) -> PathBuf {
        Self::name(&self.path, self.stage)
    }

    fn is_final(&self) -> bool {
        self.stage == Stage::Finished && !self.may_grow
    }

    fn differs(&self) -> Error {
        Error::Local(format!("{} holds other data; move it away, or choose another folder", self.at().display()))
    }

    /// `advance` hears of the new bytes.
    pub fn complete_from(
        &mut self,
        source: &mut dyn Source,
        file: &RemoteFile,
        advance: &mut dyn FnMut(u64),
    ) -> Result<()> {
        if file.size.is_some_and(|size| size < self.length() || (size > self.length() && self.is_final())) {
            return Err(self.differs());
        }
        let mut position = self.trusted.saturating_sub(OVERLAP);
        let read = source.read(file, position, &mut |data, is_real| {
            let (old, new) = data.split_at((self.length() - position).min(data.len() as u64) as usize);
            self.compare(old, position, is_real)?;
            position += data.len() as u64;
            if file.size.is_some_and(|size| position > size) {
                return Err(Error::Refused("the module sends more than the size that it lists".into()));
            }
            self.append(new, is_real)?;
            self.trusted = self.trusted.max(position);
            advance(new.len() as u64);
            Ok(())
        });
        let at = self.at();
        self.file.flushed().map_err(Error::local(&at))?;
        read?;
        match file.size {
            Some(size) if position < size => {
                Err(Error::Link(format!("the transfer ended after {position} of {size} bytes")))
            }
            _ if position < self.length() => Err(self.differs()),
            _ => Ok(()),
        }
    }

    /// Where only one of the two has filler, the other's bytes count.
    fn compare(&mut self, data: &[u8], position: u64, is_real: bool) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let at = self.at();
        let mut ours = vec![0; data.len()];
        self.file.flushed().and_then(|file| file.read_exact_at(&mut ours, position)).map_err(Error::local(&at))?;
        if is_real && ours == data {
            return Ok(());
        }
        for sector in chunks(position / 512 * 512..position + data.len() as u64, 512) {
            let start = sector.start.max(position);
            let lacks = self.stage == Stage::Incomplete;
            let indices = (start - position) as usize..(sector.end - position) as usize;
            let ours = &ours[indices.clone()];
            let theirs = &data[indices];
            // Over FTP, filler may begin in mid-sector.
            let real = ours.len() - if lacks { filler_at_end(ours, sector.end) } else { 0 };
            if is_real && ours[..real] != theirs[..real] {
                return Err(self.differs());
            } else if is_real && real < ours.len() {
                self.file.flushed().and_then(|file| file.write_all_at(theirs, start)).map_err(Error::local(&at))?;
            } else if real < ours.len() && start >= self.trusted {
                self.note_hole(start + real as u64..sector.end);
            }
        }
        Ok(())
    }

    fn note_hole(&mut self, bytes: Range<u64>) {
        self.missing += bytes.end - bytes.start;
        let has_room = self.holes.len() <= MAX_HOLES_NAMED;
        match self.holes.last_mut().filter(|last| last.end == bytes.start) {
            Some(last) => last.end = bytes.end,
            None => self.holes.extend(has_room.then_some(bytes)),
        }
    }

    fn append(&mut self, data: &[u8], is_real: bool) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        if self.is_final() {
            return Err(self.differs());
        }
        if self.stage == Stage::Finished {
            self.rename(Stage::Partial)?;
        }
        if !is_real {
            self.rename(Stage::Incomplete)?;
            self.digest = None;
            self.note_hole(self.length()..self.length() + data.len() as u64);
        }
        for digest in self.digest.iter_mut() {
            digest.add(data);
        }
        self.file.append(data).map_err(|cause| Error::local(&self.at())(cause))
    }

    fn rename(&mut self, stage: Stage) -> Result<()> {
        let from = self.at();
        let to = Self::name(&self.path, stage);
        if from != to {
            self.file
                .flushed()
                .and_then(File::sync_all)
                .and_then(|()| fs::rename(&from, &to))
                .map_err(Error::local(&from))?;
            self.stage = stage;
            // Under its old name, filler would be taken for data after a power cut.
            let folder = to.parent().filter(|_| stage == Stage::Incomplete);
            folder.into_iter().try_for_each(|it| File::open(it)?.sync_all()).map_err(Error::local(&to))?;
        }
        Ok(())
    }

    pub fn finish(mut self, name: String) -> Result<Downloaded> {
        let at = self.at();
        if self.missing > 0 {
            self.file.flushed().and_then(File::sync_all).map_err(Error::local(&at))?;
            let named: Vec<_> =
                self.holes.iter().take(MAX_HOLES_NAMED).map(|it| format!("{} to {}", it.start, it.end - 1)).collect();
            let missing = self.missing;
            let more = if self.holes.len() > MAX_HOLES_NAMED { ", and more" } else { "" };
            return Err(Error::Refused(format!(
                "the module cannot read {missing} of its bytes ({}{more}); all others are in {}",
                named.join(", "),
                at.display()
            )));
        }
        let digest = self
            .digest
            .take()
            .map_or_else(|| self.file.flushed().and_then(digest_of), Ok)
            .map_err(Error::local(&at))?;
        self.rename(Stage::Finished)?;
        Ok(Downloaded { name, size: self.length(), path: self.path, sha256: digest.finish(), resumed_from: self.found })
    }
}

fn digest_of(file: &File) -> io::Result<Hasher> {
    let mut digest = Hasher::default();
    let mut buffer = Vec::new();
    for part in chunks(0..file.metadata()?.len(), 512 << 10) {
        buffer.resize((part.end - part.start) as usize, 0);
        file.read_exact_at(&mut buffer, part.start)?;
        digest.add(&buffer);
    }
    Ok(digest)
}
