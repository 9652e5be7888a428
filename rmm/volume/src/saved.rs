//! Saves the bytes that a host overwrote when it destroyed a directory, and restores them.
//!
//! The copy is a line that names its format, and then records, each of which is synced before the write that it is
//! for. A record is a kind (1 byte), an offset (8), a length (4), that many bytes, and the CRC-32C of all those (4).
//! Numbers are big-endian. A last record that is not whole was cut off, and so its write never happened.

use std::io;
use std::ops::Range;

use crc32c::crc32c;
use rmm_media::Storage;

use crate::chain::{SECTOR, read_sector};
use crate::layout::{FIRST_BLOCK, MAGIC};
use crate::{File, Volume};

const FIRST_LINE: &[u8] = b"RMM SAVED DIRECTORY 1\n";
const SAMPLE_SECTORS: usize = 16;
const RECORD_HEAD: usize = 13;

/// Whether `bytes` could be the start of a directory block.
pub fn begins_as_directory(bytes: &[u8]) -> bool {
    bytes.iter().zip(MAGIC).all(|(byte, magic)| byte == magic)
}

pub enum Record<'a> {
    /// An offset, and the bytes that were there before the write.
    Overwritten(u64, &'a [u8]),
    /// More was overwritten than a copy holds.
    Full,
}

fn record(kind: u8, offset: u64, data: &[u8]) -> Vec<u8> {
    let mut bytes = [&[kind][..], &offset.to_be_bytes(), &(data.len() as u32).to_be_bytes(), data].concat();
    bytes.extend(crc32c(&bytes).to_be_bytes());
    bytes
}

impl Record<'_> {
    pub fn emit(&self) -> Vec<u8> {
        match *self {
            Self::Overwritten(offset, data) => record(b'O', offset, data),
            Self::Full => record(b'F', 0, &[]),
        }
    }
}

/// The result of [`SavedDirectory::restore`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Restored {
    pub bytes: u64,
    /// Whether the restored bytes are all that hosts overwrote through the module.
    pub is_all: bool,
}

/// A parsed copy of the bytes that hosts overwrote, with the samples that identify its medium.
#[derive(Default)]
pub struct SavedDirectory<'a> {
    size: u64,
    /// The offset on the medium beyond which nothing was recorded.
    pub used: u64,
    /// The offsets and checksums of the sectors by which the medium is recognized: the first of block 1, and then some
    /// of the files'.
    samples: Vec<(u64, u32)>,
    overwritten: Vec<(u64, &'a [u8])>,
    pub is_full: bool,
    /// The length of the copy, up to the end of its last whole record.
    pub length: usize,
}

impl<'a> SavedDirectory<'a> {
    /// Returns the first line and first records of a copy for `volume`. `is_changed` says which sectors hosts have
    /// changed already.
    pub fn begin(storage: &dyn Storage, volume: &Volume, is_changed: impl Fn(&Range<u64>) -> bool) -> Vec<u8> {
        let catalog = &volume.catalog;
        let sector = SECTOR as u64;
        let files = catalog.files().iter().rev().filter(|file| file.size() >= sector).take(SAMPLE_SECTORS / 2);
        let mut sample_offsets = vec![catalog.block_size.offset(FIRST_BLOCK)];
        for file in files {
            let first = file.bytes.start;
            let last = first + (file.size() / sector - 1) * sector;
            if !is_changed(&(first..first + sector)) {
                sample_offsets.push(first);
            }
            if !is_changed(&(last..last + sector)) {
                sample_offsets.push(last);
            }
        }
        let end_of = |file: &File| {
            let length = file.blocks.saturating_mul(catalog.block_size.bytes());
            catalog.block_size.offset(file.start).saturating_add(length)
        };
        let used = match catalog.files().iter().map(end_of).max() {
            Some(end) if catalog.faults.is_empty() => end,
            _ => storage.size(),
        };
        let mut bytes = [FIRST_LINE, &record(b'S', storage.size(), &[]), &record(b'U', used, &[])].concat();
        for at in sample_offsets {
            if let Ok(sample) = read_sector(storage, at) {
                bytes.extend(record(b'W', at, &crc32c(&sample).to_be_bytes()));
            }
        }
        bytes
    }

    pub fn parse(bytes: &'a [u8]) -> io::Result<Self> {
        let mut rest =
            bytes.strip_prefix(FIRST_LINE).ok_or_else(|| io::Error::other("it is damaged, or of a newer format"))?;
        let mut next = || {
            let head: &[u8; RECORD_HEAD] = rest.first_chunk()?;
            let offset = u64::from_be_bytes(*head[1..].first_chunk()?);
            let length = u32::from_be_bytes(*head.last_chunk()?);
            let (record, after) = rest.split_at_checked(RECORD_HEAD.checked_add(length as usize)?)?;
            let (_, after) =
                after.split_first_chunk().filter(|(sum, _)| u32::from_be_bytes(**sum) == crc32c(record))?;
            rest = after;
            Some((head[0], offset, &record[RECORD_HEAD..]))
        };
        let mut saved = Self::default();
        while let Some((kind, offset, data)) = next() {
            match kind {
                b'S' => saved.size = offset,
                b'U' => saved.used = offset,
                b'W' => {
                    if let Some(&sum) = data.first_chunk() {
                        saved.samples.push((offset, u32::from_be_bytes(sum)));
                    }
                }
                b'O' => saved.overwritten.push((offset, data)),
                _ => saved.is_full = true,
            }
        }
        saved.length = bytes.len() - rest.len();
        // A record that is all there and has a wrong checksum is damage, and hides those after it.
        let stated = rest
            .first_chunk::<RECORD_HEAD>()
            .and_then(|head| head.last_chunk())
            .map(|&it| u32::from_be_bytes(it) as usize);
        saved.is_full |= stated.is_some_and(|length| rest.len() - RECORD_HEAD > length.saturating_add(4));
        Ok(saved)
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.overwritten.iter().map(|(offset, data)| *offset..offset.saturating_add(data.len() as u64))
    }

    /// Whether `storage` is the medium that this copy was saved from, and has had no other directory since.
    pub fn is_for(&self, storage: &dyn Storage) -> bool {
        if storage.size() != self.size {
            return false;
        }
        let Some((&(first, sum), files)) = self.samples.split_first() else { return false };
        let has_other_directory =
            read_sector(storage, first).is_ok_and(|it| it.starts_with(MAGIC) && crc32c(&it) != sum);
        let untouched = files.iter().filter(|(at, _)| !self.ranges().any(|it| it.contains(at)));
        let sample_matches: Vec<_> =
            untouched.filter_map(|&(at, sum)| Some(crc32c(&read_sector(storage, at).ok()?) == sum)).collect();
        let match_count = sample_matches.iter().filter(|&&agrees| agrees).count();
        !has_other_directory
            && (match_count == sample_matches.len() || (self.is_full && match_count > 0))
            && self.ranges().all(|it| it.end <= self.size)
    }

    /// Whether `storage` already holds all the saved bytes.
    pub fn is_in_place(&self, storage: &dyn Storage) -> bool {
        let mut found = Vec::new();
        self.overwritten.iter().all(|(offset, data)| {
            found.resize(data.len(), 0);
            storage.read_direct(&mut found, *offset).is_ok() && found == *data
        })
    }

    /// Whether `sector` is the first of the directory that was saved.
    pub fn began_with(&self, sector: &[u8]) -> bool {
        self.samples.first().is_some_and(|(_, sum)| sector.get(..SECTOR).is_some_and(|it| crc32c(it) == *sum))
    }

    /// Writes the saved bytes back, and verifies them by reading. The call can be repeated after a power cut.
    pub fn restore(&self, storage: &dyn Storage) -> io::Result<Restored> {
        for (offset, data) in self.overwritten.iter().rev() {
            storage.write_at(data, *offset)?;
        }
        storage.sync()?;
        if !self.is_in_place(storage) {
            return Err(io::Error::other("what was put back does not read back"));
        }
        Ok(Restored { bytes: self.ranges().map(|it| it.end - it.start).sum(), is_all: !self.is_full })
    }
}
