//! Opening an image file or a block device, and keeping other processes off it.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use rmm_os::block::{RawDisk, is_block_device, open_raw_disk};
use rmm_os::direct::{drop_cached_range, read_without_waiting};
use rmm_os::errors::is_held_by_another;
use rmm_os::file::{FileAt, FileStatus, FileSystem, has_unseen_writer, lasting_identity, path_of};

use crate::direct::DirectFile;
use crate::disk::{read_attribute, sectors_written};
use crate::drive::{CommandPort, QUERY_TIMEOUT};
use crate::storage::{NO_DRIVE, checked_range};
use crate::tail::Tail;
use crate::{
    BlockSize, Condition, Description, DiskIdentity, Drive, DriveHealth, EraseProgress, MediumKind, Pages, Purge,
    Storage, drive_helper, system,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// No other `rmm` may serve or change the medium.
    ReadWrite,
    /// No other `rmm` may change the medium.
    ReadOnly,
    /// Read-only access without a lock, which works beside a running server.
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
    /// The handle for direct I/O, or `None` where the file system does not support it.
    direct: Option<DirectFile>,
    size: u64,
    sector_size: BlockSize,
    disk: Option<DiskIdentity>,
    /// Whether the medium is a [`RawDisk`], which takes only direct reads, and tells nothing more once it is open.
    is_raw: bool,
    is_writable: bool,
    in_memory: bool,
    /// The image behind a loop device. It is the same medium by another name, so it is locked too.
    backing_file: Option<File>,
    tail: Option<Tail>,
    /// What is known of a drive that has let a query time out, and has given no serial number. It is not asked again,
    /// since some USB bridges hang at every such command, for long enough that systemd would restart the service.
    silent_drive: OnceLock<Drive>,
}

impl Medium {
    pub fn open(path: &Path, access: Access) -> Result<Self, OpenError> {
        let to_open_error = |cause: io::Error| {
            let path = path.to_owned();
            match cause.kind() {
                io::ErrorKind::NotFound => OpenError::Missing(path),
                kind if kind == io::ErrorKind::WouldBlock || is_held_by_another(&cause) => OpenError::InUse(path),
                io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem
                    if access == Access::ReadWrite && File::open(&path).is_ok() =>
                {
                    OpenError::NotWritable { path, cause }
                }
                _ => OpenError::Io { path, cause },
            }
        };
        match open_raw_disk(path, access == Access::ReadWrite) {
            Ok(None) => {}
            Ok(Some(disk)) => return Self::of_raw_disk(disk, path).map_err(to_open_error),
            Err(cause) if cause.kind() == io::ErrorKind::Unsupported && access == Access::ReadWrite => {
                return Err(OpenError::NotWritable { path: path.to_owned(), cause });
            }
            Err(cause) => return Err(to_open_error(cause)),
        }
        // Checked before opening, which would wait for ever on a FIFO.
        let metadata = fs::metadata(path).map_err(to_open_error)?;
        if !metadata.is_file() && !is_block_device(&metadata) {
            return Err(OpenError::NotAMedium(path.to_owned()));
        }
        if access == Access::ReadWrite
            && let Some(usage) = system::active_use(&metadata)
        {
            return Err(OpenError::UsedBySystem { path: path.to_owned(), usage });
        }
        let mut options = File::options();
        options.read(true).write(access == Access::ReadWrite);
        if access != Access::Inspect {
            system::claim_on_open(&mut options, &metadata);
        }
        let file = options.open(path).map_err(to_open_error)?;
        let medium = Self::from_file(file, access).map_err(to_open_error)?;
        Ok(Self { path: path.to_owned(), ..medium })
    }

    fn of_raw_disk(disk: RawDisk, path: &Path) -> io::Result<Self> {
        let RawDisk { file, size, sector_size, vendor, model, firmware, serial } = disk;
        Ok(Self {
            direct: Some(DirectFile::new(file.try_clone()?, sector_size as usize)),
            file: Arc::new(file),
            path: path.to_owned(),
            size,
            sector_size: BlockSize::new(sector_size.into()).map_err(io::Error::other)?,
            disk: Some(DiskIdentity { vendor, model, firmware, serial, ..DiskIdentity::default() }),
            is_raw: true,
            is_writable: false,
            in_memory: false,
            backing_file: None,
            tail: None,
            silent_drive: OnceLock::new(),
        })
    }

    /// Takes over a file that is already open with the rights that `access` needs.
    pub fn from_file(mut file: File, access: Access) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let size = file.seek(SeekFrom::End(0))?;
        let path = path_of(&file);
        let Some(node) = system::sysfs_node(&metadata) else {
            lock(&file, access)?;
            return Ok(Self {
                in_memory: FileSystem::of(&file)?.is_in_memory(),
                direct: DirectFile::reopen(&file, access == Access::ReadWrite, None).ok(),
                file: Arc::new(file),
                path,
                size,
                sector_size: BlockSize::MIN,
                disk: None,
                is_raw: false,
                is_writable: access == Access::ReadWrite,
                backing_file: None,
                tail: None,
                silent_drive: OnceLock::new(),
            });
        };
        let sector_size = system::sector_size(&file, access)?;
        let disk = DiskIdentity::from_sysfs(&node);
        let backing_file = disk.backing_file.as_ref().and_then(|path| File::open(path).ok());
        let mut tail = None;
        if let Some(image) = &backing_file {
            lock(image, access)?;
            tail = Tail::of(image, size, sector_size.into(), access == Access::ReadWrite)?;
        }
        Ok(Self {
            direct: Some(DirectFile::reopen(&file, access == Access::ReadWrite, Some(sector_size as usize))?),
            file: Arc::new(file),
            path,
            size: tail.as_ref().map_or(size, |tail| tail.bytes.end),
            sector_size: BlockSize::new(sector_size.into()).map_err(io::Error::other)?,
            disk: Some(disk),
            is_raw: false,
            is_writable: access == Access::ReadWrite,
            in_memory: false,
            backing_file,
            tail,
            silent_drive: OnceLock::new(),
        })
    }

    /// The path by which the medium was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A block device's own logical sector size; 512 bytes for an image.
    pub fn sector_size(&self) -> BlockSize {
        self.sector_size
    }

    /// The disk's identity, or `None` for an image file.
    pub fn disk(&self) -> Option<&DiskIdentity> {
        self.disk.as_ref()
    }

    pub fn is_on_usb(&self) -> bool {
        self.sysfs_node()
            .and_then(|node| node.canonicalize().ok())
            .is_some_and(|node| crate::disk::usb_device(&node).is_some())
    }

    /// Describes how the operating system uses the medium, if it does: as a mount, as swap or as a system disk.
    pub fn system_use(&self) -> io::Result<Option<String>> {
        if self.is_raw {
            return Ok(None);
        }
        let metadata = self.file.metadata()?;
        Ok(system::active_use(&metadata).or_else(|| system::system_use(&metadata)))
    }

    /// Says where `/etc/fstab` mounts the medium, if it does.
    pub(crate) fn fstab_entry(&self) -> io::Result<Option<String>> {
        Ok(if self.is_raw { None } else { system::fstab_entry(&self.file.metadata()?) })
    }

    /// Describes the medium afresh, so that two calls show whether it was swapped between them.
    pub fn describe(&self, path: &Path) -> io::Result<Description> {
        let disk = self.current_identity();
        let file = if self.disk.is_none() {
            Some(self.file.metadata()?)
        } else {
            disk.backing_file.as_ref().and_then(|file| fs::metadata(file).ok())
        };
        let kind = match (&file, disk.is_partition) {
            (Some(file), _) if self.disk.is_some() && file.len() > self.current_size()? => MediumKind::Partition,
            (Some(_), _) => MediumKind::Image,
            (None, true) => MediumKind::Partition,
            (None, false) => MediumKind::Disk,
        };
        let image = if self.disk.is_none() { Some(&*self.file) } else { self.backing_file.as_ref() };
        let drive = self.drive().unwrap_or_default();
        let size = self.current_size()?;
        // The drive's own model and serial number take precedence over its bridge's.
        let is_bridged = drive.is_behind_usb && drive.model.is_some();
        let serial = if file.is_some() {
            None
        } else if is_bridged {
            drive.serial.clone().or(disk.serial)
        } else {
            disk.serial.or(drive.serial.clone())
        };
        Ok(Description {
            kind,
            path: std::path::absolute(path)?.display().to_string(),
            make: if is_bridged { None } else { disk.vendor },
            model: drive.model.clone().or(disk.model),
            serial,
            firmware: drive.firmware.clone().or(disk.firmware),
            file_id: file.map(|file| lasting_identity(&file, image)).transpose()?,
            size,
            hidden_area: drive.hidden_area(),
            direct_io: self.direct.is_some(),
            simulated_faults: false,
        })
    }

    fn current_identity(&self) -> DiskIdentity {
        match self.sysfs_node() {
            Some(node) => DiskIdentity::from_sysfs(&node),
            None => self.disk.clone().unwrap_or_default(),
        }
    }

    /// A block device's folder in sysfs.
    fn sysfs_node(&self) -> Option<PathBuf> {
        self.disk.as_ref()?;
        system::sysfs_node(&self.file.metadata().ok()?)
    }

    pub(crate) fn command_port(&self) -> Option<CommandPort<'_>> {
        Some(CommandPort::new(&self.file, &self.sysfs_node()?, self.current_size().ok()?))
    }

    /// Queries the drive's identity and capabilities, or returns `None` for an image file.
    pub fn drive(&self) -> Option<Drive> {
        if self.is_raw {
            return Some(Drive { shown_serial: self.current_identity().serial, ..Drive::default() });
        }
        let port = self.command_port()?;
        let shown_serial = DiskIdentity::from_sysfs(&self.sysfs_node()?).serial;
        if let Some(drive) = self.silent_drive.get() {
            return Some(Drive { shown_serial, ..drive.clone() });
        }
        let asked_at = Instant::now();
        let drive = drive_helper::query(&self.file).unwrap_or_else(|| port.query(shown_serial));
        if drive.serial.is_none() && asked_at.elapsed() >= QUERY_TIMEOUT {
            self.silent_drive.get_or_init(|| drive.clone());
        }
        Some(drive)
    }

    pub(crate) fn drive_health(&self) -> Option<DriveHealth> {
        let port = self.command_port()?;
        Some(drive_helper::health(&self.file).unwrap_or_else(|| port.health()))
    }

    /// Removes an ATA drive's hidden areas permanently. The medium has its new size when it is next opened.
    pub fn unhide(&self) -> io::Result<()> {
        self.command_port().ok_or_else(|| io::Error::other(NO_DRIVE))?.unhide()
    }

    /// Checks the range, fills the part of `buf` that lies in the loop device's `Tail`, and returns the rest.
    fn read_tail<'a>(&self, buf: &'a mut [u8], offset: u64) -> io::Result<&'a mut [u8]> {
        checked_range(self, offset, buf.len())?;
        if let Some(tail) = &self.tail { tail.read(buf, offset) } else { Ok(buf) }
    }

    /// Checks the range, writes the part of `data` that lies in the loop device's `Tail`, and returns the rest.
    fn write_tail<'a>(&self, data: &'a [u8], offset: u64) -> io::Result<&'a [u8]> {
        checked_range(self, offset, data.len())?;
        if let Some(tail) = &self.tail { tail.write(data, offset) } else { Ok(data) }
    }
}

fn lock(file: &File, access: Access) -> io::Result<()> {
    match access {
        Access::ReadWrite => rmm_os::lock::exclusive(file),
        Access::ReadOnly => rmm_os::lock::shared(file),
        Access::Inspect => Ok(()),
    }
}

impl Storage for Medium {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if self.is_raw {
            return self.read_direct(buf, offset);
        }
        self.file.read_exact_at(self.read_tail(buf, offset)?, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(self.write_tail(data, offset)?, offset)
    }

    fn sync(&self) -> io::Result<()> {
        if self.is_writable {
            self.file.sync_data()
        } else if self.is_raw {
            Ok(())
        } else {
            rmm_os::file::sync_read_only(&self.file)
        }
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        let sector = self.sector_size.bytes();
        let start = range.start.next_multiple_of(sector);
        let end = range.end / sector * sector;
        if start >= end {
            return Ok(());
        }
        rmm_os::file::punch_hole(&self.file, start..end)
    }

    fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        if self.in_memory {
            return self.read_at(buf, offset).is_ok();
        }
        read_without_waiting(&self.file, buf, offset)
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let buf = self.read_tail(buf, offset)?;
        if let Some(direct) = &self.direct {
            return if buf.is_empty() { Ok(()) } else { direct.read(buf, offset) };
        }
        // Each descriptor reports a lost write only once. A sync on another descriptor leaves that report to the
        // writers.
        match rmm_os::file::reopen(&self.file) {
            Ok(reopened) => rmm_os::file::sync_read_only(&reopened)?,
            Err(_) => self.sync()?,
        }
        drop_cached_range(&self.file, offset..offset + buf.len() as u64)?;
        self.read_at(buf, offset)
    }

    fn write_direct(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let data = self.write_tail(data, offset)?;
        let done = match &self.direct {
            Some(direct) => direct.write_aligned_prefix(data, offset)?,
            None => 0,
        };
        if done < data.len() {
            self.write_at(&data[done..], offset + done as u64)?;
            self.sync()?;
        }
        Ok(())
    }

    fn write_unit(&self) -> u64 {
        self.direct.as_ref().map_or(self.sector_size.bytes(), DirectFile::unit)
    }

    fn current_size(&self) -> io::Result<u64> {
        if self.is_raw {
            // The handle of a disk that has been pulled or swapped fails from then on.
            return self.read_direct(&mut [0], 0).map(|()| self.size);
        }
        let size = (&*self.file).seek(SeekFrom::End(0))?;
        let Some(image) = &self.backing_file else { return Ok(size) };
        let Some(node) = self.sysfs_node() else { return Ok(size) };
        // A loop device keeps its size while the file beneath it changes.
        let covers_whole_image =
            self.tail.is_some() || read_attribute(&node, "loop/sizelimit").is_none_or(|limit| limit == "0");
        Ok(if covers_whole_image { image.metadata()?.len() } else { size })
    }

    fn condition(&self) -> io::Result<Condition> {
        if self.is_raw {
            return Ok(Condition::default());
        }
        let status = FileStatus::of(&self.file)?;
        let image = self.backing_file.as_ref();
        let modified = |file: FileStatus| {
            let time = file.stamp.modified;
            (time.seconds as u128) << 32 | time.nanoseconds as u128
        };
        let is_same_file = |found: FileStatus| found.id == status.id;
        let other_user = if !self.is_writable && has_unseen_writer(&self.path) {
            Some("open for writing in another program".into())
        } else {
            system::other_user(&self.file.metadata()?, image.map(File::metadata).transpose()?.as_ref())
        };
        Ok(Condition {
            other_user,
            write_stamp: match self.sysfs_node() {
                Some(node) => image.map(FileStatus::of).transpose()?.map(modified).or_else(|| sectors_written(&node)),
                None => Some(modified(status)),
            },
            has_lost_its_name: self.disk.is_none() && !FileStatus::at(&self.path).is_ok_and(is_same_file),
        })
    }

    fn drop_kernel_caches(&self) -> io::Result<()> {
        match self.sysfs_node() {
            Some(node) => system::drop_caches(&self.file, &node),
            None => Ok(()),
        }
    }

    fn purge(&self, progress: EraseProgress<'_>) -> io::Result<Purge> {
        match self.command_port() {
            Some(port) => drive_helper::purge(&self.file, progress).unwrap_or_else(|| port.purge(progress)),
            None => Ok(Purge::Unavailable(NO_DRIVE.into())),
        }
    }

    #[allow(deprecated)]
    fn erase_by_drive(&self) -> io::Result<crate::DriveErase> {
        crate::compat::erase_by_drive(self)
    }

    fn next_data(&self, offset: u64) -> Option<u64> {
        rmm_os::file::next_data(&self.file, offset).filter(|&found| found < self.size)
    }

    fn pages(&self, range: Range<u64>) -> Option<Pages> {
        (!self.is_raw).then(|| Pages { file: self.file.clone(), range, in_memory: self.in_memory, source: None })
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
        let _first = Medium::open(image.path(), Access::ReadOnly).unwrap();
        let _second = Medium::open(image.path(), Access::ReadOnly).unwrap();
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
