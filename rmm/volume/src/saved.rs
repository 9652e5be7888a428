//! The copy of what a host has overwritten when it destroyed a directory, and putting that back.
//!
//! The copy is a line that names its format, and then records, each of which is synced before the write that it is
//! for. A record is a kind (1 byte), an offset (8), a length (4), that many bytes, and the CRC-32C of all those (4).
//! Numbers are big-endian. A last record that is not whole was cut off, and so its write never happened.

use std::io;
use std::ops::Range;

use crc32c::crc32c;
use rmm_media::Storage;

use crate::Volume;
use crate::chain::{SECTOR, read_sector};
use crate::layout::{FIRST_BLOCK, MAGIC};

const FIRST_LINE: &[u8] = b"RMM SAVED DIRECTORY 1\n";
const WITNESSES: usize = 16;
const RECORD_HEAD: usize = 13;

/// Whether `bytes` could be the start of a directory block.
pub fn begins_as_directory(bytes: &[u8]) -> bool {
    bytes.iter().zip(MAGIC).all(|(byte, magic)| byte == magic)
}

pub enum Record<'a> {
    /// What stood at an offset.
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

/// What [`SavedDirectory::restore`] has put back.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Restored {
    pub bytes: u64,
    /// That is all that hosts overwrote through the module.
    pub is_all: bool,
}

#[derive(Default)]
pub struct SavedDirectory<'a> {
    size: u64,
    /// Nothing was recorded beyond this.
    pub used: u64,
    /// Sectors by their offsets and checksums, from which the medium is known: that of block 1, and some of the files'.
    witnesses: Vec<(u64, u32)>,
    overwritten: Vec<(u64, &'a [u8])>,
    pub is_full: bool,
    /// Of the whole records.
    pub length: usize,
}

impl<'a> SavedDirectory<'a> {
    /// The start of a copy for `volume`. `skipped` says which sectors hosts have changed already.
    pub fn begin(storage: &dyn Storage, volume: &Volume, skipped: impl Fn(&Range<u64>) -> bool) -> Vec<u8> {
        let catalog = &volume.catalog;
        let sector = SECTOR as u64;
        let files = catalog.files().iter().rev().filter(|file| file.size() >= sector).take(WITNESSES / 2);
        let places = files.flat_map(|file| [0, file.size() / sector - 1].map(|n| file.bytes.start + n * sector));
        let places = places.filter(|&at| !skipped(&(at..at + sector)));
        let last = catalog
            .files()
            .iter()
            .map(|file| {
                catalog
                    .block_size
                    .offset(file.start)
                    .saturating_add(file.blocks.saturating_mul(catalog.block_size.bytes()))
            })
            .max();
        let used = last.filter(|_| catalog.faults.is_empty()).unwrap_or(storage.size());
        let mut bytes = [FIRST_LINE, &record(b'S', storage.size(), &[]), &record(b'U', used, &[])].concat();
        for at in [catalog.block_size.offset(FIRST_BLOCK)].into_iter().chain(places) {
            for it in read_sector(storage, at) {
                bytes.extend(record(b'W', at, &crc32c(&it).to_be_bytes()));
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
                b'W' => saved.witnesses.extend(data.first_chunk().map(|&sum| (offset, u32::from_be_bytes(sum)))),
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

    /// Whether `storage` is the medium that this was saved from, and has had no other directory since.
    pub fn is_for(&self, storage: &dyn Storage) -> bool {
        let Some((&(first, sum), files)) = self.witnesses.split_first().filter(|_| storage.size() == self.size) else {
            return false;
        };
        let has_other = read_sector(storage, first).is_ok_and(|it| it.starts_with(MAGIC) && crc32c(&it) != sum);
        let untouched = files.iter().filter(|(at, _)| !self.ranges().any(|it| it.contains(at)));
        let verdicts: Vec<_> =
            untouched.filter_map(|&(at, sum)| Some(crc32c(&read_sector(storage, at).ok()?) == sum)).collect();
        let agree = verdicts.iter().filter(|&&agrees| agrees).count();
        !has_other
            && (agree == verdicts.len() || (self.is_full && agree > 0))
            && self.ranges().all(|it| it.end <= self.size)
    }

    /// Whether `storage` has all of it already.
    pub fn is_in_place(&self, storage: &dyn Storage) -> bool {
        let mut found = Vec::new();
        self.overwritten.iter().all(|(offset, data)| {
            found.resize(data.len(), 0);
            storage.read_direct(&mut found, *offset).is_ok() && found == *data
        })
    }

    /// Whether `sector` is the first of the directory that was saved.
    pub fn began_with(&self, sector: &[u8]) -> bool {
        self.witnesses.first().is_some_and(|(_, sum)| sector.get(..SECTOR).is_some_and(|it| crc32c(it) == *sum))
    }

    /// It can be done again after a cut.
    pub fn restore(&self, storage: &dyn Storage) -> io::Result<Restored> {
        self.overwritten.iter().rev().try_for_each(|(offset, data)| storage.write_at(data, *offset))?;
        storage.sync()?;
        if !self.is_in_place(storage) {
            return Err(io::Error::other("what was put back does not read back"));
        }
        Ok(Restored { bytes: self.ranges().map(|it| it.end - it.start).sum(), is_all: !self.is_full })
    }
}
