//! Opening an image file or a block device, and keeping other processes off it.

use std::fs::{self, File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Advice, FallocateFlags, OFlags};
use rustix::io::Errno;

use crate::direct::Direct;
use crate::pages::read_without_waiting;
use crate::storage::within;
use crate::{BlockSize, Description, DiskIdentity, DriveErase, HiddenArea, MediumKind, Pages, Storage, drive, usage};

/// `statfs` type of tmpfs, which never waits for a disk but refuses `RWF_NOWAIT`.
pub(crate) const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;
const LARGEST_FOLIO: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// No other `rmm` may serve or change the medium.
    ReadWrite,
    /// No other `rmm` may change the medium.
    ReadOnly,
    /// A look that locks nothing, so it works beside a running server.
    Inspect,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0} does not exist; `rmm image create` makes a new image")]
    Missing(PathBuf),
    #[error("{0} is neither an image file nor a block device")]
    NotAMedium(PathBuf),
    #[error("{0} is in use by another process, or mounted; stop that process or unmount it")]
    InUse(PathBuf),
    #[error("{path} is {usage}, and is left alone")]
    UsedBySystem { path: PathBuf, usage: String },
    #[error("{path} cannot be opened for writing ({cause}); --read-only serves it as it is")]
    NotWritable { path: PathBuf, cause: io::Error },
    #[error("cannot open {path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}

/// An open image file or block device.
pub struct Medium {
    file: Arc<File>,
    path: PathBuf,
    /// `None` where the file system has no direct I/O.
    direct: Option<Direct>,
    size: u64,
    sector_size: BlockSize,
    disk: Option<DiskIdentity>,
    in_memory: bool,
    /// Held for its lock: an image behind a loop device is the same medium by another name.
    _backing_file: Option<File>,
}

impl Medium {
    pub fn open(path: &Path, access: Access) -> Result<Self, OpenError> {
        let failed = |cause: io::Error| {
            let path = path.to_owned();
            match cause.kind() {
                io::ErrorKind::NotFound => OpenError::Missing(path),
                io::ErrorKind::ResourceBusy | io::ErrorKind::WouldBlock => OpenError::InUse(path),
                io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem
                    if access == Access::ReadWrite && File::open(&path).is_ok() =>
                {
                    OpenError::NotWritable { path, cause }
                }
                _ => OpenError::Io { path, cause },
            }
        };
        // Checked before opening, which would wait for ever on a FIFO.
        let metadata = fs::metadata(path).map_err(failed)?;
        let kind = metadata.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(OpenError::NotAMedium(path.to_owned()));
        }
        if let Some(usage) = (access == Access::ReadWrite).then(|| usage::active_use(&metadata)).flatten() {
            return Err(OpenError::UsedBySystem { path: path.to_owned(), usage });
        }
        let exclusive = kind.is_block_device() && access != Access::Inspect;
        File::options()
            .read(true)
            .write(access == Access::ReadWrite)
            .custom_flags(if exclusive { OFlags::EXCL.bits() as i32 } else { 0 })
            .open(path)
            .and_then(|file| Self::from_file(file, access))
            .map(|medium| Self { path: path.to_owned(), ..medium })
            .map_err(failed)
    }

    /// Takes over a file that is already open with the rights that `access` needs.
    pub fn from_file(mut file: File, access: Access) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let (size, path) = (file.seek(SeekFrom::End(0))?, crate::direct::path_of(&file).into());
        if !metadata.file_type().is_block_device() {
            lock(&file, access)?;
            return Ok(Self {
                in_memory: rustix::fs::fstatfs(&file)?.f_type == TMPFS_MAGIC,
                direct: Direct::reopen(&file, access == Access::ReadWrite, None).ok(),
                file: Arc::new(file),
                path,
                size,
                sector_size: BlockSize::MIN,
                disk: None,
                _backing_file: None,
            });
        }
        // The kernel opens a write-protected disk for writing, and then fails every write.
        if access == Access::ReadWrite && file.write_at(&[], 0).is_err() {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let sector_size = rustix::fs::ioctl_blksszget(&file)?;
        let disk = DiskIdentity::of_device(metadata.rdev());
        let backing_file = disk.backing_file.as_ref().and_then(|path| File::open(path).ok());
        backing_file.iter().try_for_each(|file| lock(file, access))?;
        Ok(Self {
            direct: Some(Direct::reopen(&file, access == Access::ReadWrite, Some(sector_size as usize))?),
            file: Arc::new(file),
            path,
            size,
            sector_size: BlockSize::new(sector_size.into()).map_err(io::Error::other)?,
            disk: Some(disk),
            in_memory: false,
            _backing_file: backing_file,
        })
    }

    /// As it was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A block device's own logical sector size; 512 bytes for an image.
    pub fn sector_size(&self) -> BlockSize {
        self.sector_size
    }

    /// `None` for an image file.
    pub fn disk(&self) -> Option<&DiskIdentity> {
        self.disk.as_ref()
    }

    /// Says what makes the medium part of the system, if anything does.
    pub fn system_use(&self) -> io::Result<Option<String>> {
        let metadata = self.file.metadata()?;
        Ok(usage::active_use(&metadata).or_else(|| usage::system_use(&metadata)))
    }

    /// Asks the system afresh, so that two calls show whether the medium was swapped between them.
    pub fn describe(&self, path: &Path) -> io::Result<Description> {
        let metadata = self.file.metadata()?;
        let disk = self.disk.as_ref().map(|_| DiskIdentity::of_device(metadata.rdev())).unwrap_or_default();
        let file = if self.disk.is_none() {
            Some(metadata)
        } else {
            disk.backing_file.as_ref().and_then(|file| fs::metadata(file).ok())
        };
        let kind = match (&file, disk.is_partition) {
            (Some(_), _) => MediumKind::Image,
            (None, true) => MediumKind::Partition,
            (None, false) => MediumKind::Disk,
        };
        let size = (&*self.file).seek(SeekFrom::End(0))?;
        let is_drive = self.disk.is_some() && !disk.is_partition;
        Ok(Description {
            kind,
            path: std::path::absolute(path)?.display().to_string(),
            make: disk.vendor,
            model: disk.model,
            serial: disk.serial.filter(|_| file.is_none()),
            firmware: disk.firmware,
            file_id: file.as_ref().map(file_id),
            size,
            hidden_area: if is_drive {
                drive::hidden_area(&self.file, self.sector_size.blocks_in(size))
            } else {
                HiddenArea::Unknown
            },
            direct_io: self.direct.is_some(),
            simulated_faults: false,
        })
    }
}

fn file_id(file: &fs::Metadata) -> String {
    match file.created().ok().and_then(|born| born.duration_since(std::time::UNIX_EPOCH).ok()) {
        Some(born) => format!("born {}.{:09}", born.as_secs(), born.subsec_nanos()),
        None => format!("inode {}", file.ino()),
    }
}

fn lock(file: &File, access: Access) -> io::Result<()> {
    let result = match access {
        Access::ReadWrite => file.try_lock(),
        Access::ReadOnly => file.try_lock_shared(),
        Access::Inspect => Ok(()),
    };
    result.map_err(|error| match error {
        TryLockError::WouldBlock => io::ErrorKind::WouldBlock.into(),
        TryLockError::Error(error) => error,
    })
}

impl Storage for Medium {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        within(self, offset, buf.len())?;
        self.file.read_exact_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        within(self, offset, data.len())?;
        self.file.write_all_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        let sector = self.sector_size.bytes();
        let (start, end) = (range.start.next_multiple_of(sector), range.end / sector * sector);
        if start >= end {
            return Ok(());
        }
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match rustix::fs::fallocate(&*self.file, mode, start, end - start) {
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        if self.in_memory {
            return self.read_at(buf, offset).is_ok();
        }
        read_without_waiting(&self.file, buf, offset)
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        within(self, offset, buf.len())?;
        if let Some(direct) = &self.direct {
            return direct.read(buf, offset);
        }
        // The kernel lets go only of whole, clean folios, so the advice reaches well around the read.
        let start = offset - offset % LARGEST_FOLIO;
        let length = NonZeroU64::new((offset + buf.len() as u64).next_multiple_of(LARGEST_FOLIO) - start);
        // Each open of a file hears of a lost write once, and this must not take that from the writers.
        File::open(crate::direct::path_of(&self.file)).map_or_else(|_| self.sync(), |own| own.sync_data())?;
        rustix::fs::fadvise(&*self.file, start, length, Advice::DontNeed)?;
        self.read_at(buf, offset)
    }

    fn write_direct(&self, data: &[u8], offset: u64) -> io::Result<()> {
        within(self, offset, data.len())?;
        let done = self.direct.as_ref().map_or(Ok(0), |direct| direct.write_front(data, offset))?;
        if done < data.len() {
            self.write_at(&data[done..], offset + done as u64)?;
            self.sync()?;
        }
        Ok(())
    }

    fn erase_by_drive(&self) -> io::Result<DriveErase> {
        self.disk
            .as_ref()
            .map_or(Ok(DriveErase::Unavailable), |disk| drive::erase(&self.file, self.size, disk.is_partition))
    }

    fn next_data(&self, offset: u64) -> Option<u64> {
        match rustix::fs::seek(&*self.file, rustix::fs::SeekFrom::Data(offset)) {
            Ok(found) => Some(found),
            Err(Errno::NXIO) => None,
            Err(_) => Some(offset),
        }
        .filter(|&found| found < self.size)
    }

    fn pages(&self, range: Range<u64>) -> Option<Pages> {
        Some(Pages { file: self.file.clone(), range, in_memory: self.in_memory, source: None })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn image(size: u64) -> tempfile::NamedTempFile {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(size).unwrap();
        image
    }

    #[test]
    fn a_writer_keeps_out_everyone_but_a_look() {
        let image = image(4096);
        let _writer = Medium::open(image.path(), Access::ReadWrite).unwrap();
        for access in [Access::ReadWrite, Access::ReadOnly] {
            assert!(matches!(Medium::open(image.path(), access), Err(OpenError::InUse(_))));
        }
        assert!(Medium::open(image.path(), Access::Inspect).is_ok());
    }

    #[test]
    fn readers_share_an_image_and_keep_out_a_writer() {
        let image = image(4096);
        let _readers = [(); 2].map(|()| Medium::open(image.path(), Access::ReadOnly).unwrap());
        assert!(matches!(Medium::open(image.path(), Access::ReadWrite), Err(OpenError::InUse(_))));
    }

    #[test]
    fn a_write_past_the_end_does_not_grow_the_image() {
        let image = image(4096);
        let medium = Medium::open(image.path(), Access::ReadWrite).unwrap();
        assert!(medium.write_at(&[1; 2], 4095).is_err());
        assert_eq!(fs::read(image.path()).unwrap(), [0; 4096]);
    }

    #[test]
    fn pages_of_an_image_that_shrank_fail_to_load() {
        let image = image(8192);
        let medium = Medium::open(image.path(), Access::ReadOnly).unwrap();
        medium.pages(0..8192).unwrap().load().unwrap();
        image.as_file().set_len(4096).unwrap();
        assert!(medium.pages(0..8192).unwrap().load().is_err());
    }

    #[test]
    fn direct_io_reaches_an_odd_last_byte_and_leaves_the_cache_empty() {
        let image = image(8193);
        let medium = Medium::open(image.path(), Access::ReadWrite).unwrap();
        medium.write_direct(&crate::AlignedBuffer::filled(7, 8193), 0).unwrap();
        let mut tail = [0; 4100];
        medium.read_direct(&mut tail, 4093).unwrap();
        assert_eq!(tail, [7; 4100]);
        assert_eq!(medium.read_cached(&mut [0], 0), medium.in_memory || medium.direct.is_none());
    }

    #[test]
    fn a_folder_is_no_medium() {
        let result = Medium::open(Path::new("/"), Access::Inspect);
        assert!(matches!(result, Err(OpenError::NotAMedium(_))));
    }
}
