//! Changing a volume: adding, replacing and deleting files, erasing and formatting.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::Range;

use rmm_flight::Depth;
use rmm_media::{BlockSize, Lba, Storage, chunks};

use crate::chain::{Chain, SECTOR};
use crate::layout::{Entry, FIRST_BLOCK, entries_per_block, file_blocks};
use crate::space::FreeSpace;
use crate::{Error, MAX_ENTRIES, Name, OpenFile, Times, Volume, VolumeName};

/// The bytes at each end of a medium where other systems write their partition tables, and file systems their
/// signatures.
pub const MARGIN: u64 = 1 << 20;
const COPY_CHUNK: u64 = 1 << 20;

/// A set of changes to one volume. Data go to free blocks only, and the directory changes only in
/// [`Self::commit`], so an editor that is dropped leaves the volume's files as they were.
pub struct Editor<'a> {
    storage: &'a dyn Storage,
    chain: Chain,
    free: FreeSpace,
    places: HashMap<Name, (usize, usize)>,
    entries: usize,
    /// Entries to delete once their replacements are on the medium.
    replaced: Vec<(usize, usize)>,
}

impl<'a> Editor<'a> {
    /// Opens the volume for editing. Refuses a volume whose directory may be wrong about which blocks are free.
    pub fn open(storage: &'a dyn Storage, block_size: BlockSize) -> Result<Self, Error> {
        let chain = Chain::read(storage, block_size)?.ok_or(Error::NoDirectory)?;
        let volume = Volume::of(&chain);
        if let Some(fault) = volume.catalog.faults.iter().find(|fault| !fault.is_harmless_to_writers()) {
            return Err(Error::Damaged(fault.clone()));
        }
        // Once another file comes last, no later search would find this flight.
        if let Some(flight) = volume.unlisted(storage, Depth::Glance)?.first() {
            return Err(io::Error::other(format!(
                "the volume needs repair first (`rmm image check --repair`): {flight}"
            ))
            .into());
        }
        let catalog = volume.catalog;
        let slots = chain.places();
        let places = catalog.files().iter().map(|file| (file.name.clone(), slots[file.slot])).collect();
        Ok(Self { storage, free: FreeSpace::of(&chain), chain, places, entries: slots.len(), replaced: Vec::new() })
    }

    /// Makes room for a new file, and returns where [`Self::write`] must put its bytes.
    pub fn add(&mut self, name: &Name, size: u64, times: Times) -> Result<Range<u64>, Error> {
        self.check_can_add(name)?;
        let (entry, bytes) = self.allocate(name, size, times)?;
        let place = self.chain.push(entry, &mut self.free)?;
        self.places.insert(name.clone(), place);
        self.entries += 1;
        Ok(bytes)
    }

    /// Makes later allocations avoid the [`MARGIN`] at each end of the medium, as long as there is room elsewhere.
    pub fn keep_margins(&mut self) {
        let margin = self.chain.block_size.blocks_for(MARGIN);
        self.free.prefer(margin..self.chain.capacity.saturating_sub(margin));
    }

    /// Leaves a gap, so that on a volume with no other gaps the next file starts at a multiple of `bytes`.
    pub fn align(&mut self, bytes: u64) {
        self.free.align(file_blocks(self.chain.block_size, bytes));
    }

    /// Commits the changes and opens a new, empty file for recording. The file may grow to fill the largest free piece.
    pub fn open_file(mut self, name: &Name, times: Times) -> Result<OpenFile, Error> {
        self.check_can_open(name)?;
        self.delete_replaced()?;
        let place = self.chain.next_place(&mut self.free)?;
        let (start, blocks) = self.free.take_largest()?;
        self.chain.blocks[place.0].entries.push(Entry { name: name.field(), start, blocks: 1, size: Some(0), times });
        // After a cut, an erased flight that began here must not be taken for this one.
        self.storage.write_at(&[0; SECTOR], self.chain.block_size.offset(start))?;
        self.chain.store_without_closing(self.storage)?;
        Ok(OpenFile::new(&self.chain, place, blocks))
    }

    /// Checks that [`Self::open_file`] can add an entry named `name`, and has a free block for the file.
    #[doc(hidden)]
    pub fn check_can_open(&self, name: &Name) -> Result<(), Error> {
        self.check_can_add(name)?;
        let needed = 1 + u64::from(self.chain.last_block_is_full());
        let free = self.free.blocks();
        let bytes = |blocks| self.chain.block_size.offset(Lba(blocks));
        if free < needed { Err(Error::Full { needed: bytes(needed), largest: bytes(free) }) } else { Ok(()) }
    }

    fn check_can_add(&self, name: &Name) -> Result<(), Error> {
        if self.places.contains_key(name) {
            return Err(Error::Exists(name.to_string()));
        }
        if self.entries >= MAX_ENTRIES { Err(Error::DirectoryFull) } else { Ok(()) }
    }

    /// Like [`Self::add`], but replaces the entry of an existing file of that name. The old file's blocks stay
    /// untouched.
    pub fn replace(&mut self, name: &Name, size: u64, times: Times) -> Result<Range<u64>, Error> {
        let Some(&place) = self.places.get(name) else { return self.add(name, size, times) };
        if Chain::straddles_sectors(place) {
            self.places.remove(name);
            let added = self.add(name, size, times);
            self.places.entry(name.clone()).or_insert(place);
            let bytes = added?;
            self.replaced.push(place);
            return Ok(bytes);
        }
        let (entry, bytes) = self.allocate(name, size, times)?;
        *self.chain.edit_entry(place) = entry;
        Ok(bytes)
    }

    /// Marks a file as deleted (10.5.2.j), and says whether there was one.
    pub fn delete(&mut self, name: &Name) -> bool {
        let Some(place) = self.places.remove(name) else { return false };
        self.chain.edit_entry(place).blocks = 0;
        true
    }

    /// Renames the file `old`, and says whether there was one.
    pub fn rename(&mut self, old: &Name, new: &Name) -> Result<bool, Error> {
        if self.places.contains_key(old) && self.places.contains_key(new) {
            return Err(Error::Exists(new.to_string()));
        }
        let Some(place) = self.places.remove(old) else { return Ok(false) };
        self.chain.edit_entry(place).name = new.field();
        self.places.insert(new.clone(), place);
        Ok(true)
    }

    /// Sets a file's times. This is for times that are known only once the file is written.
    pub fn set_times(&mut self, name: &Name, times: Times) {
        if let Some(&place) = self.places.get(name) {
            self.chain.edit_entry(place).times = times;
        }
    }

    fn allocate(&mut self, name: &Name, size: u64, times: Times) -> Result<(Entry, Range<u64>), Error> {
        // A count of zero would mean "deleted", so an empty file takes a block too.
        let blocks = file_blocks(self.chain.block_size, size);
        let start = self.free.take(blocks)?;
        let offset = self.chain.block_size.offset(start);
        Ok((Entry { name: name.field(), start, blocks, size: Some(size), times }, offset..offset + size))
    }

    /// Fills the room that [`Self::add`] made from `source`, and the rest of its last block with zeros.
    pub fn write(&self, bytes: Range<u64>, source: impl Read) -> io::Result<()> {
        let end = bytes.end.max(bytes.start + 1).next_multiple_of(self.chain.block_size.bytes());
        copy_in(self.storage, bytes.clone(), source)?;
        copy_in(self.storage, bytes.end..end, io::repeat(0))
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.delete_replaced()?;
        self.chain.store(self.storage)
    }

    fn delete_replaced(&mut self) -> io::Result<()> {
        if !self.replaced.is_empty() {
            self.chain.store_without_closing(self.storage)?;
        }
        for place in self.replaced.drain(..) {
            self.chain.edit_entry(place).blocks = 0;
        }
        Ok(())
    }
}

pub(crate) fn copy_in(storage: &dyn Storage, bytes: Range<u64>, mut source: impl Read) -> io::Result<()> {
    let mut buffer = vec![0; COPY_CHUNK.min(bytes.end - bytes.start) as usize];
    for chunk in chunks(bytes, COPY_CHUNK) {
        let buffer = &mut buffer[..(chunk.end - chunk.start) as usize];
        source.read_exact(buffer)?;
        storage.write_at(buffer, chunk.start)?;
    }
    Ok(())
}

fn new_chain(storage: &dyn Storage, block_size: BlockSize, name: VolumeName) -> Result<Chain, Error> {
    let chain = Chain::new(storage.size(), block_size, name);
    if chain.capacity <= FIRST_BLOCK.0 { Err(Error::TooSmall) } else { Ok(chain) }
}

/// The bytes that a new volume takes for its directory and files of these `sizes`.
pub fn room_for(block_size: BlockSize, sizes: impl ExactSizeIterator<Item = u64>) -> u64 {
    let directory = sizes.len().div_ceil(entries_per_block(block_size)).max(1) as u64;
    let blocks = sizes.map(|size| file_blocks(block_size, size)).fold(FIRST_BLOCK.0 + directory, u64::saturating_add);
    block_size.offset(Lba(blocks))
}

/// Writes an empty directory, whatever the medium held.
pub fn format(storage: &dyn Storage, block_size: BlockSize, name: VolumeName) -> Result<(), Error> {
    let mut chain = new_chain(storage, block_size, name)?;
    // A directory with smaller blocks begins within the new block 0, and would be found first.
    copy_in(storage, block_size.span(Lba(0), 1), io::repeat(0))?;
    Ok(chain.store(storage)?)
}

/// Builds block 1 of an unnamed volume of `size` bytes, whose one file takes every block after that.
pub fn lone_file_directory(size: u64, block_size: BlockSize, name: &Name, times: Times) -> Vec<u8> {
    let mut chain = Chain::new(size, block_size, VolumeName::default());
    let start = Lba(FIRST_BLOCK.0 + 1);
    let blocks = chain.capacity.saturating_sub(start.0);
    chain.blocks[0].entries.push(Entry {
        name: name.field(),
        start,
        blocks,
        size: Some(blocks * block_size.bytes()),
        times,
    });
    chain.emit(0, true)
}

/// The result of an erase, which writes a new directory with the old volume name and at most one of the old files.
pub struct Erasure {
    /// The byte ranges that the new directory leaves unused, for the caller to discard.
    pub free: Vec<Range<u64>>,
}

impl Erasure {
    /// Writes the new directory, which lists only the file `keep`. This works on damaged and blank media too.
    pub fn run(storage: &dyn Storage, block_size: BlockSize, keep: Option<&Name>) -> Result<Self, Error> {
        let old = Chain::read(storage, block_size)?;
        let mut new = new_chain(storage, block_size, old.as_ref().map(|old| old.name).unwrap_or_default())?;
        if let Some(old) = &old
            && let Some(keep) = keep
        {
            let catalog = Volume::of(old).catalog;
            if let Some(file) = catalog.find(keep.as_str())
                && file.start > FIRST_BLOCK
            {
                new.blocks[0].entries.push(Entry {
                    name: keep.field(),
                    start: file.start,
                    blocks: file_blocks(block_size, file.size()),
                    size: Some(file.size()),
                    times: file.times,
                });
            }
        }
        new.store(storage)?;
        // Otherwise a later repair would find these blocks and bring the erased files back.
        let free = FreeSpace::of(&new);
        let old_blocks = old.map(|old| old.blocks).unwrap_or_default();
        for block in old_blocks {
            if free.contains(&(block.address.0..block.address.0 + 1)) {
                storage.write_at(&[0; SECTOR], block_size.offset(block.address))?;
            }
        }
        storage.sync()?;
        Ok(Self { free: free.byte_ranges().collect() })
    }
}
