//! A file that is being recorded.
//!
//! Its entry never claims a byte that has not been synced, so after a power cut the directory is
//! true as it stands, and only its Shutdown flag is clear. The packets of the last moments may lie past
//! the entry's size, whole or with sectors missing.

use std::io;

use rmm_flight::Depth;
use rmm_media::{BlockSize, Storage};

use crate::chain::{Chain, set_shutdown_flag};
use crate::edit::copy_in;
use crate::layout::{ENTRY_LEN, Entry, HEADER_LEN, file_blocks};
use crate::unlisted::{Scope, UnlistedSearch, add_to_directory};
use crate::{Edition, Error, Fault, Times, Unlisted, Volume};

/// Like [`close_cut_off`], but does not say which flights it found.
pub fn close_abandoned(storage: &dyn Storage, block_size: BlockSize) -> Result<(), Error> {
    close_cut_off(storage, block_size)?;
    Ok(())
}

/// Sets the Shutdown flag of a volume whose [`OpenFile`] was never closed, if all else is sound. The file gets the
/// packets past its size if their checksums are right. Otherwise the blocks of those packets are only reserved.
pub fn close_cut_off(storage: &dyn Storage, block_size: BlockSize) -> Result<Vec<Unlisted>, Error> {
    let mut chain = Chain::read(storage, block_size)?.ok_or(Error::NoDirectory)?;
    let volume = Volume::of(&chain);
    if let Some(fault) =
        volume.catalog.faults.iter().find(|it| **it != Fault::NotDismounted && !it.is_harmless_to_writers())
    {
        return Err(Error::Damaged(fault.clone()));
    }
    let mut unlisted = UnlistedSearch::of(&chain, volume.catalog.files(), Scope::OwnRecording).run(
        storage,
        &volume.catalog,
        Depth::Full,
    )?;
    for it in unlisted.iter_mut().filter(|it| !it.stray.is_proven) {
        if let Some(file) = volume.catalog.find(it.name.as_str()) {
            it.only_reserve(file.times);
        }
    }
    add_to_directory(&mut chain, &unlisted)?;
    if unlisted.is_empty() {
        set_shutdown_flag(storage, block_size, true)?;
    } else {
        chain.store(storage)?;
    }
    Ok(unlisted)
}

/// A file that is being recorded. Nothing else may change the volume until it is closed.
pub struct OpenFile {
    block_size: BlockSize,
    edition: Edition,
    entry: Entry,
    entry_offset: u64,
    size: u64,
    max_size: u64,
}

impl OpenFile {
    pub(crate) fn new(chain: &Chain, (block, at): (usize, usize), max_blocks: u64) -> Self {
        let block = &chain.blocks[block];
        let block_size = chain.block_size;
        Self {
            block_size,
            edition: chain.edition,
            entry: block.entries[at].clone(),
            entry_offset: block_size.offset(block.address) + (HEADER_LEN + at * ENTRY_LEN) as u64,
            size: 0,
            max_size: max_blocks * block_size.bytes(),
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// The bytes that still fit.
    pub fn room(&self) -> u64 {
        self.max_size - self.size
    }

    fn end(&self) -> u64 {
        self.block_size.offset(self.entry.start) + self.size
    }

    /// Writes `bytes` at the file's end. After a failure the file is as long as it was.
    pub fn append(&mut self, storage: &dyn Storage, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() as u64 > self.room() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        storage.write_at(bytes, self.end())?;
        self.size += bytes.len() as u64;
        Ok(())
    }

    /// Syncs the appended bytes and updates the entry, so that both survive a power cut. An entry may straddle two
    /// sectors, but its block count and size never do.
    pub fn checkpoint(&mut self, storage: &dyn Storage, times: Times) -> io::Result<()> {
        storage.sync()?;
        let blocks = file_blocks(self.block_size, self.size);
        self.entry = Entry { blocks, size: Some(self.size), times, ..self.entry };
        storage.write_at(&self.entry.emit(self.edition), self.entry_offset)?;
        storage.sync()
    }

    pub fn close(mut self, storage: &dyn Storage, times: Times) -> io::Result<()> {
        let padding = self.size.max(1).next_multiple_of(self.block_size.bytes()) - self.size;
        copy_in(storage, self.end()..self.end() + padding, io::repeat(0))?;
        self.checkpoint(storage, times)?;
        set_shutdown_flag(storage, self.block_size, true)
    }
}
