//! The names of `linux/` on Windows. A medium is an image here, or a raw disk that is only read. Neither has a folder in
//! sysfs, so no command ever goes to a drive.

use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};

use rmm_os::needs_linux;

use crate::{Access, UsbName};

const COMMANDS: &str = "a command to a drive";

pub(crate) fn sysfs_node(_file: &Metadata) -> Option<PathBuf> {
    None
}

pub(crate) fn claim_on_open(_options: &mut OpenOptions, _medium: &Metadata) {}

pub(crate) fn sector_size(_disk: &File, _access: Access) -> io::Result<u32> {
    Err(needs_linux(COMMANDS))
}

pub(crate) fn drop_caches(_disk: &File, _node: &Path) -> io::Result<()> {
    Err(needs_linux(COMMANDS))
}

pub(crate) fn usb_names() -> io::Result<fn(&Path) -> Option<UsbName>> {
    Err(needs_linux("finding the machine's disks"))
}

// Windows itself keeps us from opening an image that it has mounted, or its page file.

pub(crate) fn active_use(_medium: &Metadata) -> Option<String> {
    None
}

pub(crate) fn other_user(_medium: &Metadata, _image: Option<&Metadata>) -> Option<String> {
    None
}

pub(crate) fn system_use(_medium: &Metadata) -> Option<String> {
    None
}

pub(crate) fn fstab_entry(_medium: &Metadata) -> Option<String> {
    None
}

pub(crate) mod ioctl {
    use std::time::Duration;

    use super::*;
    use crate::drive::{Data, NvmeCommand};

    pub(crate) fn send_scsi(_: &File, _cdb: &[u8], _: Data<'_>, _timeout: Duration) -> io::Result<Option<Vec<u8>>> {
        Err(needs_linux(COMMANDS))
    }

    pub(crate) fn nvme_namespace(_disk: &File) -> io::Result<u32> {
        Err(needs_linux(COMMANDS))
    }

    pub(crate) fn send_nvme(_disk: &File, _command: &NvmeCommand, _data: &mut [u8]) -> io::Result<u32> {
        Err(needs_linux(COMMANDS))
    }

    pub(crate) fn secure_discard(_disk: &File, _size: u64) -> io::Result<()> {
        Err(needs_linux(COMMANDS))
    }

    pub(crate) fn is_unsupported(error: &io::Error) -> bool {
        error.kind() == io::ErrorKind::Unsupported
    }
}

/// There is no helper.
pub mod drive_helper {
    use super::*;
    use crate::{Drive, DriveHealth, EraseProgress, Purge};

    pub fn use_helper_at(_socket: PathBuf) {}

    pub(crate) fn query(_disk: &File) -> Option<Drive> {
        None
    }

    pub(crate) fn health(_disk: &File) -> Option<DriveHealth> {
        None
    }

    pub(crate) fn purge(_disk: &File, _progress: EraseProgress<'_>) -> Option<io::Result<Purge>> {
        None
    }
}
