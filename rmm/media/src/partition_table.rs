//! Finds a disk's partitions in its MBR or GPT.
//!
//! Only the bounds are verified, since a caller trusts only the contents that it then finds in a partition. So a
//! half-destroyed table, which the crates for these formats refuse, can still be read.

use std::ops::Range;

use crate::Storage;

const MAX_PARTITIONS: u64 = 128;
const EXTENDED_TYPES: [u8; 3] = [0x05, 0x0F, 0x85];

fn le_number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn read<const N: usize>(disk: &dyn Storage, offset: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    if offset.checked_add(N as u64)? > disk.size() {
        return None;
    }
    disk.read_at(&mut bytes, offset).ok()?;
    Some(bytes)
}

/// The bytes of each partition, in the table's order. An image of a disk does not tell its sector size, so the table is
/// read for sectors of both 512 and 4,096 bytes.
pub fn partitions(disk: &dyn Storage) -> Vec<Range<u64>> {
    let Some(first) = read::<512>(disk, 0).filter(|sector| sector.ends_with(&[0x55, 0xAA])) else { return Vec::new() };
    let byte_ranges = |sector_size: u64| {
        let found = read_gpt(disk, sector_size).unwrap_or_else(|| read_mbr(disk, sector_size, &first));
        found
            .into_iter()
            .map(move |it| it.start.saturating_mul(sector_size)..it.end.saturating_mul(sector_size).min(disk.size()))
    };
    byte_ranges(512).chain(byte_ranges(4096)).filter(|bytes| bytes.start > 0 && !bytes.is_empty()).collect()
}

fn read_gpt(disk: &dyn Storage, sector_size: u64) -> Option<Vec<Range<u64>>> {
    let header = read::<92>(disk, sector_size).filter(|header| header.starts_with(b"EFI PART"))?;
    let table = le_number(&header[72..80]).checked_mul(sector_size)?;
    let size = le_number(&header[84..88]);
    let entries = (0..le_number(&header[80..84]).min(MAX_PARTITIONS))
        .map_while(|n| read::<48>(disk, table.checked_add(n * size)?));
    Some(entries.map(|entry| le_number(&entry[32..40])..le_number(&entry[40..48]).saturating_add(1)).collect())
}

fn read_mbr(disk: &dyn Storage, sector_size: u64, first: &[u8; 512]) -> Vec<Range<u64>> {
    let entry = |record: &[u8; 512], n: usize, base: u64| {
        let entry = &record[446 + 16 * n..][..16];
        let start = base + le_number(&entry[8..12]);
        (entry[4], start..start + le_number(&entry[12..16]))
    };
    let (extended, primary): (Vec<_>, Vec<_>) =
        (0..4).map(|n| entry(first, n, 0)).partition(|(kind, _)| EXTENDED_TYPES.contains(kind));
    let mut found: Vec<_> = primary.into_iter().map(|(_, sectors)| sectors).collect();
    let base = extended.first().map(|(_, sectors)| sectors.start);
    let mut next = base;
    while found.len() < MAX_PARTITIONS as usize
        && let Some(at) = next
        && let Some(record) = read(disk, at * sector_size)
    {
        found.push(entry(&record, 0, at).1);
        let (kind, sectors) = entry(&record, 1, base.unwrap_or(0));
        next = EXTENDED_TYPES.contains(&kind).then_some(sectors.start);
    }
    found
}
