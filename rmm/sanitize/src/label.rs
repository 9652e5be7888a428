//! The label: a record on the medium itself, which carries its sanitize status from station to station.
//!
//! While a sanitize is unfinished, a label says so. After a sanitize that has mapped out blocks, a label holds the map.
//! Other media have no label. A label is four lines of text at one of a few fixed offsets, called sites, which
//! docs/reference/file-formats.md describes.
//!
//! A label proves nothing, since anyone can write one. It decides how a medium is read, and never affects a verdict.

use std::ops::Range;
use std::time::Duration;

use rmm_media::{AlignedBuffer, BlockId, BlockSize, Extent, Geometry, Storage};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::traces::SECTOR;
use crate::{BadBlock, Circumstance, EraseStatus, MAX_BAD_BLOCKS, RunState, Step, Table};

const FORMAT: u32 = 1;
const MAGIC: &str = "RMM LABEL ";
/// A label occupies a multiple of this many bytes. An unfinished run's label occupies exactly this many.
pub(crate) const SITE_SIZE: u64 = 4096;
const DIRECTORY_MAGIC: &[u8] = b"FORTYtwo";
const UNREADABLE: &str = "unreadable";
const MAX_LENGTH: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LabelError {
    #[error("its label has format {0}, and this version of rmm reads up to {FORMAT}; use a newer rmm")]
    TooNew(u32),
    #[error(
        "its label at byte {0} is damaged or gone, so it is not known which blocks are mapped out; only a new sanitize opens it"
    )]
    Damaged(u64),
}

/// Bad blocks that were found in the same way, step and run, and have the same erase status.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
struct BadBlockGroup {
    circumstance: Circumstance,
    step: Step,
    run: u32,
    standing: EraseStatus,
    ids: Vec<BlockId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Label {
    /// The label's offset on the medium. The same bytes elsewhere, as in a stored image, do not count as a label.
    pub offset: u64,
    /// The offset of the label's first copy.
    pub(crate) first: u64,
    pub run: u32,
    pub run_id: String,
    pub is_finished: bool,
    pub block_size: BlockSize,
    pub geometry: Geometry,
    /// The digest of the raw medium's directory when this label was written. Another directory means that other
    /// software has formatted the medium since, and makes the label void.
    directory: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    label_blocks: Vec<BlockId>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    bad_blocks: Vec<BadBlockGroup>,
    /// The bad blocks that have shown old data after a write. No later run may secure them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) kept_old_data: Vec<BlockId>,
}

/// How far the label's sites are from an end of the medium.
fn site_distances() -> impl Iterator<Item = u64> {
    std::iter::once(0).chain(std::iter::successors(Some(2 * SITE_SIZE), |distance| distance.checked_mul(8)))
}

/// The label sites of a medium of `size` bytes: the low sites in its first quarter, and the high sites in its last.
pub(crate) fn sites(size: u64) -> [Vec<Range<u64>>; 2] {
    let site_distances = || site_distances().take_while(|&distance| distance <= size / 4);
    let last = (size / SITE_SIZE).checked_sub(1).filter(|&last| last > 0).map(|last| last * SITE_SIZE);
    let low = site_distances().filter(|at| at + SITE_SIZE <= size).map(|at| at..at + SITE_SIZE).collect();
    let high = site_distances().filter_map(|distance| Some(last? - distance)).map(|at| at..at + SITE_SIZE).collect();
    [low, high]
}

/// Reads small ranges with retries, so that a transient error does not make a medium look unlabelled.
pub(crate) struct RetryingReader<'a> {
    raw: &'a dyn Storage,
    pause: Box<dyn FnMut(Duration) + 'a>,
    /// The total time left to wait for an unresponsive medium.
    wait_left: Duration,
}

impl<'a> RetryingReader<'a> {
    pub fn new(raw: &'a dyn Storage) -> Self {
        Self::with_pause(raw, std::thread::sleep)
    }

    pub fn with_pause(raw: &'a dyn Storage, pause: impl FnMut(Duration) + 'a) -> Self {
        Self { raw, pause: Box::new(pause), wait_left: Duration::from_secs(5) }
    }

    pub fn size(&self) -> u64 {
        self.raw.size()
    }

    pub fn read(&mut self, offset: u64, length: u64) -> Option<AlignedBuffer> {
        const POLL_INTERVAL: Duration = Duration::from_millis(100);
        let raw = self.raw;
        if offset + length > raw.size() {
            return None;
        }
        let mut bytes = AlignedBuffer::filled(0, length as usize);
        for _ in 0..2 {
            match raw.read_direct(&mut bytes, offset) {
                Ok(()) => return Some(bytes),
                Err(error) if !rmm_os::errors::is_transient(&error) => return None,
                Err(_) => {}
            }
            let responds_at =
                |eighth| raw.read_direct(&mut [0], raw.size() / SITE_SIZE * eighth / 8 * SITE_SIZE).is_ok();
            while !self.wait_left.is_zero() && !(3..=5).any(responds_at) {
                (self.pause)(POLL_INTERVAL);
                self.wait_left = self.wait_left.saturating_sub(POLL_INTERVAL);
            }
        }
        None
    }

    /// A digest of the first sector of the directory that is found if the label and its map are ignored.
    /// It is [`UNREADABLE`] if no directory is found, but a place where one may stand cannot be read.
    pub fn raw_directory_digest(&mut self) -> Option<String> {
        let mut has_unreadable_candidate = false;
        for size in BlockSize::all().filter(|size| size.bytes() + SECTOR <= self.raw.size()).collect::<Vec<_>>() {
            let Some(sector) = self.read(size.bytes(), SECTOR) else {
                has_unreadable_candidate = true;
                continue;
            };
            // The first edition states no block size.
            let block_size_matches = sector[12..16] == size.get().to_be_bytes()
                || (sector[12..16] == [0xFF; 4] && size.bytes() <= SITE_SIZE);
            if sector.starts_with(DIRECTORY_MAGIC) && block_size_matches {
                return Some(hex::encode(&Sha256::digest(&*sector)[..8]));
            }
        }
        has_unreadable_candidate.then(|| UNREADABLE.into())
    }

    /// Whether hosts would find a directory, with the blocks of `table` mapped out.
    pub fn has_mapped_volume(&mut self, table: &Table, geometry: Geometry) -> bool {
        let extents = Extent::around(table.mapped_out(), geometry, self.raw.size());
        for at in BlockSize::all().map(BlockSize::bytes) {
            if let Some(extent) = extents.iter().find(|extent| extent.logical_end() > at)
                && let Some(sector) = self.read(extent.raw.start + at - extent.logical, SECTOR)
                && sector.starts_with(DIRECTORY_MAGIC)
            {
                return true;
            }
        }
        false
    }
}

/// The result of searching a medium's label sites.
#[derive(Default)]
pub(crate) struct LabelSearch {
    /// The latest label, unless it is void.
    pub label: Option<Label>,
    /// The highest run number, void labels included.
    pub runs: u32,
    /// Set if a site begins like a label, and no whole label was found.
    pub error: Option<LabelError>,
}

impl Label {
    /// The label of an unfinished run for the site at `offset`, which lists the bad blocks of `table`.
    pub(crate) fn new(run_state: &RunState, table: &Table, offset: u64, directory: Option<String>) -> Self {
        let mut bad_blocks = Vec::<BadBlockGroup>::new();
        let run = &run_state.record.run;
        for (id, entry) in table.iter() {
            let BadBlock { circumstance, found_in_step: step, found_in_run: run, standing, .. } = *entry;
            let is_same_group = |it: &&mut BadBlockGroup| {
                (it.circumstance, it.step, it.run, it.standing) == (circumstance, step, run, standing)
            };
            match bad_blocks.iter_mut().find(is_same_group) {
                Some(group) => group.ids.push(id),
                None => bad_blocks.push(BadBlockGroup { circumstance, step, run, standing, ids: vec![id] }),
            }
        }
        // A rehearsal's faults are not the medium's.
        let is_real_bad_block = |id: &BlockId| table.standing(*id).is_some() && !run.medium.simulated_faults;
        Self {
            offset,
            first: offset,
            run: run.number,
            run_id: run.id(),
            is_finished: false,
            block_size: run.block_size,
            geometry: run_state.record.geometry,
            directory,
            label_blocks: table.label_blocks.clone(),
            bad_blocks,
            kept_old_data: run_state.annex.kept_old_data.iter().copied().filter(is_real_bad_block).collect(),
        }
    }

    pub fn table(&self) -> Table {
        let entries = self.bad_blocks.iter().flat_map(|group| {
            let entry =
                BadBlock { standing: group.standing, ..BadBlock::found(group.circumstance, group.step, group.run) };
            group.ids.iter().map(move |&id| (id, entry.clone()))
        });
        Table { label_blocks: self.label_blocks.clone(), ..entries.collect() }
    }

    pub(crate) fn emit(&self) -> Vec<u8> {
        let notice =
            if self.is_finished { "Blocks are mapped out: read this with rmm." } else { "A sanitize is unfinished." };
        let body = format!("{notice}\n{}\n", serde_json::to_string(self).unwrap_or_default());
        format!("{MAGIC}{FORMAT} {}\n{body}{}\n", body.len(), checksum(body.as_bytes())).into_bytes()
    }

    /// Returns the label's bytes from its first site on, with a copy at each low site that has room before `end`. The
    /// copies keep the map if a partition table is written by mistake.
    pub(crate) fn emit_with_copies(&self, end: u64) -> Vec<u8> {
        let mut bytes = Self { offset: self.first, ..self.clone() }.emit();
        for offset in site_distances().skip_while(|&at| at <= self.first).take_while(|&at| at < end) {
            let copy = Self { offset, ..self.clone() }.emit();
            if offset - self.first >= bytes.len() as u64
                && offset + (copy.len() as u64).next_multiple_of(SITE_SIZE) <= end
            {
                bytes.resize((offset - self.first) as usize, 0xFF);
                bytes.extend(copy);
            }
        }
        bytes
    }

    /// The label that `bytes` begin with, if they hold all of it.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let (FORMAT, body) = parse_header(bytes)? else { return None };
        let sum = bytes.get(body.end..body.end + CHECKSUM_LENGTH)?;
        let body = bytes.get(body)?;
        if sum != checksum(body).as_bytes() {
            return None;
        }
        let json = body.split(|&byte| byte == b'\n').nth(1)?;
        let label: Self = serde_json::from_slice(json).ok()?;
        let blocks = label.bad_blocks.iter().map(|group| group.ids.len()).sum::<usize>();
        (blocks.max(label.label_blocks.len()) <= MAX_BAD_BLOCKS).then_some(label)
    }

    pub(crate) fn read_at(reader: &mut RetryingReader<'_>, offset: u64) -> Result<Option<Self>, LabelError> {
        let Some(start) = reader.read(offset, SITE_SIZE).filter(|start| start.starts_with(MAGIC.as_bytes())) else {
            return Ok(None);
        };
        let length = match parse_header(&start) {
            Some((..=FORMAT, body)) => (body.end + CHECKSUM_LENGTH) as u64,
            Some((format, _)) => return Err(LabelError::TooNew(format)),
            None => return Err(LabelError::Damaged(offset)),
        };
        let whole =
            if length <= SITE_SIZE { Some(start) } else { reader.read(offset, length.next_multiple_of(SITE_SIZE)) };
        let label = whole.and_then(|bytes| Self::parse(&bytes)).ok_or(LabelError::Damaged(offset))?;
        if label.offset != offset {
            return Ok(None);
        }
        let blocks = label.table().mapped_out();
        let size = reader.size();
        let usable = Extent::around(blocks.iter().copied(), label.geometry, size).last().map_or(0, Extent::logical_end);
        let fits = blocks.iter().all(|id| id.0 < label.geometry.blocks(size)) && label.first <= offset;
        let has_room = !label.is_finished || label.block_size.blocks_in(usable) >= 3;
        if fits && has_room { Ok(Some(label)) } else { Err(LabelError::Damaged(offset)) }
    }

    /// Reads every site. A block that has gone bad may keep an old label, so the latest label counts.
    pub(crate) fn find(raw: &dyn Storage) -> LabelSearch {
        let mut found = LabelSearch::default();
        let mut reader = RetryingReader::new(raw);
        let rank = |it: &Self| (it.run, it.is_finished, it.offset == it.first);
        for site in sites(raw.size()).concat() {
            match Self::read_at(&mut reader, site.start) {
                Ok(Some(label)) if found.label.as_ref().is_none_or(|best| rank(&label) >= rank(best)) => {
                    found.label = Some(label);
                }
                Err(error) if found.error.is_none() => found.error = Some(error),
                _ => {}
            }
        }
        if found.label.is_none() && found.error.is_none() {
            return found;
        }
        let directory = reader.raw_directory_digest().filter(|digest| digest != UNREADABLE);
        found.runs = found.label.as_ref().map_or(0, |label| label.run);
        if found.label.is_some() || directory.is_some() {
            found.error = None;
        }
        if let Some(label) = &found.label
            && label.is_void(directory.as_deref(), &mut reader)
        {
            found.label = None;
        }
        found
    }

    /// Whether other software has formatted the medium since the label was written. `directory` is the digest of the
    /// raw medium's directory now.
    fn is_void(&self, directory: Option<&str>, reader: &mut RetryingReader<'_>) -> bool {
        let mut has_volume = || reader.has_mapped_volume(&self.table(), self.geometry);
        if directory.is_none() || self.directory.as_deref() == directory {
            // A file system of another kind may have overwritten the label's first copy.
            self.offset != self.first && !has_volume()
        } else if self.directory.as_deref() == Some(UNREADABLE) {
            // The directory may be an old one, in a sector that can be read again.
            self.is_finished && !has_volume()
        } else {
            true
        }
    }
}

const CHECKSUM_LENGTH: usize = 16;

fn checksum(body: &[u8]) -> String {
    hex::encode(&Sha256::digest(body)[..CHECKSUM_LENGTH / 2])
}

/// Parses a label's first line, and returns the format number and the byte range of the body.
fn parse_header(bytes: &[u8]) -> Option<(u32, Range<usize>)> {
    let end = bytes.iter().take(64).position(|&byte| byte == b'\n')?;
    let (format, length) = str::from_utf8(&bytes[..end]).ok()?.strip_prefix(MAGIC)?.split_once(' ')?;
    let length = length.parse().ok().filter(|&length: &usize| length <= MAX_LENGTH)?;
    Some((format.parse().ok()?, end + 1..end + 1 + length))
}
