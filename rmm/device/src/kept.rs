//! Files in the state folder that hold recorded data: stored setups, and text on its way in or out.
//!
//! Deleting such a file would leave its bytes in the disk's free space, where no later sanitize could reach them. So
//! each file is overwritten once it is no longer needed, and a sanitize overwrites them all.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use rmm_os::file::{FileAt, FileId, has_a_name};

/// The most deleted files that are kept open because they have a hard link elsewhere. The next sanitize overwrites
/// them.
const MAX_LINKED: usize = 32;

pub(crate) fn overwrite(mut file: &File) -> io::Result<()> {
    file.rewind()?;
    io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
    file.sync_data()
}

pub(crate) struct KeptFile {
    file: File,
    /// Whether the file has no name in the folder, or no longer has one.
    is_nameless: AtomicBool,
    is_destroyed: RwLock<bool>,
}

/// No panic can leave the file's flags half changed.
impl std::panic::RefUnwindSafe for KeptFile {}

impl KeptFile {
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

    /// Notes that the file has been replaced or deleted, so that it is overwritten when it is dropped.
    pub fn retire(&self) {
        self.is_nameless.store(true, SeqCst);
    }

    fn is_linked_elsewhere(&self) -> bool {
        self.is_nameless.load(SeqCst) && self.file.metadata().is_ok_and(|found| has_a_name(&found))
    }
}

impl Drop for KeptFile {
    fn drop(&mut self) {
        let is_due = *self.is_nameless.get_mut() && !*self.is_destroyed.get_mut() && !self.is_linked_elsewhere();
        if is_due && let Err(error) = overwrite(&self.file) {
            tracing::warn!("a setup's old file could not be overwritten: {error}");
        }
    }
}

/// Appends to a new file.
pub(crate) struct Appender(pub Arc<KeptFile>);

impl Write for Appender {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.with_file(|mut file| file.write(data))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Holds a reference to each [`KeptFile`], so that other holders never drop the last reference, which would wait for a
/// disk.
#[derive(Default)]
pub(crate) struct KeptFiles(Mutex<Vec<Arc<KeptFile>>>);

impl KeptFiles {
    /// Registers `file`. A file that is open already gets no second entry.
    pub fn add(&self, file: File, is_nameless: bool) -> io::Result<Arc<KeptFile>> {
        self.sweep();
        let inode = |file: &File| file.metadata().map(|found| FileId::of(&found));
        let wanted = inode(&file)?;
        let mut files = self.0.lock();
        if let Some(known) = files.iter().find(|known| inode(&known.file).is_ok_and(|it| it == wanted)) {
            return Ok(known.clone());
        }
        let kept = Arc::new(KeptFile { file, is_nameless: is_nameless.into(), is_destroyed: false.into() });
        files.push(kept.clone());
        Ok(kept)
    }

    /// Drops the files that are no longer in use. A dropped file that has no name is overwritten.
    pub fn sweep(&self) {
        let mut linked = 0;
        let is_unused = |kept: &mut Arc<KeptFile>| {
            if Arc::strong_count(kept) > 1 {
                return false;
            }
            if kept.is_linked_elsewhere() && linked < MAX_LINKED {
                linked += 1;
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
        for kept in &files {
            *kept.is_destroyed.write() = true;
            overwrite(&kept.file)?;
        }
        self.0.lock().retain(|kept| !*kept.is_destroyed.read());
        Ok(())
    }
}
