//! One file on its way in. It grows as `NAME.part`, and gets its name once it is whole and synced.
//!
//! Bytes that are already here are never replaced. Their end is fetched again and compared, so
//! that two different files are not joined.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use super::Downloaded;
use crate::error::{Error, Result};
use crate::source::{RemoteFile, Source};

pub(super) const PARTIAL: &str = "part";
const OVERLAP: u64 = 16 << 10;
/// A power cut can leave holes in what was not synced, which the overlap would not show. So a
/// partial file is synced this often, and a later run checks back this far.
const SYNC_EVERY: u64 = 64 << 20;

pub(super) struct Copy {
    path: PathBuf,
    /// `None` for a file that an earlier run finished.
    partial: Option<PathBuf>,
    file: File,
    length: u64,
    found: u64,
    /// The bytes before this are known to be the module's.
    trusted: u64,
    digest: Sha256,
}

impl Copy {
    pub fn open(path: &Path) -> Result<Self> {
        let partial = fs::symlink_metadata(path).is_err().then(|| path.with_added_extension(PARTIAL));
        let (at, is_partial) = (partial.as_deref().unwrap_or(path), partial.is_some());
        let failed = Error::local(at);
        if fs::symlink_metadata(at).is_ok_and(|found| !found.is_file()) {
            return Err(failed(io::Error::other("something other than a file has that name")));
        }
        let mut file = File::options().read(true).append(is_partial).create(is_partial).open(at).map_err(failed)?;
        let (mut digest, mut buffer, mut length) = (Sha256::new(), vec![0; 256 << 10], 0);
        while let count @ 1.. = file.read(&mut buffer).map_err(failed)? {
            digest.update(&buffer[..count]);
            length += count as u64;
        }
        let trusted = length.saturating_sub(SYNC_EVERY + (2 << 20));
        Ok(Self { path: path.to_owned(), partial, file, length, found: length, trusted, digest })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    fn at(&self) -> &Path {
        self.partial.as_deref().unwrap_or(&self.path)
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
        if file.size.is_some_and(|size| size < self.length || (size > self.length && self.partial.is_none())) {
            return Err(self.differs());
        }
        let mut position = self.trusted.saturating_sub(OVERLAP);
        source.read(file, position, &mut |data| {
            let (old, new) = data.split_at((self.length - position).min(data.len() as u64) as usize);
            self.compare(old, position)?;
            position += data.len() as u64;
            if file.size.is_some_and(|size| position > size) {
                return Err(Error::Refused("the module sends more than the size that it lists".into()));
            }
            self.append(new)?;
            self.trusted = self.trusted.max(position);
            advance(new.len() as u64);
            Ok(())
        })?;
        match file.size {
            Some(size) if position < size => {
                Err(Error::Link(format!("the transfer ended after {position} of {size} bytes")))
            }
            _ if position < self.length => Err(self.differs()),
            _ => Ok(()),
        }
    }

    fn compare(&self, data: &[u8], position: u64) -> Result<()> {
        let mut ours = vec![0; data.len()];
        self.file.read_exact_at(&mut ours, position).map_err(Error::local(self.at()))?;
        if ours == data { Ok(()) } else { Err(self.differs()) }
    }

    fn append(&mut self, data: &[u8]) -> Result<()> {
        if !data.is_empty() && self.partial.is_none() {
            return Err(self.differs());
        }
        let (before, after) = (self.length, self.length + data.len() as u64);
        let written = self.file.write_all(data);
        let synced = written
            .and_then(|()| if before / SYNC_EVERY < after / SYNC_EVERY { self.file.sync_data() } else { Ok(()) });
        synced.map_err(Error::local(self.at()))?;
        self.digest.update(data);
        self.length = after;
        Ok(())
    }

    pub fn finish(self, name: String) -> Result<Downloaded> {
        if let Some(partial) = &self.partial {
            self.file.sync_all().and_then(|()| fs::rename(partial, &self.path)).map_err(Error::local(partial))?;
        }
        let sha256 = hex::encode(self.digest.finalize());
        Ok(Downloaded { name, path: self.path, size: self.length, sha256, resumed_from: self.found })
    }
}
