//! A volume inside a partition, as a recorder built on a general-purpose system may keep it.

use std::ops::Range;
use std::sync::Arc;

use rmm_media::{BlockSize, Mapped, Storage, partitions};

use crate::chain::read_sector;
use crate::find_block_size;
use crate::layout::MAGIC;

/// The bytes of the first partition that holds a volume. A directory in the disk's own second sector comes first.
pub fn find_partition(disk: &Arc<dyn Storage>) -> Option<Range<u64>> {
    let has_volume =
        |bytes: &Range<u64>| find_block_size(&*Mapped::part(disk.clone(), bytes.clone()), BlockSize::MIN).is_some();
    let is_whole = || read_sector(&**disk, BlockSize::MIN.bytes()).is_ok_and(|sector| sector.starts_with(MAGIC));
    partitions(&**disk).into_iter().find(has_volume).filter(|_| !is_whole())
}

/// That partition, or else all of `disk`.
pub fn in_partition(disk: Arc<dyn Storage>) -> Arc<dyn Storage> {
    match find_partition(&disk) {
        Some(bytes) => Mapped::part(disk, bytes),
        None => disk,
    }
}
