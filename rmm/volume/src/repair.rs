//! Mending a directory. No file's data are ever overwritten: an entry is dropped only when none of
//! its blocks is on the medium.

use std::collections::HashSet;

use rmm_flight::Depth;
use rmm_media::{BlockSize, Lba, Reader, Storage};

use crate::chain::Chain;
use crate::edit::copy_in;
use crate::layout::{Entry, file_blocks};
use crate::space::FreeSpace;
use crate::unlisted::{Scope, UnlistedSearch, add_to_directory};
use crate::volume::any_in_range;
use crate::{Error, Fault, Unlisted, Volume, find_block_size, salvage};

/// One change that [`repair`] made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Repair {
    #[error("rebuilt the first directory block")]
    FirstBlock,
    #[error(
        "searched for lost directory blocks and recordings; a lost file that is no Chapter 10 recording is not found, and its data now count as free space"
    )]
    Searched,
    #[error("found lost directory block {block}, with {files} files")]
    Found { block: Lba, files: usize },
    #[error("rewrote the directory's links and headers")]
    Headers,
    #[error("dropped the entry \"{name}\": it starts at block {start}, outside the volume")]
    Dropped { name: String, start: Lba },
    #[error("cut file \"{name}\" to the {size} bytes that the volume holds of it")]
    Cut { name: String, size: u64 },
    #[error("gave file \"{name}\" {blocks} blocks in place of {was}")]
    Resized { name: String, blocks: u64, was: u64 },
    #[error("copied file \"{name}\" to block {start}, since it shared its blocks; check its contents")]
    Moved { name: String, start: Lba },
    #[error("renamed \"{stored}\" to \"{name}\"")]
    Renamed { stored: String, name: String },
    #[error("set the Shutdown flag")]
    Flag,
}

/// The changes that [`mend`] made.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Mended {
    pub repairs: Vec<Repair>,
    /// The flights that now have their entries.
    pub adopted: Vec<Unlisted>,
}

/// Like [`mend`], with only the repairs of the directory itself in its result.
pub fn repair(storage: &dyn Storage, sector_size: BlockSize) -> Result<Vec<Repair>, Error> {
    mend(storage, sector_size).map(|mended| mended.repairs)
}

/// Repairs the directory as far as possible, and returns the changes made. A sound volume is not written to.
pub fn mend(storage: &dyn Storage, sector_size: BlockSize) -> Result<Mended, Error> {
    let found = match find_block_size(storage, sector_size) {
        Some(size) => Chain::read(storage, size)?,
        None => None,
    };
    let (mut chain, mut repairs) = match found {
        Some(chain) => (chain, Vec::new()),
        None => {
            let chain = salvage::headless_chain(storage, sector_size)?;
            (chain.ok_or(Error::NoDirectory)?, vec![Repair::FirstBlock])
        }
    };
    if chain.faults.contains(&Fault::TooLong) {
        return Err(Error::DirectoryFull);
    }
    let faults = Volume::of(&chain).catalog.faults;
    // An entry with a wrong start has left its flight somewhere in the free space.
    let has_overlap = faults.iter().any(|it| matches!(it, Fault::Overlap { .. } | Fault::OverlapsDirectory { .. }));
    if repairs.is_empty() && faults.is_empty() && Volume::of(&chain).unlisted(storage, Depth::Glance)?.is_empty() {
        return Ok(Mended::default());
    }
    // A writer that was cut off may have written a new block, and not yet the link to it.
    let may_have_unlinked_block = !chain.clean && chain.last_block_is_full();
    let is_broken = !repairs.is_empty() || chain.faults.iter().any(Fault::breaks_chain);
    if is_broken || may_have_unlinked_block {
        if is_broken {
            repairs.push(Repair::Searched);
        }
        for block in salvage::lost_blocks(storage, &chain, is_broken) {
            let files = block.entries.iter().filter(|entry| entry.is_file()).count();
            repairs.push(Repair::Found { block: block.address, files });
            chain.blocks.push(block);
        }
    }
    if !repairs.is_empty() || !chain.faults.is_empty() {
        for block in &mut chain.blocks {
            block.mark_changed();
        }
        repairs.push(Repair::Headers);
    }
    reconcile_entry_sizes(&mut chain, &mut repairs);
    store_safe_names(&mut chain, &mut repairs);
    // Unlisted flights get their entries before anything is allocated, so that nothing is written over them.
    let has_lost_entries =
        is_broken || repairs.iter().any(|it| matches!(it, Repair::Dropped { .. } | Repair::Cut { .. })) || has_overlap;
    let catalog = Volume::of(&chain).catalog;
    let (scope, depth) = if has_lost_entries {
        (Scope::Everywhere, Depth::Everything)
    } else if chain.clean {
        (Scope::Dismounted, Depth::Full)
    } else {
        (Scope::Everywhere, Depth::Thorough)
    };
    let adopted = UnlistedSearch::of(&chain, catalog.files(), scope).run(storage, &catalog, depth)?;
    add_to_directory(&mut chain, &adopted)?;
    reconcile_entry_sizes(&mut chain, &mut repairs);
    separate_overlaps(storage, &mut chain, &mut repairs)?;
    if !chain.clean {
        repairs.push(Repair::Flag);
    }
    chain.store(storage)?;
    Ok(Mended { repairs, adopted })
}

fn escaped_name(entry: &Entry) -> String {
    entry.stored_name().escape_ascii().to_string()
}

/// Makes each entry's size, block count and the medium agree.
fn reconcile_entry_sizes(chain: &mut Chain, repairs: &mut Vec<Repair>) {
    let size = chain.block_size;
    let capacity = chain.capacity;
    let files = chain.entries().filter(|entry| entry.is_file()).map(|entry| entry.start);
    let mut starts: Vec<Lba> = files.chain(chain.blocks.iter().map(|block| block.address)).collect();
    starts.sort_unstable();
    for place in chain.places() {
        let entry = &chain.blocks[place.0].entries[place.1];
        let name = escaped_name(entry);
        let start = entry.start;
        let was = entry.blocks;
        if !entry.is_file() {
            continue;
        }
        if start.0 >= capacity {
            chain.edit_entry(place).blocks = 0;
            repairs.push(Repair::Dropped { name, start });
            continue;
        }
        let next = starts.get(starts.partition_point(|&other| other <= start));
        let blocks_to_next = next.map_or(capacity, |next| next.0.min(capacity)) - start.0;
        let needed = entry.size.map_or(was, |bytes| file_blocks(size, bytes));
        // Either field may be the wrong one. The size is trusted if it ends before the next file or directory
        // block. Spare blocks are released if they would overlap that.
        let is_size_trusted = if needed > was { needed <= blocks_to_next } else { was > blocks_to_next };
        let trusted_blocks = if is_size_trusted { needed } else { was };
        let blocks = trusted_blocks.min(capacity - start.0);
        let room = size.offset(Lba(blocks));
        if entry.size.unwrap_or(entry.room(size)) > room {
            let entry = chain.edit_entry(place);
            entry.blocks = blocks;
            entry.size = Some(room);
            repairs.push(Repair::Cut { name, size: room });
        } else if blocks != was {
            chain.edit_entry(place).blocks = blocks;
            repairs.push(Repair::Resized { name, blocks, was });
        }
    }
}

fn store_safe_names(chain: &mut Chain, repairs: &mut Vec<Repair>) {
    let places = chain.places();
    for file in Volume::of(chain).catalog.files() {
        let place = places[file.slot];
        let entry = &chain.blocks[place.0].entries[place.1];
        if entry.stored_name() != file.name.as_str().as_bytes() {
            repairs.push(Repair::Renamed { stored: escaped_name(entry), name: file.name.to_string() });
            chain.edit_entry(place).name = file.name.field();
        }
    }
}

/// Copies each file that shares its blocks to blocks of its own. Nothing tells which of two files owns shared blocks,
/// so both keep the bytes. Where there is no room for the copy, the fault stays.
fn separate_overlaps(storage: &dyn Storage, chain: &mut Chain, repairs: &mut Vec<Repair>) -> Result<(), Error> {
    let places = chain.places();
    let mut free = FreeSpace::of(chain);
    let mut directory: Vec<_> = chain.blocks.iter().map(|block| block.address).collect();
    directory.push(Lba(0));
    directory.sort_unstable();
    let catalog = Volume::of(chain).catalog;
    let overlapping: HashSet<&str> = (catalog.faults.iter())
        .filter_map(|fault| match fault {
            Fault::Overlap { name, .. } => Some(name.as_str()),
            _ => None,
        })
        .collect();
    for file in catalog.files() {
        let blocks = file.start.0..file.start.0 + file.blocks;
        if (overlapping.contains(file.name.as_str()) || any_in_range(&directory, &blocks))
            && let Ok(start) = free.take(file.blocks)
        {
            let source = Reader::new(storage, chain.block_size.span(file.start, file.blocks));
            copy_in(storage, chain.block_size.span(start, file.blocks), source)?;
            chain.edit_entry(places[file.slot]).start = start;
            repairs.push(Repair::Moved { name: file.name.to_string(), start });
        }
    }
    Ok(())
}
