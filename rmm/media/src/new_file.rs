//! A copy that gets its name only once it is whole and synced, and never takes another file's.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, OFlags};
use tempfile::TempPath;

use crate::{WriteBehind, chunks};

/// Of a file under way, where the file system has no files without a name.
const PART_PREFIX: &str = ".rmm-part-";

/// Makes `folder` if need be, and keeps other copies out of it while the result lives. What killed ones have left goes.
pub fn lock_folder(folder: &Path) -> io::Result<File> {
    let absolute = std::path::absolute(folder)?;
    let missing = absolute.ancestors().take_while(|it| !it.exists()).count();
    let lock = fs::create_dir_all(folder).and_then(|()| File::open(folder))?;
    absolute.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())?;
    match lock.try_lock() {
        Err(fs::TryLockError::WouldBlock) => return Err(io::Error::other("another download is writing there")),
        // Without locks, a part file may be in use.
        Err(_) => return Ok(lock),
        Ok(()) => {}
    }
    let is_part = |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().starts_with(PART_PREFIX.as_bytes());
    fs::read_dir(folder)?.flatten().filter(is_part).try_for_each(|entry| fs::remove_file(entry.path()))?;
    Ok(lock)
}

/// Nothing is left of it if it is dropped, and on most file systems nothing if the process is killed.
pub struct NewFile {
    pub contents: WriteBehind,
    temporary: Option<TempPath>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placed {
    New,
    /// A file with that name has the same bytes.
    Same,
    /// Something else has that name.
    Taken,
}

impl NewFile {
    pub fn in_folder(folder: &Path) -> io::Result<Self> {
        let nameless =
            File::options().read(true).write(true).mode(0o666).custom_flags(OFlags::TMPFILE.bits() as i32).open(folder);
        // Only through /proc can it be given a name.
        let (file, temporary) = match nameless.ok().filter(|file| fs::metadata(crate::direct::path_of(file)).is_ok()) {
            Some(file) => (file, None),
            None => {
                let named = tempfile::Builder::new()
                    .prefix(PART_PREFIX)
                    .permissions(Permissions::from_mode(0o666))
                    .tempfile_in(folder)?;
                let (file, path) = named.into_parts();
                (file, Some(path))
            }
        };
        Ok(Self { contents: WriteBehind::new(file, 0), temporary })
    }

    /// The caller syncs the folder. Unless the result is [`Placed::New`], it may try another `path`.
    pub fn place(&mut self, path: &Path) -> io::Result<Placed> {
        let size = self.contents.size();
        let file = self.contents.flushed()?;
        if fs::symlink_metadata(path).is_ok() {
            let is_same = Self::holds(path, size, |buffer, offset| file.read_exact_at(buffer, offset))?;
            return Ok(if is_same { Placed::Same } else { Placed::Taken });
        }
        file.sync_data()?;
        match self.temporary.take() {
            Some(temporary) => temporary.persist_noclobber(path)?,
            None => rustix::fs::linkat(CWD, crate::direct::path_of(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?,
        }
        Ok(Placed::New)
    }

    /// Whether `path` is a file of just the `size` bytes that `read` gives. It is synced if so.
    pub fn holds(path: &Path, size: u64, mut read: impl FnMut(&mut [u8], u64) -> io::Result<()>) -> io::Result<bool> {
        if !fs::symlink_metadata(path).is_ok_and(|found| found.is_file() && found.len() == size) {
            return Ok(false);
        }
        let file = File::open(path)?;
        let [mut ours, mut theirs] = [Vec::new(), Vec::new()];
        for part in chunks(0..size, 1 << 20) {
            for it in [&mut ours, &mut theirs] {
                it.resize((part.end - part.start) as usize, 0);
            }
            read(&mut ours, part.start)?;
            file.read_exact_at(&mut theirs, part.start)?;
            if ours != theirs {
                return Ok(false);
            }
        }
        file.sync_data().map(|()| true)
    }
}

impl io::Write for NewFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.contents.append(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.contents.flushed().map(drop)
    }
}
