//! A volume as a reader sees it.

use std::io::{self, Write};
use std::ops::Range;

use rmm_flight::Depth;
use rmm_media::{BlockSize, Lba, Reader, Storage};

use crate::chain::{Chain, header_of, read_sector};
use crate::fields::{StoredBlock, field_faults};
use crate::layout::{FIRST_BLOCK, Header, MAGIC};
use crate::space::FreeSpace;
use crate::unlisted::{Scope, UnlistedSearch};
use crate::{Catalog, Edition, Fault, File, Unlisted};

/// Finds the block size at which block 1 begins with the magic number, trying `preferred` first. A place that cannot be
/// read is treated as having no magic number.
pub fn find_block_size(storage: &dyn Storage, preferred: BlockSize) -> Option<BlockSize> {
    let mut fallback = None;
    for size in [preferred].into_iter().chain(BlockSize::all()) {
        if size.blocks_in(storage.size()) <= FIRST_BLOCK.0 {
            continue;
        }
        let Ok(sector) = read_sector(storage, size.offset(FIRST_BLOCK)) else { continue };
        if !sector.starts_with(MAGIC) {
            continue;
        }
        let header = Header::parse(header_of(&sector), Edition::of(header_of(&sector)));
        if header.agrees_with(size) {
            return Some(size);
        }
        // This is either a later block of a volume with smaller blocks, or a block 1 with a damaged field.
        let links_fit = header.forward == FIRST_BLOCK
            || read_sector(storage, size.offset(header.forward)).is_ok_and(|next| next.starts_with(MAGIC));
        if links_fit || !BlockSize::new(header.block_size.into()).is_ok_and(|stated| stated < size) {
            fallback = fallback.or(Some(size));
        }
    }
    fallback
}

#[derive(Debug)]
pub struct Volume {
    pub catalog: Catalog,
    pub edition: Edition,
    /// The number of blocks on the medium.
    pub capacity: u64,
    pub free_blocks: u64,
    /// Directory blocks in the order of their links.
    chain: Vec<Lba>,
    /// The directory blocks, and the block at which a broken chain stops, in ascending order.
    blocks_read: Vec<Lba>,
    search: UnlistedSearch,
    /// Whether every file has a FileSize, so that none has fill at its end.
    has_sizes: bool,
}

impl Volume {
    /// Reads the directory. Gives `None` for a blank medium, which is one with no directory at block 1.
    pub fn read(storage: &dyn Storage, block_size: BlockSize) -> io::Result<Option<Self>> {
        Ok(Chain::read(storage, block_size)?.as_ref().map(Self::of))
    }

    pub(crate) fn of(chain: &Chain) -> Self {
        let size = chain.block_size;
        let mut catalog = Catalog::empty(chain.name, size, chain.clean);
        catalog.faults.extend(chain.faults.iter().cloned());
        catalog.add_entries(chain.entries(), |start| size.offset(start), size.offset(Lba(chain.capacity)));

        let addresses: Vec<_> = chain.blocks.iter().map(|block| block.address).collect();
        let mut blocks_read = addresses.clone();
        blocks_read.sort_unstable();
        let placement = placement_faults(catalog.files(), &blocks_read, chain.capacity);
        catalog.faults.extend(placement);
        blocks_read.extend(chain.faults.iter().filter_map(|fault| match fault {
            Fault::NoMagic { to: block, .. } | Fault::Unreadable { block, .. } => Some(*block),
            _ => None,
        }));
        blocks_read.sort_unstable();
        Self {
            search: UnlistedSearch::of(
                chain,
                catalog.files(),
                if chain.clean { Scope::Dismounted } else { Scope::Latest },
            ),
            has_sizes: chain.entries().all(|entry| entry.size.is_some() || !entry.is_file()),
            catalog,
            edition: chain.edition,
            capacity: chain.capacity,
            free_blocks: FreeSpace::of(chain).blocks(),
            chain: addresses,
            blocks_read,
        }
    }

    /// Finds the flights that go on past their entries, or have none. On a volume that was dismounted, this usually
    /// reads only one sector.
    pub fn unlisted(&self, storage: &dyn Storage, depth: Depth) -> io::Result<Vec<Unlisted>> {
        let failed = |error: io::Error| {
            io::Error::new(error.kind(), format!("it is not known whether a flight goes on past its entry: {error}"))
        };
        self.search.run(storage, &self.catalog, depth).map_err(failed)
    }

    /// The byte ranges of the files whose entries can be trusted, in ascending order.
    #[doc(hidden)]
    pub fn trusted_file_ranges(&self) -> Vec<Range<u64>> {
        let is_sound = self.catalog.faults.iter().all(|it| it.is_harmless_to_writers() || *it == Fault::NotDismounted);
        if !is_sound || !self.has_sizes {
            return Vec::new();
        }
        let files = self.catalog.files().iter().filter(|file| !self.search.may_be_open(file));
        let mut ranges: Vec<_> = files.map(|file| file.bytes.clone()).collect();
        ranges.sort_unstable_by_key(|bytes| bytes.start);
        ranges
    }

    /// The directory blocks that begin within `bytes`, by their offsets.
    pub fn directory_blocks_in(&self, bytes: &Range<u64>) -> impl Iterator<Item = u64> {
        let size = self.catalog.block_size;
        let index = |offset: u64| self.blocks_read.partition_point(|block| block.0 < size.blocks_for(offset));
        let blocks_read = self.blocks_read[index(bytes.start)..index(bytes.end)].iter();
        blocks_read.filter(|block| self.chain.contains(block)).map(move |&block| size.offset(block))
    }

    /// Whether a write to these bytes could change what [`Self::read`] gives.
    pub fn depends_on(&self, bytes: &Range<u64>) -> bool {
        let size = self.catalog.block_size;
        any_in_range(&self.blocks_read, &(size.block_at(bytes.start).0..size.blocks_for(bytes.end)))
    }

    /// Lists the fields of the directory on `storage` that break tables 10-6 and 10-7.
    #[doc(hidden)]
    pub fn field_faults(&self, storage: &dyn Storage) -> io::Result<Vec<String>> {
        self.field_faults_at(storage, |_, block| self.catalog.block_size.offset(block))
    }

    /// Like [`Self::field_faults`], for a volume that was read from a directory `file`.
    #[doc(hidden)]
    pub fn field_faults_in_directory_file(&self, file: &dyn Storage) -> io::Result<Vec<String>> {
        self.field_faults_at(file, |index, _| index as u64 * self.catalog.block_size.bytes())
    }

    /// `offset` gives the place of each directory block from its index in the chain and its address.
    fn field_faults_at(&self, storage: &dyn Storage, offset: impl Fn(usize, Lba) -> u64) -> io::Result<Vec<String>> {
        let stored = |(index, &block): (usize, &Lba)| StoredBlock {
            label: format!("directory block {block}"),
            offset: offset(index, block),
            length: Some(self.catalog.block_size.bytes()),
        };
        field_faults(storage, self.edition, &self.chain.iter().enumerate().map(stored).collect::<Vec<_>>())
    }

    /// Writes the recording directory file of 10.11.6: the blocks as they are, in link order.
    pub fn write_directory_file(&self, storage: &dyn Storage, out: &mut impl Write) -> io::Result<()> {
        for &block in &self.chain {
            io::copy(&mut Reader::new(storage, self.catalog.block_size.span(block, 1)), out)?;
        }
        Ok(())
    }
}

/// Whether any of the `sorted` addresses is in `blocks`.
pub(crate) fn any_in_range(sorted: &[Lba], blocks: &Range<u64>) -> bool {
    let first = sorted.partition_point(|block| block.0 < blocks.start);
    sorted.get(first).is_some_and(|block| block.0 < blocks.end)
}

/// Finds breaches of 10.5.2.e, and reservations that pass the end.
fn placement_faults(files: &[File], directory: &[Lba], capacity: u64) -> Vec<Fault> {
    let end = |file: &File| file.start.0.saturating_add(file.blocks);
    let mut by_start: Vec<_> = files.iter().collect();
    by_start.sort_by_key(|file| file.start);
    let mut faults = Vec::new();
    let mut furthest: Option<&File> = None;
    for file in by_start {
        let name = || file.name.to_string();
        if end(file) > capacity {
            faults.push(Fault::ReservesPastEnd { name: name() });
        }
        if file.start == Lba(0) || any_in_range(directory, &(file.start.0..end(file))) {
            faults.push(Fault::OverlapsDirectory { name: name() });
        }
        if let Some(other) = furthest
            && end(other) > file.start.0
        {
            faults.push(Fault::Overlap { name: name(), other: other.name.to_string() });
        }
        if furthest.is_none_or(|other| end(file) > end(other)) {
            furthest = Some(file);
        }
    }
    faults
}
