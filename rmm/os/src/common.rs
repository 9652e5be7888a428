//! The types that both systems' modules give out.

use std::fs::File;
use std::io;

/// Reads and writes at an offset, so that several threads can share one open file. The file's own position is
/// unspecified afterwards.
pub trait FileAt {
    /// Reads once, and returns the number of bytes read.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize>;
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_all_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
}

/// A file's identity on this machine, which is the same under each of its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    pub file_system: u64,
    pub inode: u64,
}

/// A time that the file system keeps, since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileTime {
    pub seconds: i64,
    pub nanoseconds: i64,
}

/// A file's size and times, which show whether the file has changed. Linux sets the times before a write's first byte
/// can be read, and no program can set the change time back. Only writes through a memory mapping can go unseen.
/// Windows may set the times as late as when the writer closes the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChangeStamp {
    pub size: u64,
    /// When the data were last written. A program may set this to any time.
    pub modified: FileTime,
    /// When the data or the attributes last changed.
    pub changed: FileTime,
}

/// What [`std::fs::Metadata`] does not tell on every system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileStatus {
    pub id: FileId,
    pub stamp: ChangeStamp,
    /// How many names the file has.
    pub links: u64,
}

/// A disk that the system lets us read only past its cache, in whole sectors.
pub struct RawDisk {
    pub file: File,
    pub size: u64,
    pub sector_size: u32,
    pub vendor: Option<String>,
    pub model: Option<String>,
    pub firmware: Option<String>,
    pub serial: Option<String>,
}
