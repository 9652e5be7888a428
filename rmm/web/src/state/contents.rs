//! What the cartridge holds, in brief.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use rmm_device::{Device, Error, Media};
use rmm_media::{BlockFault, BlockId, FaultKind, overlap};
use rmm_volume::File;
use schemars::JsonSchema;
use serde::Serialize;

use super::{RETRY_INTERVAL, Readings};
use crate::files::directory_faults;
use crate::media::{Cell, RawOffsets, UsageMap};

const MAX_NAMES: usize = 4;
const MAX_FAULTS: usize = 20;
const MAX_FAULTY_BLOCKS: usize = 50;

#[derive(JsonSchema, Serialize)]
pub(crate) struct Contents {
    /// The ticket from before the directory was read. An order that carries it destroys nothing that is not told here.
    ticket: String,
    /// Null if there is no directory, or if it cannot be read now.
    pub volume: Option<VolumeSummary>,
    /// Whether the media was open to hosts.
    pub is_open: bool,
    /// Why the directory of open media cannot be read.
    pub read_error: Option<String>,
    physical_blocks: u64,
    /// The first 50 of the blocks that have a simulated fault.
    faulty_blocks: Vec<FaultyBlock>,
    faulty_block_count: usize,
    #[serde(skip)]
    pub map: Vec<MapRun>,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct VolumeSummary {
    name: String,
    /// Changes when `/api/files` would list something else.
    version: String,
    pub files: usize,
    bytes: u64,
    free_bytes: u64,
    /// The names of the last few files, the last one first.
    last_names: Vec<String>,
    /// The first 20 faults of the directory, with the flights that it does not list.
    faults: Vec<String>,
    pub fault_count: usize,
    /// The first few files in which a read has failed lately.
    pub unreadable_names: Vec<String>,
    /// Whether its one file is that with which a sanitize fills the volume.
    pub has_completion_file: bool,
    /// Whether the directory has a fault with which it takes no more files.
    #[serde(skip)]
    pub needs_repair: bool,
}

#[derive(JsonSchema, Serialize)]
struct FaultyBlock {
    id: BlockId,
    fault: FaultKind,
    /// The first few files that have bytes in it.
    files: Vec<String>,
    /// Whether it has the start of the directory.
    has_directory: bool,
}

/// Neighbouring cells of the usage map that look alike.
#[derive(Clone, JsonSchema, Serialize)]
pub(crate) struct MapRun {
    holds: CellKind,
    cells: u32,
}

/// The most notable thing in a cell. Files alternate between two kinds, so that neighbours can be told apart.
#[derive(Clone, Copy, PartialEq, Eq, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
enum CellKind {
    Failed,
    MappedOut,
    Faulty,
    OddFile,
    EvenFile,
    Free,
    Unknown,
}

/// All that the contents depend on.
#[derive(PartialEq)]
pub(super) struct ContentsKey {
    ticket: String,
    is_open: bool,
    state: u8,
    bad_blocks: usize,
    failed_reads: Vec<Range<u64>>,
    faults: Vec<(BlockId, FaultKind)>,
    /// Counts up while the directory cannot be read.
    tries: Option<u128>,
}

impl Readings {
    /// The latest reading, unless the cartridge has been changed, erased, opened or closed since. Never waits.
    pub(super) fn contents(&self, device: &Device, faulty: Vec<BlockFault>) -> Option<Arc<Contents>> {
        let media = device.media.clone();
        let is_open = media.disk().is_ok();
        let has_failed = self.contents.last().is_some_and(|it| it.read_error.is_some());
        let key = ContentsKey {
            ticket: media.ticket(),
            is_open,
            state: media.state().code(),
            bad_blocks: media.history().table.len(),
            failed_reads: media.failed_reads(),
            faults: faulty.iter().map(|it| (it.id, it.fault)).collect(),
            tries: has_failed.then(|| self.tick(RETRY_INTERVAL)),
        };
        let contents = self.contents.latest(key, move || Contents::read(&media, &faulty))?;
        let is_current = contents.is_open == is_open && device.media.redeem(&contents.ticket).is_ok();
        if is_current { Some(contents) } else { None }
    }
}

impl Contents {
    fn read(media: &Arc<Media>, faulty: &[BlockFault]) -> Self {
        let ticket = media.ticket();
        let (volume, is_open, read_error) = match media.volume() {
            Ok(volume) => (volume, true, None),
            Err(Error::Refused(_)) => (None, false, None),
            Err(error) => (None, true, Some(error.to_string())),
        };
        let raw_offsets = RawOffsets::of(media);
        let usage = UsageMap::of(media, volume.as_deref(), &raw_offsets, faulty);
        let files = volume.as_ref().map(|it| it.catalog.files()).unwrap_or_default();
        let failed_reads = media.failed_reads();
        let is_unreadable = |file: &&File| failed_reads.iter().any(|bytes| overlap(bytes, &file.bytes));
        let summary = volume.as_ref().map(|volume| {
            let mut faults = directory_faults(media, volume).unwrap_or_else(|error| vec![error.to_string()]);
            let fault_count = faults.len();
            faults.truncate(MAX_FAULTS);
            VolumeSummary {
                name: volume.catalog.name.to_string(),
                version: version_of(files),
                files: files.len(),
                bytes: files.iter().map(File::size).fold(0, u64::saturating_add),
                free_bytes: usage.free_bytes.unwrap_or(0),
                last_names: files.iter().rev().take(MAX_NAMES).map(|file| file.name.to_string()).collect(),
                faults,
                fault_count,
                unreadable_names: files
                    .iter()
                    .filter(is_unreadable)
                    .take(MAX_NAMES)
                    .map(|file| file.name.to_string())
                    .collect(),
                has_completion_file: files.len() == 1 && media.has_completion_file(),
                needs_repair: volume.catalog.faults.iter().any(|fault| !fault.is_harmless_to_writers()),
            }
        });
        let locate = |block: &BlockFault| {
            let span = media.geometry().span(block.id, u64::MAX);
            let is_hit = |file: &&File| overlap(&span, &raw_offsets.range(&file.bytes));
            FaultyBlock {
                id: block.id,
                fault: block.fault,
                files: files.iter().filter(is_hit).take(MAX_NAMES).map(|file| file.name.to_string()).collect(),
                has_directory: span.contains(&raw_offsets.offset(media.block_size().bytes())),
            }
        };
        Self {
            ticket,
            map: runs_of(&usage.cells, summary.is_some()),
            volume: summary,
            is_open,
            read_error,
            physical_blocks: media.physical_blocks(),
            faulty_blocks: faulty.iter().take(MAX_FAULTY_BLOCKS).map(locate).collect(),
            faulty_block_count: faulty.len(),
        }
    }
}

fn version_of(files: &[File]) -> String {
    let mut hasher = DefaultHasher::new();
    for file in files {
        (file.name.as_str(), &file.bytes, file.times.created(), file.times.closed()).hash(&mut hasher);
    }
    format!("{:016x}", hasher.finish())
}

fn runs_of(cells: &[Cell], has_directory: bool) -> Vec<MapRun> {
    let mut runs: Vec<MapRun> = Vec::new();
    for cell in cells {
        let holds = match cell.file {
            _ if cell.failed > 0 => CellKind::Failed,
            _ if cell.bad > 0 => CellKind::MappedOut,
            _ if cell.faulty > 0 => CellKind::Faulty,
            Some(number) if number % 2 == 1 => CellKind::OddFile,
            Some(_) => CellKind::EvenFile,
            None if has_directory => CellKind::Free,
            None => CellKind::Unknown,
        };
        match runs.last_mut() {
            Some(last) if last.holds == holds => last.cells += 1,
            _ => runs.push(MapRun { holds, cells: 1 }),
        }
    }
    runs
}
