//! Recording directory files, `.df10`: a directory's blocks in the order of their links (10.11.6).

use std::collections::HashMap;
use std::io;

use rmm_media::{BlockSize, Lba, Storage};

use crate::chain::{SECTOR, header_of, read_sector};
use crate::layout::{FIRST_BLOCK, Header, MAGIC};
use crate::{Edition, MAX_ENTRIES, Volume};

/// Presents a directory file as a medium of unlimited size. Each block appears at the address that links to it, and
/// nothing else can be read.
struct DirectoryFileMedium<'a> {
    file: &'a dyn Storage,
    block_size: BlockSize,
    offsets: HashMap<Lba, u64>,
}

impl Storage for DirectoryFileMedium<'_> {
    fn size(&self) -> u64 {
        i64::MAX.cast_unsigned()
    }

    /// Reads from a directory block. The read must stay within that block.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let found =
            self.offsets.get(&self.block_size.block_at(offset)).map(|start| start + offset % self.block_size.bytes());
        let file_offset = found.filter(|at| at + buf.len() as u64 <= self.file.size());
        self.file.read_at(buf, file_offset.ok_or_else(|| io::Error::other("the file ends before it"))?)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads a directory file, or gives `None` if `file` does not begin with a directory block. The volume's capacity is
/// not known, so that field of the result means nothing.
pub fn read_directory_file(file: &dyn Storage) -> io::Result<Option<Volume>> {
    let block_at = |offset: u64| -> io::Result<Option<[u8; SECTOR]>> {
        if offset + SECTOR as u64 > file.size() {
            return Ok(None);
        }
        let sector = read_sector(file, offset)?;
        Ok(sector.starts_with(MAGIC).then_some(sector))
    };
    let Some(first) = block_at(0)? else { return Ok(None) };
    let edition = Edition::of(header_of(&first));
    // The first edition does not state its block size.
    let is_block_size =
        |size: &BlockSize| size.bytes() >= file.size() || block_at(size.bytes()).is_ok_and(|it| it.is_some());
    let stated = BlockSize::new(Header::parse(header_of(&first), edition).block_size.into()).ok();
    let block_size = stated.or_else(|| BlockSize::all().find(is_block_size)).unwrap_or(BlockSize::MIN);
    let mut offsets = HashMap::new();
    let mut address = FIRST_BLOCK;
    for offset in (0..file.size()).step_by(block_size.get() as usize).take(MAX_ENTRIES + 1) {
        offsets.entry(address).or_insert(offset);
        let Some(sector) = block_at(offset)? else { break };
        address = Header::parse(header_of(&sector), edition).forward;
    }
    Volume::read(&DirectoryFileMedium { file, block_size, offsets }, block_size)
}
