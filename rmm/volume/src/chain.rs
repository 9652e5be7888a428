//! The chain of directory blocks: following it, and writing changes to it in a safe order.

use std::collections::HashSet;
use std::io;

use rmm_media::{BlockSize, Lba, Storage};

use crate::layout::{self, ENTRY_LEN, Entry, FIRST_BLOCK, HEADER_LEN, Header, MAGIC};
use crate::space::FreeSpace;
use crate::{Edition, Error, Fault, MAX_ENTRIES, VolumeName};

/// The number of bytes that a disk writes atomically. The first sector of a block holds the header and exactly four
/// entries.
pub(crate) const SECTOR: usize = 512;

#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub address: Lba,
    pub entries: Vec<Entry>,
    pub status: Status,
    /// The block's own VolName. `None` stands for the first block's name.
    name: Option<VolumeName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Stored,
    Changed,
    /// No link on the medium leads to the block yet.
    New,
}

impl Block {
    pub fn new(address: Lba) -> Self {
        Self { address, entries: Vec::new(), status: Status::New, name: None }
    }

    pub fn mark_changed(&mut self) {
        if self.status == Status::Stored {
            self.status = Status::Changed;
        }
    }

    /// Reads the block at `address`, given its first sector.
    pub fn read(
        storage: &dyn Storage,
        size: BlockSize,
        address: Lba,
        sector: &[u8; SECTOR],
        edition: Edition,
    ) -> io::Result<(Header, Self)> {
        let header = Header::parse(header_of(sector), edition);
        let count = usize::from(header.entries).min(layout::entries_per_block(size));
        let mut bytes = sector.to_vec();
        bytes.resize(HEADER_LEN + count * ENTRY_LEN, 0);
        if bytes.len() > SECTOR {
            storage.read_at(&mut bytes[SECTOR..], size.offset(address) + SECTOR as u64)?;
        }
        let entries = Entry::parse_all(&bytes[HEADER_LEN..], edition).collect();
        Ok((header, Self { address, entries, status: Status::Stored, name: Some(header.name) }))
    }
}

pub(crate) fn header_of(sector: &[u8; SECTOR]) -> &[u8; HEADER_LEN] {
    &sector.as_chunks().0[0]
}

pub(crate) fn read_sector(storage: &dyn Storage, offset: u64) -> io::Result<[u8; SECTOR]> {
    let mut sector = [0; SECTOR];
    storage.read_at(&mut sector, offset)?;
    Ok(sector)
}

/// Writes the Shutdown flag, and syncs.
pub(crate) fn set_shutdown_flag(storage: &dyn Storage, size: BlockSize, clean: bool) -> io::Result<()> {
    storage.write_at(&[if clean { 0xFF } else { 0x00 }], size.offset(FIRST_BLOCK) + layout::SHUTDOWN_OFFSET as u64)?;
    storage.sync()
}

/// A directory in memory, with its blocks in the order of their links.
#[derive(Debug)]
pub(crate) struct Chain {
    pub block_size: BlockSize,
    /// The number of blocks on the medium.
    pub capacity: u64,
    pub edition: Edition,
    pub name: VolumeName,
    pub clean: bool,
    pub blocks: Vec<Block>,
    pub faults: Vec<Fault>,
}

impl Chain {
    /// A directory of the current edition, with no files, that is not on the medium yet.
    pub fn new(size: u64, block_size: BlockSize, name: VolumeName) -> Self {
        Self {
            block_size,
            capacity: block_size.blocks_in(size),
            edition: Edition::Current,
            name,
            clean: true,
            blocks: vec![Block::new(FIRST_BLOCK)],
            faults: Vec::new(),
        }
    }

    /// Reads the directory, or gives `None` if block 1 is no directory block.
    pub fn read(storage: &dyn Storage, size: BlockSize) -> io::Result<Option<Self>> {
        if size.blocks_in(storage.size()) <= FIRST_BLOCK.0 {
            return Ok(None);
        }
        let sector = read_sector(storage, size.offset(FIRST_BLOCK))?;
        if !sector.starts_with(MAGIC) {
            return Ok(None);
        }
        Ok(Some(Self::follow(storage, size, &sector)?))
    }

    /// Follows the chain from the first sector of block 1, up to its end or its first break.
    pub fn follow(storage: &dyn Storage, size: BlockSize, sector: &[u8; SECTOR]) -> io::Result<Self> {
        let edition = Edition::of(header_of(sector));
        let (mut header, mut block) = Block::read(storage, size, FIRST_BLOCK, sector, edition)?;
        let mut chain =
            Self { edition, clean: header.clean, blocks: Vec::new(), ..Self::new(storage.size(), size, header.name) };
        let mut seen = HashSet::from([FIRST_BLOCK]);
        let mut entries = 0;
        loop {
            entries += block.entries.len();
            if entries > MAX_ENTRIES || seen.len() > MAX_ENTRIES {
                chain.faults.push(Fault::TooLong);
                return Ok(chain);
            }
            let from = block.address;
            let to = header.forward;
            chain.append_block(&header, block);
            if to == from {
                return Ok(chain);
            }
            let next = if seen.insert(to) {
                chain.read_linked_block(storage, from, to)
            } else {
                Err(Fault::Loop { from, to })
            };
            match next {
                Ok((next_header, next_block)) => {
                    header = next_header;
                    block = next_block;
                }
                Err(fault) => {
                    chain.faults.push(fault);
                    return Ok(chain);
                }
            }
        }
    }

    fn read_linked_block(&self, storage: &dyn Storage, from: Lba, to: Lba) -> Result<(Header, Block), Fault> {
        if !(FIRST_BLOCK.0..self.capacity).contains(&to.0) {
            return Err(Fault::LinkOutside { from, to });
        }
        let unreadable = |error: io::Error| Fault::Unreadable { block: to, cause: error.to_string() };
        let sector = read_sector(storage, self.block_size.offset(to)).map_err(unreadable)?;
        if !sector.starts_with(MAGIC) {
            return Err(Fault::NoMagic { from, to });
        }
        Block::read(storage, self.block_size, to, &sector, self.edition).map_err(unreadable)
    }

    fn append_block(&mut self, header: &Header, new_block: Block) {
        let block = new_block.address;
        let expected = self.blocks.last().map_or(FIRST_BLOCK, |last| last.address);
        if header.reverse != expected {
            self.faults.push(Fault::ReverseLink { block, found: header.reverse, expected });
        }
        if !header.agrees_with(self.block_size) {
            let found = header.block_size;
            let expected = self.block_size.get();
            self.faults.push(Fault::BlockSize { block, found, expected });
        }
        let room = layout::entries_per_block(self.block_size);
        if usize::from(header.entries) > room {
            self.faults.push(Fault::EntryCount { block, found: header.entries, room });
        }
        self.blocks.push(new_block);
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.blocks.iter().flat_map(|block| &block.entries)
    }

    /// The place of every entry, in directory order. A place is a block's index and the entry's index within that
    /// block.
    pub fn places(&self) -> Vec<(usize, usize)> {
        let blocks = self.blocks.iter().enumerate();
        blocks.flat_map(|(n, block)| (0..block.entries.len()).map(move |at| (n, at))).collect()
    }

    /// Whether a power cut could leave the entry at a place half old and half new.
    pub fn straddles_sectors((_, at): (usize, usize)) -> bool {
        (HEADER_LEN + at * ENTRY_LEN) % SECTOR + ENTRY_LEN > SECTOR
    }

    /// Returns the entry at a place for editing, and marks its block to be written by the next [`Self::store`].
    pub fn edit_entry(&mut self, (block, at): (usize, usize)) -> &mut Entry {
        self.blocks[block].mark_changed();
        &mut self.blocks[block].entries[at]
    }

    /// Adds an entry, in a new directory block if need be, and gives its place.
    pub fn push(&mut self, entry: Entry, free: &mut FreeSpace) -> Result<(usize, usize), Error> {
        let (block, at) = self.next_place(free)?;
        self.blocks[block].entries.push(entry);
        Ok((block, at))
    }

    /// Returns the place for the next entry, adding a directory block if the last block is full.
    pub fn next_place(&mut self, free: &mut FreeSpace) -> Result<(usize, usize), Error> {
        let last = self.blocks.len() - 1;
        self.blocks[last].mark_changed();
        if !self.last_block_is_full() {
            return Ok((last, self.blocks[last].entries.len()));
        }
        self.blocks.push(Block::new(free.take(1)?));
        Ok((last + 1, 0))
    }

    pub fn last_block_is_full(&self) -> bool {
        let room = layout::entries_per_block(self.block_size);
        self.blocks.last().is_none_or(|block| block.entries.len() >= room)
    }

    pub fn emit(&self, index: usize, clean: bool) -> Vec<u8> {
        let block = &self.blocks[index];
        let header = Header {
            clean: clean || index > 0,
            entries: block.entries.len() as u16,
            block_size: self.block_size.get(),
            name: block.name.unwrap_or(self.name),
            forward: self.blocks.get(index + 1).unwrap_or(block).address,
            reverse: self.blocks[index.saturating_sub(1)].address,
        };
        let mut bytes = header.emit(self.edition).to_vec();
        bytes.extend(block.entries.iter().flat_map(|entry| entry.emit(self.edition)));
        bytes.resize(self.block_size.get() as usize, 0xFF);
        bytes
    }

    /// Writes the blocks that are new or changed. A sync ends each step, so that a power cut at
    /// any point leaves every entry either absent or with all of its data:
    ///
    /// 1. The Shutdown flag is cleared, and the callers' file data reach the medium with it.
    /// 2. New blocks, and all but the first sector of changed ones. No count or link leads to the
    ///    entries that this adds.
    /// 3. The first sectors, with the counts and links.
    /// 4. The Shutdown flag is set. If a new first block replaces an old directory, its later sectors are
    ///    written only now, since an old entry there may be that of a file which the new directory keeps.
    pub fn store(&mut self, storage: &dyn Storage) -> io::Result<()> {
        self.store_without_closing(storage)?;
        set_shutdown_flag(storage, self.block_size, true)?;
        self.clean = true;
        Ok(())
    }

    /// Writes the new and changed blocks, but leaves the Shutdown flag clear: the first three steps of [`Self::store`].
    pub fn store_without_closing(&mut self, storage: &dyn Storage) -> io::Result<()> {
        let offset = |block: &Block| self.block_size.offset(block.address);
        set_shutdown_flag(storage, self.block_size, false)?;
        let pending = || self.blocks.iter().enumerate().filter(|(_, block)| block.status != Status::Stored);
        let is_linked = |block: &Block| block.status == Status::Changed || block.address == FIRST_BLOCK;
        let replaces_old_directory = |block: &Block| block.status == Status::New && block.address == FIRST_BLOCK;
        let write_rest = |index: usize, block: &Block| {
            let skip = if is_linked(block) { SECTOR } else { 0 };
            storage.write_at(&self.emit(index, false)[skip..], offset(block) + skip as u64)
        };
        for (index, block) in pending().filter(|(_, block)| !replaces_old_directory(block)) {
            write_rest(index, block)?;
        }
        storage.sync()?;
        for (index, block) in pending().rev().filter(|(_, block)| is_linked(block)) {
            storage.write_at(&self.emit(index, false)[..SECTOR], offset(block))?;
        }
        storage.sync()?;
        for (index, block) in pending().filter(|(_, block)| replaces_old_directory(block)) {
            write_rest(index, block)?;
        }
        for block in &mut self.blocks {
            block.status = Status::Stored;
        }
        Ok(())
    }
}
