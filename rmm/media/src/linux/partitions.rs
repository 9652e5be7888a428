//! Drops the page caches of a disk's partitions. The kernel keeps a cache for the disk, and another for each partition.
//! A write through one device leaves the other caches with old data, which they give to readers or even write back.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rmm_os::block::DeviceNumber;

use crate::disk::{device_file, read_attribute};

/// Writes back and drops the cached pages of the devices that share sectors with the block device at `node`: its
/// partitions, or its disk.
pub(crate) fn drop_caches(node: &Path) -> io::Result<()> {
    let Ok(node) = node.canonicalize() else { return Ok(()) };
    let is_partition = |folder: &PathBuf| folder.join("partition").exists();
    let mut others: Vec<_> = fs::read_dir(&node)?.flatten().map(|entry| entry.path()).filter(is_partition).collect();
    if is_partition(&node)
        && let Some(disk) = node.parent()
    {
        others.push(disk.to_owned());
    }
    // All devices are tried, even after one has failed.
    let mut result = Ok(());
    for other in others {
        let dropped = drop_cache(&other);
        if result.is_ok() {
            result = dropped;
        }
    }
    result
}

fn drop_cache(node: &Path) -> io::Result<()> {
    let path = device_file(node);
    let with_path = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
    let file = File::open(&path).map_err(with_path)?;
    let device = DeviceNumber::of(&file.metadata()?);
    if read_attribute(node, "dev") != Some(device.to_string()) {
        return Err(with_path(io::Error::other("it is another device")));
    }
    file.sync_data().map_err(with_path)?;
    rmm_os::direct::drop_cached(&file).map_err(with_path)
}
