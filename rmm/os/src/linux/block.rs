//! Block devices: recognizing them, opening them exclusively, and the ioctls that every disk accepts.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::fmt;
use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::OFlags;

pub use crate::common::RawDisk;
use crate::file::FileId;

// The safe wrappers lack these requests of `linux/fs.h` and `linux/loop.h`.
const BLKRRPART: libc::Ioctl = libc::_IO(0x12, 95);
const BLKSECDISCARD: libc::Ioctl = libc::_IO(0x12, 125);
const LOOP_GET_STATUS64: libc::Ioctl = 0x4C05;

/// The number by which the system knows a device. It is shown as `major:minor`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceNumber(u64);

impl DeviceNumber {
    /// The number of the device that a device file stands for.
    pub fn of(device: &Metadata) -> Self {
        Self(device.rdev())
    }

    /// Reads `major:minor`.
    pub fn parse(text: &str) -> Option<Self> {
        let (major, minor) = text.trim().split_once(':')?;
        Some(Self(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?)))
    }
}

impl fmt::Display for DeviceNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", rustix::fs::major(self.0), rustix::fs::minor(self.0))
    }
}

pub fn is_block_device(metadata: &Metadata) -> bool {
    metadata.file_type().is_block_device()
}

/// Whether `path` names a disk, or a part of one.
pub fn is_disk_at(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| is_block_device(&found))
}

/// Opens the disk at `path`, if that names a [`RawDisk`]. Linux has none: its disks are opened as files are.
pub fn open_raw_disk(_path: &Path, _writable: bool) -> io::Result<Option<RawDisk>> {
    Ok(None)
}

/// Makes `options` fail on a block device that is mounted or claimed, and keep others from mounting or claiming it.
pub fn claim_on_open(options: &mut OpenOptions) {
    options.custom_flags(OFlags::EXCL.bits() as i32);
}

/// Whether a disk that is open for writing refuses writes. The kernel opens such a disk, and then fails every write.
pub fn is_write_protected(disk: &File) -> bool {
    disk.write_at(&[], 0).is_err()
}

/// The size of the disk's logical sectors, in bytes.
pub fn sector_size(disk: &File) -> io::Result<u32> {
    Ok(rustix::fs::ioctl_blksszget(disk)?)
}

/// Securely erases the disk's first `size` bytes, with all internal copies of them.
pub fn secure_discard(disk: &File, size: u64) -> io::Result<()> {
    let range = [0, size];
    // SAFETY: the request reads two 64-bit numbers, and `range` outlives the call.
    check(unsafe { libc::ioctl(disk.as_raw_fd(), BLKSECDISCARD, range.as_ptr()) })
}

/// Makes the system read the disk's partition table again. It fails while a partition is open.
pub fn reread_partitions(disk: &File) -> io::Result<()> {
    // SAFETY: the request takes no argument.
    check(unsafe { libc::ioctl(disk.as_raw_fd(), BLKRRPART, 0) })
}

/// The file beneath a loop device.
pub fn loop_file(device: &File) -> io::Result<FileId> {
    let mut status = [0u64; 29];
    // SAFETY: the request fills 232 bytes, and `status` has as many.
    check(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_GET_STATUS64, status.as_mut_ptr()) })?;
    Ok(FileId { file_system: status[0], inode: status[1] })
}

fn check(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
