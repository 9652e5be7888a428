//! The directory in a disk's first bytes: the one place where an erase may leave more than a fill.

use std::io;

use rmm_ground::DiskFacts;
use rmm_media::Storage;
use rmm_volume::{Volume, find_block_size};

use crate::contents::{SECTOR, is_fill};

/// The lengths of a directory block's header, and of each entry after it.
const HEADER_LENGTH: usize = 64;
const ENTRY_LENGTH: usize = 112;

/// A disk of which only the first `bytes` can be read.
struct DiskStart<'a> {
    bytes: &'a [u8],
    size: u64,
}

impl Storage for DiskStart<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let rest = usize::try_from(offset).ok().and_then(|offset| self.bytes.get(offset..));
        buf.copy_from_slice(rest.and_then(|rest| rest.get(..buf.len())).ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// The offset of the directory in the disk's first bytes, and the names that it lists.
pub(crate) fn find(start: &[u8], facts: &DiskFacts) -> Option<(usize, Vec<String>)> {
    let start = DiskStart { bytes: start, size: facts.size };
    let block_size = find_block_size(&start, facts.block_size)?;
    let volume = Volume::read(&start, block_size).ok()??;
    Some((block_size.get() as usize, volume.catalog.files().iter().map(|it| it.name.to_string()).collect()))
}

/// The offset of the directory, if its first sector lists no more than a completion file. A name of digits tells
/// nothing, and any other must not be among the `old_names`.
pub(crate) fn find_harmless(start: &[u8], facts: &DiskFacts, old_names: &[String]) -> Option<usize> {
    let (offset, names) = find(start, facts)?;
    let is_harmless = |name: &String| name.bytes().all(|it| it.is_ascii_digit()) || !old_names.contains(name);
    let unused = start.get(offset + HEADER_LENGTH + names.len() * ENTRY_LENGTH..offset + SECTOR)?;
    (names.len() <= 1 && names.iter().all(is_harmless) && is_fill(unused)).then_some(offset)
}
