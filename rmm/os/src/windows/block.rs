//! Raw disks, such as `\\.\PhysicalDrive2`. They are only ever read.

use std::fs::{File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;

use windows_sys::Win32::Storage::FileSystem::{FILE_FLAG_NO_BUFFERING, FILE_SHARE_READ, FILE_SHARE_WRITE};
use windows_sys::Win32::System::Ioctl::{
    IOCTL_DISK_GET_DRIVE_GEOMETRY_EX, IOCTL_DISK_GET_LENGTH_INFO, IOCTL_STORAGE_QUERY_PROPERTY,
};

use super::errors::is_not_supported;
use super::win32::control;
pub use crate::common::RawDisk;

/// Reads that are aligned to this suit disks with smaller sectors too.
const LARGEST_SECTOR: u32 = 4096;

/// No file of a folder is a device.
pub fn is_block_device(_metadata: &Metadata) -> bool {
    false
}

/// Any name of a device counts, so that none is ever opened as an image is.
pub fn is_disk_at(path: &Path) -> bool {
    let name = path.to_string_lossy().replace('/', r"\");
    let device = name.strip_prefix(r"\\.\").or(name.strip_prefix(r"\\?\"));
    device.is_some_and(|device| !device.contains('\\') || device.to_ascii_uppercase().starts_with("GLOBALROOT"))
}

pub fn open_raw_disk(path: &Path, writable: bool) -> io::Result<Option<RawDisk>> {
    if !is_disk_at(path) {
        return Ok(None);
    }
    if writable {
        return Err(crate::needs_linux("writing to a raw disk"));
    }
    let mut options = File::options();
    options.read(true).share_mode(FILE_SHARE_READ | FILE_SHARE_WRITE).custom_flags(FILE_FLAG_NO_BUFFERING);
    let file = options.open(path).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            io::Error::other("only a console that is run as administrator may read a disk")
        }
        io::ErrorKind::NotFound => {
            io::Error::other("there is no such disk; `Get-Disk` in PowerShell gives the numbers")
        }
        _ => error,
    })?;
    let (size, sector_size) = geometry(&file)?;
    // For a volume such as `\\.\E:`, the geometry is that of its whole disk.
    let length =
        control(&file, IOCTL_DISK_GET_LENGTH_INFO, &[], &mut [0; 8]).ok().and_then(|it| it.first_chunk().copied());
    let size = length.map_or(size, u64::from_le_bytes);
    // A query of zeros asks for the device's standard descriptor. A disk that has none stays nameless.
    let mut reply = [0; 1024];
    let descriptor = control(&file, IOCTL_STORAGE_QUERY_PROPERTY, &[0; 12], &mut reply).unwrap_or_default();
    let [vendor, model, firmware, serial] = texts_of_descriptor(descriptor);
    Ok(Some(RawDisk { file, size, sector_size, vendor, model, firmware, serial }))
}

/// The disk's size and its sectors' size, in bytes.
fn geometry(mut disk: &File) -> io::Result<(u64, u32)> {
    match control(disk, IOCTL_DISK_GET_DRIVE_GEOMETRY_EX, &[], &mut [0; 256]) {
        Ok(reply) => parse_geometry(reply).ok_or_else(|| io::Error::other("the disk does not tell its size")),
        Err(error) if is_not_supported(&error) => Ok((disk.seek(SeekFrom::End(0))?, LARGEST_SECTOR)),
        Err(error) => Err(error),
    }
}

/// Reads `DiskSize` and `Geometry.BytesPerSector` of a `DISK_GEOMETRY_EX`.
fn parse_geometry(reply: &[u8]) -> Option<(u64, u32)> {
    Some((u64::from_le_bytes(*reply.get(24..)?.first_chunk()?), u32::from_le_bytes(*reply.get(20..)?.first_chunk()?)))
}

/// Reads the vendor, the product, its revision and the serial number of a `STORAGE_DEVICE_DESCRIPTOR`.
fn texts_of_descriptor(descriptor: &[u8]) -> [Option<String>; 4] {
    [12, 16, 20, 24].map(|field| {
        let offset = u32::from_le_bytes(*descriptor.get(field..)?.first_chunk()?) as usize;
        let bytes = descriptor.get(offset..)?.split(|&byte| byte == 0).next()?;
        let text = String::from_utf8_lossy(bytes).replace(char::is_control, "").trim().to_owned();
        (offset > 0 && !text.is_empty()).then_some(text)
    })
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use windows_sys::Win32::System::Ioctl::{DISK_GEOMETRY_EX, STORAGE_DEVICE_DESCRIPTOR};

    use super::*;

    #[test]
    fn devices_are_told_from_files() {
        for name in [r"\\.\PhysicalDrive2", r"\\?\physicaldrive10", "//./E:", r"\\?\GLOBALROOT\Device\Harddisk1\DR1"] {
            assert!(is_disk_at(Path::new(name)), "{name}");
            assert!(open_raw_disk(Path::new(name), true).is_err_and(|error| error.to_string().contains("needs Linux")));
        }
        for name in [r"\\?\C:\flight.img", r"\\server\share", "PhysicalDrive2", r"E:\"] {
            assert!(!is_disk_at(Path::new(name)), "{name}");
        }
    }

    #[test]
    fn replies_are_read_where_the_systems_headers_have_their_fields() {
        let mut geometry = [0; 40];
        geometry[offset_of!(DISK_GEOMETRY_EX, Geometry.BytesPerSector) + 1] = 0x10;
        geometry[offset_of!(DISK_GEOMETRY_EX, DiskSize) + 5] = 1;
        assert_eq!(parse_geometry(&geometry), Some((1 << 40, 4096)));
        assert_eq!(parse_geometry(&geometry[..31]), None);

        let mut descriptor = [&[1, 0, 0, 0][..], &[0; 36], b"RMM:CH10  \0  4C53\r\0"].concat();
        descriptor[offset_of!(STORAGE_DEVICE_DESCRIPTOR, ProductIdOffset)] = 40;
        descriptor[offset_of!(STORAGE_DEVICE_DESCRIPTOR, ProductRevisionOffset)] = 200;
        descriptor[offset_of!(STORAGE_DEVICE_DESCRIPTOR, SerialNumberOffset)] = 51;
        assert_eq!(texts_of_descriptor(&descriptor), [None, Some("RMM:CH10".into()), None, Some("4C53".into())]);
    }
}
