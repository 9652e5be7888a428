//! Finding directory blocks that the chain no longer reaches, by their magic number (table 10-6).

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::{ControlFlow, Range};

use rmm_media::{BlockSize, Lba, Storage};

use crate::chain::{Block, Chain, SECTOR, header_of, read_sector};
use crate::layout::{Entry, FIRST_BLOCK, Header, MAGIC, NO_BLOCK_SIZE};
use crate::space::FreeSpace;
use crate::{Edition, MAX_ENTRIES};

const SCAN_CHUNK: u64 = 1 << 20;

/// Calls `found` with each sector of `bytes` that begins with the magic number. Holes in an image
/// are skipped, and so are sectors that cannot be read.
fn scan<T>(
    storage: &dyn Storage,
    bytes: Range<u64>,
    mut found: impl FnMut(u64, &[u8; SECTOR]) -> ControlFlow<T>,
) -> ControlFlow<T> {
    let mut buffer = Vec::new();
    let mut offset = bytes.start;
    while let Some(data) = storage.next_data(offset).filter(|&data| data < bytes.end) {
        offset = data - data % SECTOR as u64;
        buffer.resize(SCAN_CHUNK.min(bytes.end - offset) as usize, 0);
        let is_chunk_readable = storage.read_at(&mut buffer, offset).is_ok();
        for (sector, at) in buffer.as_chunks_mut().0.iter_mut().zip((offset..).step_by(SECTOR)) {
            if (is_chunk_readable || storage.read_at(sector, at).is_ok()) && sector.starts_with(MAGIC) {
                found(at, sector)?;
            }
        }
        offset += buffer.len() as u64;
    }
    ControlFlow::Continue(())
}

/// Reads the remains of a directory whose first block has lost its magic number, or `None` if nothing shows that the
/// medium ever held one.
pub(crate) fn headless_chain(storage: &dyn Storage, sector_size: BlockSize) -> io::Result<Option<Chain>> {
    for size in BlockSize::all().filter(|size| size.blocks_in(storage.size()) > FIRST_BLOCK.0) {
        let sector = read_sector(storage, size.offset(FIRST_BLOCK))?;
        let header = Header::parse(header_of(&sector), Edition::of(header_of(&sector)));
        if !sector.starts_with(MAGIC) && header.agrees_with(size) && header.reverse == FIRST_BLOCK {
            return Chain::follow(storage, size, &sector).map(Some);
        }
    }
    // A disk of another format may hold an image as a file. Blocks of that image stand at other
    // addresses than their links say, so only a last block that links to itself is evidence.
    let last_block = scan(storage, 0..storage.size(), |offset, sector| {
        let edition = Edition::of(header_of(sector));
        let header = Header::parse(header_of(sector), edition);
        let stated = if header.block_size == NO_BLOCK_SIZE { sector_size.get() } else { header.block_size };
        match BlockSize::new(stated.into()) {
            Ok(size) if header.forward > FIRST_BLOCK && size.offset(header.forward) == offset => {
                ControlFlow::Break(Chain { edition, ..Chain::new(storage.size(), size, header.name) })
            }
            _ => ControlFlow::Continue(()),
        }
    });
    Ok(last_block.break_value())
}

/// Finds the lost blocks of `chain`, in the order of their links where those survive. In a chain that `is_broken` the
/// volume's name may be damaged too, so blocks with another name count.
pub(crate) fn lost_blocks(storage: &dyn Storage, chain: &Chain, is_broken: bool) -> Vec<Block> {
    let size = chain.block_size;
    let free = FreeSpace::with_extents(chain, |entry| entry.occupied(size));
    let mut lost = BTreeMap::new();
    let mut entries = chain.entries().count();
    for run in free.byte_ranges() {
        let flow = scan(storage, run, |offset, sector| {
            let address = size.block_at(offset);
            if size.offset(address) == offset
                && let Ok((header, mut block)) = Block::read(storage, size, address, sector, chain.edition)
                && header.agrees_with(size)
                && (is_broken || header.name == chain.name)
                // A first block in any other place is the start of a copy.
                && (header.forward, header.reverse) != (FIRST_BLOCK, FIRST_BLOCK)
            {
                // An entry that claims blocks of a listed file is left over from an earlier use.
                block.entries.retain(|entry| !entry.is_file() || free.contains(&entry.occupied(size)));
                entries += block.entries.len().max(1);
                if entries > MAX_ENTRIES {
                    return ControlFlow::Break(());
                }
                lost.insert(address, (header.forward, block));
            }
            ControlFlow::Continue(())
        });
        if flow.is_break() {
            break;
        }
    }
    drop_blocks_inside_files(&mut lost, size);

    let linked: BTreeSet<Lba> =
        lost.iter().filter(|(address, (to, _))| to != *address).map(|(_, (to, _))| *to).collect();
    let (rest, heads): (Vec<Lba>, Vec<Lba>) = lost.keys().partition(|address| linked.contains(address));
    let mut blocks = Vec::new();
    for mut next in heads.into_iter().chain(rest) {
        while let Some((forward, block)) = lost.remove(&next) {
            blocks.push(block);
            next = forward;
        }
    }
    blocks.retain(|block| block.entries.iter().any(Entry::is_file));
    blocks
}

/// Drops the blocks that lie within a lost file. A recording may hold anything, a copy of a directory included.
fn drop_blocks_inside_files(lost: &mut BTreeMap<Lba, (Lba, Block)>, size: BlockSize) {
    let entries = lost.values().flat_map(|(_, block)| &block.entries);
    let files: Vec<_> = entries.filter(|entry| entry.is_file()).map(|entry| entry.occupied(size)).collect();
    for file in files {
        while let Some((&address, _)) = lost.range(Lba(file.start)..Lba(file.end)).next() {
            lost.remove(&address);
        }
    }
}
