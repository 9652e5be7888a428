//! Files in the state folder that hold recorded data: stored setups, and text on its way in or out.
//!
//! Deleting such a file would leave its bytes in the disk's free space, where no later sanitize could reach them. So
//! each file is overwritten once it is no longer needed, and a sanitize overwrites them all.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use rmm_os::file::{FileAt, FileStatus};

/// The most deleted files that are kept open because they have a hard link elsewhere. The next sanitize overwrites
/// them.
const MAX_HARD_LINKED: usize = 32;

pub(crate) fn overwrite(mut file: &File) -> io::Result<()> {
    file.rewind()?;
    io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
    file.sync_data()
}

/// An open file with recorded data. Once unlinked, it is overwritten when it is dropped.
pub(crate) struct SensitiveFile {
    file: File,
    /// Whether the file has no name in the folder, or no longer has one.
    is_unlinked: AtomicBool,
    /// Whether it had a name elsewhere at that time. Windows may count the name that it has lost until it is closed.
    had_other_names: AtomicBool,
    is_destroyed: RwLock<bool>,
}

/// No panic can leave the file's flags half changed.
impl std::panic::RefUnwindSafe for SensitiveFile {}

impl SensitiveFile {
    fn with_file<T>(&self, work: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        let is_destroyed = self.is_destroyed.read();
        if *is_destroyed { Err(io::Error::other("a sanitize has destroyed the text")) } else { work(&self.file) }
    }

    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.with_file(|file| file.read_exact_at(buf, offset))
    }

    pub fn size(&self) -> io::Result<u64> {
        self.with_file(|file| Ok(file.metadata()?.len()))
    }

    /// Runs `unlink`, which replaces or deletes the file. The file is then overwritten when it is dropped.
    pub fn unlink_by<E>(&self, unlink: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        self.had_other_names.store(self.links() > 1, SeqCst);
        unlink()?;
        self.is_unlinked.store(true, SeqCst);
        Ok(())
    }

    fn links(&self) -> u64 {
        FileStatus::of(&self.file).map_or(0, |status| status.links)
    }

    fn is_linked_elsewhere(&self) -> bool {
        self.is_unlinked.load(SeqCst) && self.had_other_names.load(SeqCst) && self.links() > 0
    }
}

impl Drop for SensitiveFile {
    fn drop(&mut self) {
        let must_overwrite =
            *self.is_unlinked.get_mut() && !*self.is_destroyed.get_mut() && !self.is_linked_elsewhere();
        if must_overwrite && let Err(error) = overwrite(&self.file) {
            tracing::warn!("a setup's old file could not be overwritten: {error}");
        }
    }
}

/// Appends to a new file.
pub(crate) struct Appender(pub Arc<SensitiveFile>);

impl Write for Appender {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.with_file(|mut file| file.write(data))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Holds a reference to each [`SensitiveFile`], so that other holders never drop the last reference, which would wait
/// for a disk.
#[derive(Default)]
pub(crate) struct SensitiveFiles(Mutex<Vec<Arc<SensitiveFile>>>);

impl SensitiveFiles {
    /// Registers `file`. A file that is open already gets no second entry.
    pub fn add(&self, file: File, is_unlinked: bool) -> io::Result<Arc<SensitiveFile>> {
        self.drop_unused();
        let file_id = |file: &File| FileStatus::of(file).map(|status| status.id);
        let new_id = file_id(&file)?;
        let mut files = self.0.lock();
        if let Some(known) = files.iter().find(|known| file_id(&known.file).is_ok_and(|it| it == new_id)) {
            return Ok(known.clone());
        }
        let entry = Arc::new(SensitiveFile {
            file,
            is_unlinked: is_unlinked.into(),
            had_other_names: false.into(),
            is_destroyed: false.into(),
        });
        files.push(entry.clone());
        Ok(entry)
    }

    /// Drops the files that are no longer in use. A dropped file that has no name is overwritten.
    pub fn drop_unused(&self) {
        let mut hard_linked = 0;
        let is_unused = |entry: &mut Arc<SensitiveFile>| {
            if Arc::strong_count(entry) > 1 {
                return false;
            }
            if entry.is_linked_elsewhere() && hard_linked < MAX_HARD_LINKED {
                hard_linked += 1;
                return false;
            }
            true
        };
        let unused: Vec<_> = self.0.lock().extract_if(.., is_unused).collect();
        drop(unused);
    }

    /// Overwrites every file, in use or not.
    pub fn destroy(&self) -> io::Result<()> {
        let files = self.0.lock().clone();
        for entry in &files {
            *entry.is_destroyed.write() = true;
            overwrite(&entry.file)?;
        }
        self.0.lock().retain(|entry| !*entry.is_destroyed.read());
        Ok(())
    }
}
