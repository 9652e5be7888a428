//! A user's file that is only ever read, and that others may change meanwhile.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{OFlags, SeekFrom};

use crate::medium::TMPFS_MAGIC;

/// The most that the kernel's clock for file times lags.
const TICK: Duration = Duration::from_millis(20);
/// The same on FAT, and on other file systems that keep whole seconds.
const COARSE_TICK: Duration = Duration::from_secs(2);
/// FAT, exFAT, FUSE and two kinds of SMB, which may give a file another inode number when it is opened again.
const UNSTABLE_INODES: [u32; 5] = [0x4D44, 0x2011_BAB0, 0x6573_5546, 0xFF53_4D42, 0xFE53_4D42];

/// What a change to a file alters. The kernel sets the times before a write's first byte can be read,
/// and no program can set the change time back. Only writes through a memory mapping can go unseen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stamp {
    inode: Option<u64>,
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    fn of(found: &Metadata, with_inode: bool) -> Self {
        Self {
            inode: with_inode.then(|| found.ino()),
            size: found.len(),
            modified: (found.mtime(), found.mtime_nsec()),
            changed: (found.ctime(), found.ctime_nsec()),
        }
    }

    /// A second change within the tick of the first would get the same times, so that tick must end first.
    fn wait_for_next_tick(self) {
        let (seconds, nanoseconds) = self.changed;
        let tick = if nanoseconds == 0 { COARSE_TICK } else { TICK };
        let changed = UNIX_EPOCH.checked_add(Duration::new(seconds.max(0) as u64, nanoseconds as u32));
        if let Some(age) = changed.and_then(|changed| SystemTime::now().duration_since(changed).ok()) {
            std::thread::sleep(tick.saturating_sub(age));
        }
    }
}

/// A file as it was when it was first opened. It holds no descriptor, since there may be very many.
#[derive(Debug, PartialEq, Eq)]
pub struct SourceFile {
    path: PathBuf,
    stamp: Stamp,
    pub(crate) in_memory: bool,
}

/// A FIFO that has taken the file's name must not make us wait.
fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)
}

impl SourceFile {
    /// Gives the open file too. What is read from that counts once [`Self::check`] has passed.
    pub fn open(path: &Path) -> io::Result<(Self, File)> {
        let file = open(path)?;
        let found = file.metadata()?;
        if !found.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let file_system = rustix::fs::fstatfs(&file)?.f_type;
        let stamp = Stamp::of(&found, !UNSTABLE_INODES.contains(&(file_system as u32)));
        stamp.wait_for_next_tick();
        // A long write has set the times at its start. On the usual file systems this waits for its end.
        let _ = rustix::fs::seek(&file, SeekFrom::Data(0));
        rustix::fs::seek(&file, SeekFrom::Start(0))?;
        Ok((Self { path: std::path::absolute(path)?, stamp, in_memory: file_system == TMPFS_MAGIC }, file))
    }

    pub fn size(&self) -> u64 {
        self.stamp.size
    }

    pub(crate) fn reopen(&self) -> io::Result<File> {
        let file = open(&self.path).map_err(|cause| self.failed(cause))?;
        self.check(&file).map(|()| file)
    }

    /// Passes if all that was read from `file` before this call is what it held at first.
    pub fn check(&self, file: &File) -> io::Result<()> {
        let now = Stamp::of(&file.metadata().map_err(|cause| self.failed(cause))?, self.stamp.inode.is_some());
        let changed = || io::Error::other("it has changed since the module started; start again to serve it");
        if now == self.stamp { Ok(()) } else { Err(self.failed(changed())) }
    }

    pub(crate) fn failed(&self, cause: io::Error) -> io::Error {
        io::Error::new(cause.kind(), format!("{:?}: {cause}", self.path))
    }
}
