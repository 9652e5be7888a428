//! Files and their file systems: positioned reads and writes, holes, identity, free space and access.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io::{self, Seek};
use std::ops::Range;
use std::os::windows::ffi::OsStringExt;
use std::os::windows::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::os::windows::io::AsRawHandle;
use std::path::{Path, PathBuf};
use std::ptr;

use windows_sys::Win32::Foundation::{GENERIC_READ, GENERIC_WRITE};
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_ATTRIBUTE_HIDDEN, FILE_ATTRIBUTE_SPARSE_FILE, FILE_BASIC_INFO,
    FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT, FILE_READ_ATTRIBUTES, FILE_READ_DATA, FILE_SHARE_DELETE,
    FILE_SHARE_READ, FILE_WRITE_DATA, FileBasicInfo, GetDiskFreeSpaceExW, GetFileInformationByHandle,
    GetFileInformationByHandleEx, GetFinalPathNameByHandleW, GetVolumeInformationByHandleW,
};
use windows_sys::Win32::System::Ioctl::{FSCTL_SET_SPARSE, FSCTL_SET_ZERO_DATA};

use super::errors::{is_held_by_another, is_not_supported};
use super::win32::{self, check, control, wide_path};
pub use crate::common::{ChangeStamp, FileAt, FileId, FileStatus, FileTime};

// The flags of `GetVolumeInformation`.
const FILE_READ_ONLY_VOLUME: u32 = 0x0008_0000;
const FILE_SUPPORTS_OPEN_BY_FILE_ID: u32 = 0x0100_0000;

impl FileAt for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.seek_read(buf, offset)
    }

    fn read_exact_at(&self, mut buf: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buf.is_empty() {
            let count = self.seek_read(buf, checked(offset)?)?;
            if count == 0 {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "failed to fill whole buffer"));
            }
            buf = &mut buf[count..];
            offset += count as u64;
        }
        Ok(())
    }

    fn write_all_at(&self, mut data: &[u8], mut offset: u64) -> io::Result<()> {
        while !data.is_empty() {
            let count = self.seek_write(data, checked(offset)?)?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            data = &data[count..];
            offset += count as u64;
        }
        Ok(())
    }
}

/// Windows takes the two highest offsets for the file's end and its position.
fn checked(offset: u64) -> io::Result<u64> {
    if i64::try_from(offset).is_ok() { Ok(offset) } else { Err(io::ErrorKind::InvalidInput.into()) }
}

pub fn reopen(file: &File) -> io::Result<File> {
    win32::reopen(file, GENERIC_READ, 0)
}

/// This is the name that the file has now, or an empty path if Windows does not tell.
pub fn path_of(file: &File) -> PathBuf {
    const LONGEST_PATH: usize = 32_768;
    let mut path = vec![0; LONGEST_PATH];
    // SAFETY: the buffer has the stated length.
    let length = unsafe { GetFinalPathNameByHandleW(file.as_raw_handle(), path.as_mut_ptr(), path.len() as u32, 0) };
    OsString::from_wide(path.get(..length as usize).unwrap_or_default()).into()
}

pub fn open_without_waiting(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// A file's times may hide a write until the writer has closed it. So no program may have the file open for writing,
/// now or while the result is open.
pub fn open_to_watch(path: &Path) -> io::Result<File> {
    match File::options().read(true).share_mode(FILE_SHARE_READ | FILE_SHARE_DELETE).open(path) {
        Err(error) if is_held_by_another(&error) => {
            Err(io::Error::new(io::ErrorKind::ResourceBusy, "another program has it open for writing"))
        }
        opened => opened,
    }
}

pub fn has_unseen_writer(path: &Path) -> bool {
    open_to_watch(path).is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
}

/// A duplicate would take turns with the first handle, and keep the file open for writing.
pub fn share_for_reading(file: &File) -> io::Result<File> {
    reopen(file)
}

pub fn is_marked_hidden(metadata: &Metadata) -> bool {
    metadata.file_attributes() & FILE_ATTRIBUTE_HIDDEN != 0
}

/// Only a writer may sync. A file that we may not write to, or whose reader keeps writers out, is left as it is.
pub fn sync_read_only(file: &File) -> io::Result<()> {
    match win32::reopen(file, GENERIC_WRITE, 0) {
        Ok(writer) => writer.sync_data(),
        Err(error) if is_held_by_another(&error) => Ok(()),
        Err(error) if matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem) => {
            Ok(())
        }
        Err(error) => Err(error),
    }
}

pub fn grow_sparsely(file: &File, size: u64) -> io::Result<()> {
    match control(file, FSCTL_SET_SPARSE, &[], &mut []) {
        Err(error) if !is_not_supported(&error) => Err(error),
        _ => file.set_len(size),
    }
}

pub fn open_for_writing_unless_link(path: &Path) -> io::Result<File> {
    let file = File::options().write(true).custom_flags(FILE_FLAG_OPEN_REPARSE_POINT).open(path)?;
    if file.metadata()?.is_symlink() { Err(io::Error::other("it is a link")) } else { Ok(file) }
}

pub fn punch_hole(file: &File, range: Range<u64>) -> io::Result<()> {
    // In any other file, the request would write the zeros.
    if file.metadata()?.file_attributes() & FILE_ATTRIBUTE_SPARSE_FILE == 0 {
        return Ok(());
    }
    let request = [range.start.to_le_bytes(), range.end.to_le_bytes()].concat();
    match control(file, FSCTL_SET_ZERO_DATA, &request, &mut []) {
        Err(error) if !is_not_supported(&error) => Err(error),
        _ => Ok(()),
    }
}

/// No offset is known to lie in a hole. Windows does not promise that its list of a file's ranges has the data that are
/// still in the cache, and a search that missed those would miss a flight.
pub fn next_data(_file: &File, offset: u64) -> Option<u64> {
    Some(offset)
}

/// [`open_to_watch`] has kept writers out.
pub fn wait_for_running_write(mut file: &File) -> io::Result<()> {
    file.rewind()
}

impl FileTime {
    /// Converts a count of 100 ns since 1601.
    fn from_ticks(ticks: i64) -> Self {
        const TICKS_PER_SECOND: i64 = 10_000_000;
        const SECONDS_BEFORE_1970: i64 = 11_644_473_600;
        Self { seconds: ticks / TICKS_PER_SECOND - SECONDS_BEFORE_1970, nanoseconds: ticks % TICKS_PER_SECOND * 100 }
    }
}

impl FileStatus {
    pub fn of(file: &File) -> io::Result<Self> {
        let mut facts = BY_HANDLE_FILE_INFORMATION::default();
        let mut times = FILE_BASIC_INFO::default();
        let size = size_of_val(&times) as u32;
        // SAFETY: each call fills the structure that belongs to it.
        unsafe {
            check(GetFileInformationByHandle(file.as_raw_handle(), &raw mut facts))?;
            check(GetFileInformationByHandleEx(file.as_raw_handle(), FileBasicInfo, (&raw mut times).cast(), size))?;
        }
        let joined = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        Ok(Self {
            id: FileId {
                file_system: facts.dwVolumeSerialNumber.into(),
                inode: joined(facts.nFileIndexHigh, facts.nFileIndexLow),
            },
            stamp: ChangeStamp {
                size: joined(facts.nFileSizeHigh, facts.nFileSizeLow),
                modified: FileTime::from_ticks(times.LastWriteTime),
                // FAT keeps no time of change.
                changed: FileTime::from_ticks(if times.ChangeTime > 0 {
                    times.ChangeTime
                } else {
                    times.LastWriteTime
                }),
            },
            links: facts.nNumberOfLinks.into(),
        })
    }

    pub fn at(path: &Path) -> io::Result<Self> {
        Self::of(&open_with(path, FILE_READ_ATTRIBUTES)?)
    }
}

/// Opens a file or a folder with just the rights of `access`.
pub(super) fn open_with(path: &Path, access: u32) -> io::Result<File> {
    File::options().access_mode(access).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)
}

/// A new file inherits the birth time of one that has just had its name. So on NTFS, which never gives a file's number
/// to another, that number stands alone.
pub fn lasting_identity(file: &Metadata, opened: Option<&File>) -> io::Result<String> {
    if let Some(opened) = opened
        && FileSystem::of(opened)?.has_stable_ids()
    {
        let FileId { file_system, inode } = FileStatus::of(opened)?.id;
        return Ok(format!("file {inode} of volume {file_system:08X}"));
    }
    let FileTime { seconds, nanoseconds } = FileTime::from_ticks(file.creation_time() as i64);
    Ok(format!("born {seconds}.{nanoseconds:09}"))
}

/// Devices have names of their own here, and are not found in folders.
pub fn is_character_device(_metadata: &Metadata) -> bool {
    false
}

pub fn is_socket(_metadata: &Metadata) -> bool {
    false
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileSystem {
    is_ntfs: bool,
    flags: u32,
}

impl FileSystem {
    pub fn of(file: &File) -> io::Result<Self> {
        let mut name = [0; 32];
        let mut flags = 0;
        // SAFETY: the name has the stated length, and what is not wanted is null.
        let result = check(unsafe {
            GetVolumeInformationByHandleW(
                file.as_raw_handle(),
                ptr::null_mut(),
                0,
                ptr::null_mut(),
                ptr::null_mut(),
                &raw mut flags,
                name.as_mut_ptr(),
                name.len() as u32,
            )
        });
        match result {
            // Not every driver tells. Its file system is then trusted with nothing.
            Err(error) if !is_not_supported(&error) => Err(error),
            _ => Ok(Self { is_ntfs: name.starts_with(&win32::wide("NTFS")), flags }),
        }
    }

    /// Windows has no file system in memory, and another maker's looks like a disk.
    pub fn is_in_memory(self) -> bool {
        false
    }

    pub fn has_stable_ids(self) -> bool {
        self.is_ntfs || self.flags & FILE_SUPPORTS_OPEN_BY_FILE_ID != 0
    }

    pub fn outlasts_a_restart(self) -> bool {
        true
    }
}

pub fn free_space(folder: &Path) -> io::Result<u64> {
    // A share's name must end in a backslash.
    let folder = wide_path(&folder.join(""))?;
    let mut free = 0;
    // SAFETY: the path ends in a NUL, and the call writes only the one number that is asked for.
    check(unsafe { GetDiskFreeSpaceExW(folder.as_ptr(), &raw mut free, ptr::null_mut(), ptr::null_mut()) })?;
    Ok(free)
}

pub fn is_mounted_read_only(path: &Path) -> io::Result<bool> {
    Ok(FileSystem::of(&open_with(path, FILE_READ_ATTRIBUTES)?)?.flags & FILE_READ_ONLY_VOLUME != 0)
}

pub fn check_readable(path: &Path) -> io::Result<()> {
    check_access(path, FILE_READ_DATA)
}

/// For a folder, the same right is that of adding a file.
pub fn check_writable(path: &Path) -> io::Result<()> {
    check_access(path, FILE_WRITE_DATA)
}

fn check_access(path: &Path, access: u32) -> io::Result<()> {
    match open_with(path, access) {
        // The rights are checked before the sharing.
        Err(error) if !is_held_by_another(&error) => Err(error),
        _ => Ok(()),
    }
}
