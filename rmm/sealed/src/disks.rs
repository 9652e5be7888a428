//! Reads a module's disks: samples before the erase, and every block afterwards.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rmm_ground::{Address, DiskFacts, Error, LogicalDisk, Patience};
use rmm_jobs::Progress;

use crate::contents::{Contents, OldSectors, SECTOR};
use crate::{directory, markers};

/// The length of a read. Its data are still in the processor's cache when they are sorted.
const READ_SIZE: u64 = 512 << 10;
/// How many reads sample the disk before the erase. Their fingerprints take up to 9 MiB.
const SAMPLE_READS: u64 = 512;
/// How many connections read side by side, where the module takes that many.
const CONNECTIONS: usize = 4;
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// What is known of the disks from before the erase.
#[derive(Default)]
pub(crate) struct Before {
    pub old_sectors: OldSectors,
    /// The names of the files in the first block of each directory.
    file_names: Vec<String>,
    /// Whether a disk held anything but a fill or a completion volume.
    pub had_data: bool,
    pub markers_planted: u64,
}

/// A connection to one disk, which is opened again when it breaks.
struct Reader<'a> {
    address: &'a Address,
    facts: &'a DiskFacts,
    patience: Patience<'a>,
    disk: Option<LogicalDisk>,
}

impl Reader<'_> {
    /// Runs `work`, again if the connection breaks. A new connection must lead to the same disk.
    fn run<T>(&mut self, mut work: impl FnMut(&mut LogicalDisk) -> Result<T, Error>) -> anyhow::Result<T> {
        self.patience.retry(|| {
            let mut disk = match self.disk.take() {
                Some(disk) => disk,
                None => LogicalDisk::open(self.address, self.facts.lun)?,
            };
            if disk.facts != *self.facts {
                return Err(Error::Refused("the module's disk has another serial number or size by now".into()));
            }
            let result = work(&mut disk)?;
            self.disk = Some(disk);
            Ok(result)
        })
    }

    /// Reads the piece of the disk that has this `index`.
    fn read(&mut self, index: u64) -> anyhow::Result<(Range<u64>, Option<Vec<u8>>)> {
        let bytes = index * READ_SIZE..self.facts.size.min((index + 1).saturating_mul(READ_SIZE));
        let data = self.run(|disk| disk.read(bytes.clone()))?;
        Ok((bytes, data))
    }
}

impl Before {
    /// Samples the disk, and then plants markers on it.
    pub fn prepare(
        &mut self,
        address: &Address,
        facts: &DiskFacts,
        run_id: &str,
        patience: Patience<'_>,
    ) -> anyhow::Result<()> {
        let mut reader = Reader { address, facts, patience, disk: None };
        let pieces = facts.size.div_ceil(READ_SIZE);
        let samples = pieces.min(SAMPLE_READS);
        for n in 0..samples {
            let (bytes, Some(data)) = reader.read(pieces / samples * n)? else { continue };
            let contents = count(&data, bytes.start, facts, &Self::default());
            self.had_data |= contents.first_finding.is_some();
            self.old_sectors.note(&data);
            if n == 0
                && let Some((_, names)) = directory::find(&data, facts)
            {
                self.file_names.extend(names);
            }
        }
        self.markers_planted += reader.run(|disk| markers::plant(disk, run_id))?;
        Ok(())
    }
}

/// Sorts `data`, which were read at `offset` of the disk.
fn count(data: &[u8], offset: u64, facts: &DiskFacts, before: &Before) -> Contents {
    let mut contents = Contents::default();
    let directory = if offset == 0 { directory::find_harmless(data, facts, &before.file_names) } else { None };
    let Some(at) = directory else {
        contents.count(data, offset, &before.old_sectors);
        return contents;
    };
    contents.count(&data[..at], 0, &before.old_sectors);
    contents.completion += SECTOR as u64;
    contents.count(&data[at + SECTOR..], (at + SECTOR) as u64, &before.old_sectors);
    contents
}

/// Reads every block of the disk.
pub(crate) fn read_whole(
    address: &Address,
    facts: &DiskFacts,
    before: &Before,
    patience: Patience<'_>,
    progress: &dyn Progress,
) -> anyhow::Result<Contents> {
    let mut readers = vec![Reader { address, facts, patience, disk: None }];
    readers[0].run(|_| Ok(()))?;
    // A bus takes one initiator, and a module need not take a second session.
    while readers.len() < CONNECTIONS
        && matches!(address, Address::Iscsi(_))
        && let Ok(disk) = LogicalDisk::open(address, facts.lun)
    {
        readers.push(Reader { address, facts, patience, disk: Some(disk) });
    }
    let next_piece = AtomicU64::new(0);
    let unreported_bytes = AtomicU64::new(0);
    let has_failed = AtomicBool::new(false);
    let read_pieces = |mut reader: Reader<'_>| -> anyhow::Result<Contents> {
        let mut contents = Contents::default();
        loop {
            let index = next_piece.fetch_add(1, Relaxed);
            if index >= facts.size.div_ceil(READ_SIZE) || has_failed.load(Relaxed) {
                return Ok(contents);
            }
            let read = reader.read(index);
            has_failed.fetch_or(read.is_err(), Relaxed);
            let (bytes, data) = read?;
            match data {
                Some(data) => contents.add(&count(&data, bytes.start, facts, before)),
                None => contents.count_unreadable(bytes.end - bytes.start, bytes.start),
            }
            unreported_bytes.fetch_add(bytes.end - bytes.start, Relaxed);
        }
    };
    thread::scope(|scope| {
        let workers: Vec<_> = readers.into_iter().map(|reader| scope.spawn(|| read_pieces(reader))).collect();
        while !workers.iter().all(|it| it.is_finished()) {
            thread::sleep(POLL_INTERVAL);
            progress.advance(unreported_bytes.swap(0, Relaxed));
        }
        let mut contents = Contents::default();
        for worker in workers {
            contents.add(&worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(contents)
    })
}
