//! Detects that the service holds a disk or a state folder that a command needs.

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};

use rmm_device::StateError;
use rmm_media::OpenError;
use rmm_os::block::{DeviceNumber, is_block_device};
use rmm_os::file::FileId;

use crate::SERVICE;

/// Returns advice for the user, if `error` is about a disk or a state folder that the service has open.
pub fn explain(error: &anyhow::Error) -> Option<String> {
    let path = error.chain().find_map(path_in_use)?;
    let held_file = fs::metadata(path).ok()?;
    let has_it_open = |process: PathBuf| {
        entries(&process.join("fd")).any(|fd| fs::metadata(fd).is_ok_and(|open| is_same_file(&open, &held_file)))
    };
    if !entries(Path::new("/proc")).filter(|process| is_the_service(process)).any(has_it_open) {
        return None;
    }
    Some(format!(
        "The rmm service has {}. `sudo systemctl stop rmm` frees it, and `sudo systemctl start rmm` serves it again. \
         A USB disk can also be ejected on the front panel.",
        path.display()
    ))
}

fn path_in_use<'a>(cause: &'a (dyn std::error::Error + 'static)) -> Option<&'a PathBuf> {
    if let Some(OpenError::InUse(path)) = cause.downcast_ref() {
        return Some(path);
    }
    if let Some(StateError::InUse(path)) = cause.downcast_ref() {
        return Some(path);
    }
    None
}

/// Whether `one` and `other` describe the same file or the same block device.
fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    if is_block_device(one) && is_block_device(other) {
        DeviceNumber::of(one) == DeviceNumber::of(other)
    } else {
        FileId::of(one) == FileId::of(other)
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn is_the_service(process: &Path) -> bool {
    let groups = fs::read_to_string(process.join("cgroup")).unwrap_or_default();
    groups.lines().any(|line| line.rsplit('/').next() == Some(SERVICE))
}
