//! A volume inside a partition, as a recorder built on a general-purpose system may keep it.

use std::ops::Range;
use std::sync::Arc;

use rmm_media::{BlockSize, Mapped, Storage, partitions};

use crate::chain::read_sector;
use crate::find_block_size;
use crate::layout::MAGIC;

/// Returns a warning for the user if `disk` has more than one volume.
pub fn other_volumes(disk: &Arc<dyn Storage>) -> Option<String> {
    let second = volume_partitions(disk).into_iter().nth(1)?.start;
    Some(format!(
        "the partition at byte {second} has another volume; name that partition, or use `rmm image recover` on the disk"
    ))
}

/// The partitions that hold a volume. None counts if the disk has a directory in its own second sector.
fn volume_partitions(disk: &Arc<dyn Storage>) -> Vec<Range<u64>> {
    let has_volume =
        |bytes: &Range<u64>| find_block_size(&*Mapped::part(disk.clone(), bytes.clone()), BlockSize::MIN).is_some();
    let is_whole = || read_sector(&**disk, BlockSize::MIN.bytes()).is_ok_and(|sector| sector.starts_with(MAGIC));
    partitions(&**disk).into_iter().filter(|bytes| has_volume(bytes) && !is_whole()).collect()
}

/// Returns the byte offset and the storage of the first partition that holds a volume, or else of the whole `disk`.
pub fn locate_volume(disk: Arc<dyn Storage>) -> (u64, Arc<dyn Storage>) {
    match volume_partitions(&disk).into_iter().next() {
        Some(bytes) => (bytes.start, Mapped::part(disk, bytes)),
        None => (0, disk),
    }
}

/// Like [`locate_volume`], but does not say where the volume begins.
pub fn in_partition(disk: Arc<dyn Storage>) -> Arc<dyn Storage> {
    locate_volume(disk).1
}
