//! Files and their file systems: positioned reads and writes, holes, identity, free space and access.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, FallocateFlags, OFlags, SeekFrom, StatVfsMountFlags};
use rustix::io::Errno;

/// Reads and writes at an offset, so that several threads can share one open file.
pub trait FileAt {
    /// Reads once, and returns the number of bytes read.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize>;
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_all_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
}

impl FileAt for File {
    #[inline]
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buf, offset)
    }

    #[inline]
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        FileExt::read_exact_at(self, buf, offset)
    }

    #[inline]
    fn write_all_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        FileExt::write_all_at(self, data, offset)
    }
}

/// A path that leads to the open `file`, even if its own name is gone or leads to another file by now.
pub fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Opens `path` for reading. If it is a FIFO, this does not wait for a writer.
pub fn open_without_waiting(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)
}

/// Opens `path` for writing, and fails if it is a symbolic link.
pub fn open_for_writing_unless_link(path: &Path) -> io::Result<File> {
    File::options().write(true).custom_flags(OFlags::NOFOLLOW.bits() as i32).open(path)
}

/// Frees the space of `range`, which then reads as zeros. It does nothing where there can be no holes.
pub fn punch_hole(file: &File, range: Range<u64>) -> io::Result<()> {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    match rustix::fs::fallocate(file, mode, range.start, range.end - range.start) {
        Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// The first offset from `offset` on that is not known to lie in a hole, or `None` if only a hole follows. It moves the
/// file's position.
pub fn next_data(file: &File, offset: u64) -> Option<u64> {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Ok(found) => Some(found),
        Err(Errno::NXIO) => None,
        Err(_) => Some(offset),
    }
}

/// Waits for the end of a write that another program has begun, on the usual file systems, and rewinds `file`.
pub fn wait_for_running_write(file: &File) -> io::Result<()> {
    // The search for data takes the lock that a write holds.
    next_data(file, 0);
    rustix::fs::seek(file, SeekFrom::Start(0))?;
    Ok(())
}

/// A file's identity on this machine, which is the same under each of its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    pub file_system: u64,
    pub inode: u64,
}

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self { file_system: metadata.dev(), inode: metadata.ino() }
    }
}

/// Whether the file is still in a folder.
pub fn has_a_name(metadata: &Metadata) -> bool {
    metadata.nlink() > 0
}

/// Whether the file is a character device, such as a terminal or a FireWire node.
pub fn is_character_device(metadata: &Metadata) -> bool {
    metadata.file_type().is_char_device()
}

/// Whether the file is a Unix socket.
pub fn is_socket(metadata: &Metadata) -> bool {
    metadata.file_type().is_socket()
}

/// A time that the file system keeps, since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileTime {
    pub seconds: i64,
    pub nanoseconds: i64,
}

/// A file's size and times, which show whether the file has changed. The kernel sets the times before a write's first
/// byte can be read, and no program can set the change time back. Only writes through a memory mapping can go unseen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChangeStamp {
    pub size: u64,
    /// When the data were last written. A program may set this to any time.
    pub modified: FileTime,
    /// When the data or the attributes last changed.
    pub changed: FileTime,
}

impl ChangeStamp {
    #[inline]
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            size: metadata.len(),
            modified: FileTime { seconds: metadata.mtime(), nanoseconds: metadata.mtime_nsec() },
            changed: FileTime { seconds: metadata.ctime(), nanoseconds: metadata.ctime_nsec() },
        }
    }
}

/// The kind of file system that a file is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileSystem(u32);

impl FileSystem {
    const TMPFS: Self = Self(0x0102_1994);
    const RAMFS: Self = Self(0x8584_58F6);
    const OVERLAYFS: Self = Self(0x794C_7630);
    const FAT: Self = Self(0x4D44);
    const EXFAT: Self = Self(0x2011_BAB0);
    const FUSE: Self = Self(0x6573_5546);
    const CIFS: Self = Self(0xFF53_4D42);
    const SMB2: Self = Self(0xFE53_4D42);

    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self(rustix::fs::fstatfs(file)?.f_type as u32))
    }

    /// Whether the file system is tmpfs, which never waits for a disk but refuses
    /// [`crate::direct::read_without_waiting`].
    pub fn is_in_memory(self) -> bool {
        self == Self::TMPFS
    }

    /// Whether a file has the same [`FileId`] each time that it is opened.
    pub fn has_stable_ids(self) -> bool {
        ![Self::FAT, Self::EXFAT, Self::FUSE, Self::CIFS, Self::SMB2].contains(&self)
    }

    /// Whether files on this file system are sure to survive a restart. Files on an overlay are not: a read-only root
    /// or a container discards the overlay's changes, and such an overlay cannot be told from a persistent one.
    pub fn outlasts_a_restart(self) -> bool {
        ![Self::TMPFS, Self::RAMFS, Self::OVERLAYFS].contains(&self)
    }
}

/// How many bytes an ordinary user may still store on the file system of `path`.
pub fn free_space(path: &Path) -> io::Result<u64> {
    let status = rustix::fs::statvfs(path)?;
    Ok(status.f_bavail.saturating_mul(status.f_frsize))
}

/// Whether `path` is on a file system that is mounted read-only.
pub fn is_mounted_read_only(path: &Path) -> io::Result<bool> {
    Ok(rustix::fs::statvfs(path)?.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// Fails with the reason if this process may not read `path`.
pub fn check_readable(path: &Path) -> io::Result<()> {
    Ok(rustix::fs::access(path, Access::READ_OK)?)
}

/// Fails with the reason if this process may not write `path`.
pub fn check_writable(path: &Path) -> io::Result<()> {
    Ok(rustix::fs::access(path, Access::WRITE_OK)?)
}
