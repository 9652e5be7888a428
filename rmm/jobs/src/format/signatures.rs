//! The locations of the signatures by which other systems recognize a disk as theirs.

use std::ops::Range;

use rmm_media::{Storage, partitions};
use rmm_volume::MARGIN;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const SECTOR: u64 = 512;

/// The signatures that lie past the first [`MARGIN`], each with its offset. These places may hold a recording that
/// somebody will want to recover, so they are cleared only if the signature is there.
const DEEP_SIGNATURES: &[(u64, &[u8])] = &[
    // A STANAG 4575 directory with the largest block size.
    (MIB, b"FORTYtwo"),
    // The second header of LUKS2.
    (MIB, b"SKUL\xBA\xBE"),
    (2 * MIB, b"SKUL\xBA\xBE"),
    (4 * MIB, b"SKUL\xBA\xBE"),
    // VMFS: a member of a volume, and the file system.
    (MIB, b"\x0D\xD0\x01\xC0"),
    (2 * MIB, b"\x5E\xF1\xAB\x2F"),
    // The second superblock of bcachefs.
    (2 * MIB + 24, b"\xC6\x85\x73\xF6"),
    // The mirrors of Btrfs's superblock.
    (64 * MIB + 64, b"_BHRfS_M"),
    (256 * GIB + 64, b"_BHRfS_M"),
];

/// How many bytes are cleared at the end of a disk. RAID controllers keep their records up to 1.5 MiB before the end.
const TAIL_LEN: u64 = 1600 * KIB;

/// The byte ranges to clear: the signature areas of the whole medium, and of each partition, since a system that still
/// knows the old table would mount the partition.
pub(super) fn ranges_to_clear(storage: &dyn Storage) -> Vec<Range<u64>> {
    let mut ranges = ranges_in(storage, 0..storage.size());
    for partition in partitions(storage) {
        ranges.extend(ranges_in(storage, partition));
    }
    ranges
}

fn ranges_in(storage: &dyn Storage, disk: Range<u64>) -> Vec<Range<u64>> {
    let size = disk.end - disk.start;
    let mut ranges = vec![disk.start..disk.start + MARGIN.min(size), disk.end - TAIL_LEN.min(size)..disk.end];
    for &(offset, signature) in DEEP_SIGNATURES {
        let sector = offset / SECTOR * SECTOR;
        if sector + SECTOR > size {
            continue;
        }
        let mut found = vec![0; signature.len()];
        if storage.read_direct(&mut found, disk.start + offset).is_ok() && found == signature {
            ranges.push(disk.start + sector..disk.start + sector + SECTOR);
        }
    }
    ranges
}
