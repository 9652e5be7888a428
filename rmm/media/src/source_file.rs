//! A user's file that is only ever read, and that others may change meanwhile.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rmm_os::errors::is_out_of_descriptors;
use rmm_os::file::{ChangeStamp, FileStatus, FileSystem, FileTime, open_to_watch};

use crate::open_files::{FileSlot, OPEN_FILES, OpenFiles};

/// The most that the kernel's clock for file times lags.
const TICK: Duration = Duration::from_millis(20);
/// The most that file times lag on FAT, and on other file systems that keep whole seconds.
const COARSE_TICK: Duration = Duration::from_secs(2);

/// A file's identity and change state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct FileStamp {
    /// `None` on a file system that may give a file another inode number when it is opened again.
    inode: Option<u64>,
    change: ChangeStamp,
}

impl FileStamp {
    fn of(file: &File, with_inode: bool) -> io::Result<Self> {
        let status = FileStatus::of(file)?;
        Ok(Self { inode: with_inode.then_some(status.id.inode), change: status.stamp })
    }

    /// Waits until the file-time clock has ticked since the last change. A second change within the same tick would get
    /// the same times, and go unnoticed.
    fn wait_for_next_tick(self) {
        let FileTime { seconds, nanoseconds } = self.change.changed;
        let tick = if nanoseconds == 0 { COARSE_TICK } else { TICK };
        let changed = UNIX_EPOCH.checked_add(Duration::new(seconds.max(0) as u64, nanoseconds as u32));
        if let Some(age) = changed.and_then(|changed| SystemTime::now().duration_since(changed).ok()) {
            std::thread::sleep(tick.saturating_sub(age));
        }
    }
}

/// A file as it was when it was first opened. There may be very many, so only the files that were read lately stay
/// open.
#[derive(Debug)]
pub struct SourceFile {
    path: PathBuf,
    stamp: FileStamp,
    pub(crate) in_memory: bool,
    slot: FileSlot,
}

impl PartialEq for SourceFile {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path && self.stamp == other.stamp
    }
}

impl Eq for SourceFile {}

impl SourceFile {
    /// Notes the state of the file at `path`, and also returns it open. Data read from the open file can be trusted
    /// once [`Self::check`] has passed.
    pub fn open(path: &Path) -> io::Result<(Self, File)> {
        // A FIFO that has taken the file's name must not make us wait.
        let file = OPEN_FILES.open(|| open_to_watch(path))?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let file_system = FileSystem::of(&file)?;
        let stamp = FileStamp::of(&file, file_system.has_stable_ids())?;
        stamp.wait_for_next_tick();
        // A long write has set the times at its start, so its later bytes would change the file unseen.
        rmm_os::file::wait_for_running_write(&file)?;
        let path = std::path::absolute(path)?;
        Ok((Self { path, stamp, in_memory: file_system.is_in_memory(), slot: FileSlot::default() }, file))
    }

    pub fn size(&self) -> u64 {
        self.stamp.change.size
    }

    /// The file, if it is open now. Never waits.
    pub(crate) fn file_if_open(&self) -> Option<Arc<File>> {
        self.slot.file()
    }

    /// The file, which is opened again if need be and then kept among `open_files`.
    pub(crate) fn get_or_open(&self, open_files: &OpenFiles) -> io::Result<Arc<File>> {
        if let Some(file) = self.file_if_open() {
            return Ok(file);
        }
        let file = open_files.open(|| open_to_watch(&self.path)).map_err(|cause| self.with_file_name(cause))?;
        self.check(&file)?;
        let file = Arc::new(file);
        open_files.keep(&self.slot, file.clone());
        Ok(file)
    }

    /// Fails if `file` has changed since it was first opened. Success means that all earlier reads gave the original
    /// contents.
    pub fn check(&self, file: &File) -> io::Result<()> {
        let current = FileStamp::of(file, self.stamp.inode.is_some()).map_err(|cause| self.with_file_name(cause))?;
        let changed = || io::Error::other("it has changed since the module started; start again to serve it");
        if current == self.stamp { Ok(()) } else { Err(self.with_file_name(changed())) }
    }

    /// Adds the file's name to `cause`. A lack of descriptors is no fault of the file, and stays recognizable as it is.
    pub(crate) fn with_file_name(&self, cause: io::Error) -> io::Error {
        if is_out_of_descriptors(&cause) {
            return cause;
        }
        io::Error::new(cause.kind(), format!("{:?}: {cause}", self.path))
    }
}
