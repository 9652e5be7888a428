//! Blocks that we write before the erase, and that the erase must remove.

use rmm_ground::{Error, LogicalDisk};

/// The start of every sector of a marker, of any run.
pub(crate) const MARKER_PREFIX: &[u8] = b"RMM MARKER ";
const MARKER_COUNT: u64 = 64;

/// Writes markers at even distances up to the disk's last block, and returns how many were read back. The start of the
/// disk is left out, since a module may guard its directory.
pub(crate) fn plant(disk: &mut LogicalDisk, run_id: &str) -> Result<u64, Error> {
    let block_size = disk.facts.block_size.bytes();
    let last_block = (disk.facts.size / block_size).saturating_sub(1);
    let mut blocks: Vec<_> =
        (1..=MARKER_COUNT).map(|n| last_block - last_block / MARKER_COUNT * (MARKER_COUNT - n)).collect();
    blocks.dedup();
    let marker = |block: u64| {
        let mut sector = [MARKER_PREFIX, format!("{run_id} {block}").as_bytes()].concat();
        sector.resize(512, b'.');
        sector.repeat(block_size as usize / 512)
    };
    let mut written = Vec::new();
    for block in blocks {
        if disk.write_block(&marker(block), block * block_size)? {
            written.push(block);
        }
    }
    disk.flush()?;
    let mut planted = 0;
    for block in written {
        let found = disk.read(block * block_size..(block + 1) * block_size)?;
        planted += u64::from(found == Some(marker(block)));
    }
    Ok(planted)
}
