//! Creates host files atomically: a file gets its name only once it is complete and synced. All host files are created
//! through this module.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use rmm_os::file::FileAt;
use rmm_os::interrupt::Temporary;
use rmm_os::{lock, placing};

use crate::durable::{folder_of, make_folder};
use crate::{WriteBehind, chunks};

/// The name prefix of an unfinished file, on file systems that do not support nameless files.
const PART_PREFIX: &str = ".rmm-part-";
/// The mode of a new file: anybody may read and write, less what the umask takes away.
const DEFAULT_MODE: u32 = 0o666;

/// Creates `folder` if need be, and locks it against other copy jobs until the result is dropped. Also removes the
/// unfinished files that killed programs have left there.
pub fn lock_folder(folder: &Path) -> io::Result<File> {
    make_folder(folder)?;
    let locked_folder = lock::folder_if_possible(folder).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::Error::new(io::ErrorKind::ResourceBusy, "another download is writing there"),
        _ => error,
    })?;
    for entry in fs::read_dir(folder)?.flatten() {
        let is_unfinished = entry.file_name().as_encoded_bytes().starts_with(PART_PREFIX.as_bytes())
            && entry.file_type().is_ok_and(|kind| kind.is_file());
        // A program that is still writing its file holds a lock on the file. Without locks, no file is removed.
        if is_unfinished && File::open(entry.path()).is_ok_and(|file| lock::unfinished(&file).is_ok()) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(locked_folder)
}

/// Makes a file under its final name, and fails if the name exists. This is for live data, where a partial file is
/// still useful. The caller syncs what it writes.
#[doc(hidden)]
pub fn create_visible(path: &Path) -> io::Result<File> {
    let file = placing::create_new(path, DEFAULT_MODE)?;
    placing::sync_folder(folder_of(path))?;
    Ok(file)
}

/// Calls `make` to create a file in `folder`, under a hidden name that begins with `prefix`.
fn create_temporary<T>(
    folder: &Path,
    prefix: &str,
    make: impl Fn(&Path) -> io::Result<T>,
) -> io::Result<(Temporary, T)> {
    let name = format!("{prefix}{}-{:016x}", std::process::id(), fastrand::u64(..));
    Temporary::new(std::path::absolute(folder)?.join(name), make)
}

/// A file that has no name of its own yet. Nothing is left of it if it is dropped or Ctrl-C ends the program, and on
/// most file systems nothing if the process is killed.
pub struct NewFile {
    pub contents: WriteBehind,
    /// `None` while the file has no name at all.
    temporary: Option<Temporary>,
}

/// The outcome of giving a new file its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placed {
    New,
    /// A file with that name has the same bytes.
    Same,
    /// The name belongs to a different file, or to something that is not a file.
    Taken,
}

impl NewFile {
    pub fn in_folder(folder: &Path) -> io::Result<Self> {
        match placing::create_nameless(folder, DEFAULT_MODE) {
            Some(file) => Ok(Self { contents: WriteBehind::new(file, 0), temporary: None }),
            None => Self::under_hidden_name(folder, PART_PREFIX, DEFAULT_MODE),
        }
    }

    /// Creates a file in the folder of `path`, to be placed at `path` later.
    #[doc(hidden)]
    pub fn beside(path: &Path) -> io::Result<Self> {
        rmm_os::names::check(path)?;
        Self::in_folder(folder_of(path))
    }

    pub(crate) fn under_hidden_name(folder: &Path, prefix: &str, mode: u32) -> io::Result<Self> {
        let (temporary, file) = create_temporary(folder, prefix, |path| placing::create_new(path, mode))?;
        // The lock tells `lock_folder` that the file is not abandoned. Not every file system has locks.
        let _ = lock::unfinished(&file);
        Ok(Self { contents: WriteBehind::new(file, 0), temporary: Some(temporary) })
    }

    /// Syncs the file, gives it its name, and syncs the folder. It never replaces anything. Unless the result is
    /// [`Placed::New`], the caller may try another `path`.
    pub fn place(&mut self, path: &Path) -> io::Result<Placed> {
        let placed = self.place_among_many(path)?;
        placing::sync_folder(folder_of(path))?;
        Ok(placed)
    }

    /// Like [`Self::place`], for a caller that syncs the folder once, after its last file.
    #[doc(hidden)]
    pub fn place_among_many(&mut self, path: &Path) -> io::Result<Placed> {
        let size = self.contents.size();
        let file = self.contents.flushed()?;
        if fs::symlink_metadata(path).is_err() {
            file.sync_data()?;
            let named = match &self.temporary {
                Some(temporary) => temporary.rename(|from| placing::rename_without_replacing(from, path)),
                None => placing::name_nameless(file, path),
            };
            match named {
                Ok(()) => return Ok(Placed::New),
                // Another program has taken the name this moment.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error),
            }
        }
        let is_same = Self::holds(path, size, |buffer, offset| file.read_exact_at(buffer, offset))?;
        Ok(if is_same { Placed::Same } else { Placed::Taken })
    }

    /// Like [`Self::place`], but a file at `path` is replaced, in one step. The new file takes over its mode.
    #[doc(hidden)]
    pub fn replace(mut self, path: &Path) -> io::Result<()> {
        let file = self.contents.flushed()?;
        placing::copy_mode_and_owner(file, path)?;
        file.sync_all()?;
        // Only a rename replaces a file in one step, and that needs a name to start from.
        let hidden = match self.temporary.take() {
            Some(hidden) => hidden,
            None => create_temporary(folder_of(path), PART_PREFIX, |hidden| placing::name_nameless(file, hidden))?.0,
        };
        hidden.rename(|from| placing::rename_replacing(from, path))?;
        // On Windows, some programs cannot read a file that is open for writing.
        drop(self);
        placing::sync_folder(folder_of(path))
    }

    /// Whether `path` is a file of just the `size` bytes that `read` gives. If so, the file is synced.
    pub fn holds(path: &Path, size: u64, mut read: impl FnMut(&mut [u8], u64) -> io::Result<()>) -> io::Result<bool> {
        if !fs::symlink_metadata(path).is_ok_and(|found| found.is_file() && found.len() == size) {
            return Ok(false);
        }
        let file = File::open(path)?;
        let mut expected = Vec::new();
        let mut actual = Vec::new();
        for part in chunks(0..size, 1 << 20) {
            let length = (part.end - part.start) as usize;
            expected.resize(length, 0);
            actual.resize(length, 0);
            read(&mut expected, part.start)?;
            file.read_exact_at(&mut actual, part.start)?;
            if expected != actual {
                return Ok(false);
            }
        }
        rmm_os::file::sync_read_only(&file)?;
        Ok(true)
    }
}

impl io::Write for NewFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.contents.append(bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.contents.flushed()?;
        Ok(())
    }
}

/// Whether two names that differ only in letter case are one file in `folder`, as on exFAT.
#[doc(hidden)]
pub fn ignores_letter_case(folder: &Path) -> io::Result<bool> {
    let is_found_in_capitals = |path: &Path| {
        placing::create_new(path, DEFAULT_MODE)?;
        Ok(path.with_file_name(path.file_name().unwrap_or_default().to_ascii_uppercase()).exists())
    };
    let (_probe, is_found) = create_temporary(folder, PART_PREFIX, is_found_in_capitals)?;
    Ok(is_found)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn names_in(folder: &Path) -> Vec<String> {
        let entries = fs::read_dir(folder).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    #[test]
    fn a_file_takes_no_others_name_and_leaves_nothing_behind_with_or_without_a_hidden_name() {
        let hidden = |folder: &Path| NewFile::under_hidden_name(folder, PART_PREFIX, DEFAULT_MODE);
        for create in [NewFile::in_folder, hidden] {
            let folder = tempfile::tempdir().unwrap();
            let folder = folder.path();
            fs::write(folder.join("other"), "theirs").unwrap();
            fs::write(folder.join("same"), "ours").unwrap();
            drop(create(folder).unwrap());
            let mut file = create(folder).unwrap();
            file.write_all(b"ours").unwrap();
            // Another command's clean-up leaves a file alone that is still being written.
            drop(lock_folder(folder).unwrap());
            assert_eq!(file.place(&folder.join("other")).unwrap(), Placed::Taken);
            assert_eq!(file.place(&folder.join("same")).unwrap(), Placed::Same);
            assert_eq!(file.place(&folder.join("new")).unwrap(), Placed::New);
            drop(file);
            assert_eq!(names_in(folder), ["new", "other", "same"]);
            assert_eq!(fs::read(folder.join("new")).unwrap(), b"ours");
            assert_eq!(fs::read(folder.join("other")).unwrap(), b"theirs");
        }
    }
}
