//! Saying who has a disk or a state folder that a command cannot get.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rmm_device::StateError;
use rmm_media::OpenError;

use super::SERVICE;

/// How to go on, if the cause of `error` is that the service has what was needed.
pub fn explain(error: &anyhow::Error) -> Option<String> {
    let path = error.chain().find_map(|cause| match (cause.downcast_ref(), cause.downcast_ref()) {
        (Some(OpenError::InUse(path)), _) | (_, Some(StateError::InUse(path))) => Some(path),
        _ => None,
    })?;
    let wanted = identity(&fs::metadata(path).ok()?);
    let has_it = |process: PathBuf| {
        entries(&process.join("fd")).any(|fd| fs::metadata(fd).is_ok_and(|it| identity(&it) == wanted))
    };
    entries(Path::new("/proc")).filter(|process| is_the_service(process)).any(has_it).then(|| {
        format!(
            "The rmm service has {}. `sudo systemctl stop rmm` frees it, and `sudo systemctl start rmm` serves it again. \
             A USB disk can also be ejected on the front panel.",
            path.display()
        )
    })
}

fn identity(file: &Metadata) -> (u64, Option<u64>) {
    if file.file_type().is_block_device() { (file.rdev(), None) } else { (file.dev(), Some(file.ino())) }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn is_the_service(process: &Path) -> bool {
    let groups = fs::read_to_string(process.join("cgroup")).unwrap_or_default();
    groups.lines().any(|line| line.rsplit('/').next() == Some(SERVICE))
}
