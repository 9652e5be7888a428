//! Files and their file systems: positioned reads and writes, holes, identity, free space and access.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, FallocateFlags, OFlags, SeekFrom, StatVfsMountFlags};
use rustix::io::Errno;

pub use crate::common::{ChangeStamp, FileAt, FileId, FileStatus, FileTime};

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

/// Opens `file` a second time, for reading.
pub fn reopen(file: &File) -> io::Result<File> {
    File::open(path_of(file))
}

/// A path that leads to the open `file`, even if its own name is gone or leads to another file by now.
pub fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Opens `path` for reading. If it is a FIFO, this does not wait for a writer.
pub fn open_without_waiting(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)
}

/// Opens a user's file for reading, so that no change of it goes unseen by its [`ChangeStamp`].
pub fn open_to_watch(path: &Path) -> io::Result<File> {
    open_without_waiting(path)
}

/// Whether a program, even this one, may have written to the file at `path` without its [`ChangeStamp`] showing it yet.
pub fn has_unseen_writer(_path: &Path) -> bool {
    false
}

/// A second handle for reading `file`, which neither waits for the first one's calls nor delays what closing that does.
pub fn share_for_reading(file: &File) -> io::Result<File> {
    file.try_clone()
}

/// Whether an attribute keeps the file out of listings, as a period at the start of its name does.
pub fn is_marked_hidden(_metadata: &Metadata) -> bool {
    false
}

/// Makes the data that any program has written to `file` outlast a power cut, though `file` is open only for reading.
pub fn sync_read_only(file: &File) -> io::Result<()> {
    file.sync_data()
}

/// Makes an empty `file` have `size` zeros, which take no space where there can be holes.
pub fn grow_sparsely(file: &File, size: u64) -> io::Result<()> {
    file.set_len(size)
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

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self { file_system: metadata.dev(), inode: metadata.ino() }
    }
}

impl FileStatus {
    #[inline]
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self::from_metadata(&file.metadata()?))
    }

    /// The status of the file or the folder that `path` leads to.
    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(Self::from_metadata(&path.metadata()?))
    }

    #[inline]
    fn from_metadata(metadata: &Metadata) -> Self {
        let stamp = ChangeStamp {
            size: metadata.len(),
            modified: FileTime { seconds: metadata.mtime(), nanoseconds: metadata.mtime_nsec() },
            changed: FileTime { seconds: metadata.ctime(), nanoseconds: metadata.ctime_nsec() },
        };
        Self { id: FileId::of(metadata), stamp, links: metadata.nlink() }
    }
}

/// A text by which the file is known again, even if another file takes its name. Files that are made within a
/// few milliseconds have the same birth time, so the inode is added where the file system keeps it.
pub fn lasting_identity(file: &Metadata, opened: Option<&File>) -> io::Result<String> {
    let inode = format!("inode {}", file.ino());
    let Some(born) = file.created().ok().and_then(|born| born.duration_since(std::time::UNIX_EPOCH).ok()) else {
        return Ok(inode);
    };
    let birth = format!("born {}.{:09}", born.as_secs(), born.subsec_nanos());
    let has_stable_inode = opened.is_some_and(|it| FileSystem::of(it).is_ok_and(FileSystem::has_stable_ids));
    Ok(if has_stable_inode { format!("{birth}, {inode}") } else { birth })
}

/// Whether the file is a character device, such as a terminal or a FireWire node.
pub fn is_character_device(metadata: &Metadata) -> bool {
    metadata.file_type().is_char_device()
}

/// Whether the file is a Unix socket.
pub fn is_socket(metadata: &Metadata) -> bool {
    metadata.file_type().is_socket()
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
