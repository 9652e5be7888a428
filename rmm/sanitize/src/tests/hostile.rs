//! A simulated drive with the defects and caches of real drives. Its cells hold the data that a laboratory would find.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::ops::Range;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rmm_media::{EraseCommand, EraseProgress, Purge, Storage};

use super::errno::Errno;

pub const SECTOR: usize = 512;
const SECRET: &[u8; 8] = b"TOP-0#1!";

pub fn has_secret(bytes: &[u8]) -> bool {
    bytes.windows(4).any(|window| window == &SECRET[..4])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// A transfer that touches the sector fails.
    Dead,
    /// A transfer that touches the sector fails, and the drive is gone for two seconds.
    Resets,
    Unreadable,
    Unwritable,
    /// The sector reports success for writes, and keeps its old data.
    IgnoresWrites,
    /// Like `IgnoresWrites`, and a write that touches it loses the eight sectors after it too.
    LosesNeighbours,
    /// Like `IgnoresWrites`, but a sector of zeros or of ones is kept as a flag, and reads back until the next write.
    Flags,
    /// Like `IgnoresWrites`, but it has a second copy that is sound. Reads take turns between the two.
    Mirrored,
    /// Like `IgnoresWrites`, and a write of more than one sector that touches it fails.
    Worn,
    /// Like `IgnoresWrites`, but the cache keeps what was written for good, and the next flush fails.
    Pinned,
    /// Like `Pinned`, but the first write of any new data fails instead of the flush.
    FailsFirstWrite,
    /// A write to the sector disconnects the drive until it is plugged in again.
    Disconnects,
}

/// A one-off fault at one transfer or flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransientFault {
    /// For this many milliseconds everything fails, or only the writes. The cache is lost.
    Glitch { milliseconds: u64, errno: Errno, reads_still_work: bool },
    /// The write stops in the middle of a sector, and reports an error.
    Torn,
    /// The write's second half is lost, and it reports success.
    Dropped,
    /// The read reports success, and delivers nothing.
    EmptyRead,
    /// The cache is lost without any error.
    QuietReset,
    /// The read's first sector comes from a stale copy.
    StaleCopy,
    /// The read has a wrong bit.
    FlippedBit,
    /// The read has a wrong bit in the middle of every sector.
    FlippedBitInEachSector,
    /// The cache is lost, a write is torn, and the drive is gone.
    PowerCut,
    /// Another card, full of secrets, is put in the reader. The transfer fails.
    Swap,
    /// This many of the next flushes fail.
    FlushesFail(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OwnErase {
    #[default]
    None,
    Zeros,
    Noise,
    /// The erase leaves zeros, and no sector can be read until it is written.
    Unreadable,
    /// The erase reports success, but leaves everything from this sector on unerased.
    StopsAt(usize),
}

/// How a drive behaves, and what will go wrong with it.
#[derive(Clone, Debug, Default)]
pub struct Behaviour {
    /// Each defective cell's defect, and the number of the operation at which the defect appears.
    pub defects: BTreeMap<usize, (Defect, usize)>,
    /// A range of addresses that reach the wrong cells, and the first of those cells.
    pub alias: Option<(Range<usize>, usize)>,
    /// The cache's size in sectors. Writes wait there for a flush or for room, and reads are answered from there.
    pub cache: usize,
    /// The cache also keeps this many of the sectors that were asked for twice within sixteen others.
    pub twice_used: usize,
    /// Only pieces of up to eight sectors get a place in the cache. Longer writes update already cached sectors.
    pub caches_only_small_writes: bool,
    pub ignores_flushes: bool,
    /// A write that fails has written the sectors before the bad one.
    pub writes_up_to_error: bool,
    pub transient_faults: BTreeMap<usize, TransientFault>,
    pub own_erase: OwnErase,
}

#[derive(Default)]
pub struct DriveState {
    pub behaviour: Behaviour,
    pub cells: Vec<u8>,
    /// The cached sectors, oldest first: the address, the data, and whether those have yet to be written.
    cache: VecDeque<(usize, Vec<u8>, bool)>,
    /// The addresses that were last asked for, oldest first.
    recent: VecDeque<usize>,
    /// The addresses that were asked for twice, with their data, oldest first.
    twice_used: VecDeque<(usize, Vec<u8>)>,
    /// The byte that each cell with [`Defect::Flags`] reads back as.
    flags: BTreeMap<usize, u8>,
    pinned: BTreeMap<usize, Vec<u8>>,
    /// The addresses that have not been written since an [`OwnErase::Unreadable`].
    unwritten: BTreeSet<usize>,
    second_copies: BTreeMap<usize, (Vec<u8>, bool)>,
    pub operations: usize,
    pub log: Vec<(&'static str, u8, Range<u64>)>,
    now: Duration,
    outage: Option<(Duration, Errno, bool)>,
    failing_flushes: u32,
    pub has_power: bool,
}

pub struct HostileDrive(Mutex<DriveState>);

impl HostileDrive {
    /// A drive whose cells are full of secrets.
    pub fn new(size: usize, behaviour: Behaviour) -> Self {
        let cells = SECRET.iter().copied().cycle().take(size).collect();
        Self(Mutex::new(DriveState { behaviour, cells, has_power: true, ..DriveState::default() }))
    }

    pub fn state(&self) -> MutexGuard<'_, DriveState> {
        self.0.lock()
    }
}

impl DriveState {
    fn span(&self, sector: usize) -> Range<usize> {
        sector * SECTOR..self.cells.len().min((sector + 1) * SECTOR)
    }

    pub fn cell_of(&self, address: usize) -> usize {
        match &self.behaviour.alias {
            Some((addresses, first)) if addresses.contains(&address) => first + address - addresses.start,
            _ => address,
        }
    }

    pub fn cell(&self, cell: usize) -> &[u8] {
        &self.cells[self.span(cell)]
    }

    pub fn defect(&self, cell: usize) -> Option<Defect> {
        self.behaviour.defects.get(&cell).filter(|(_, from)| *from <= self.operations).map(|(defect, _)| *defect)
    }

    /// Whether some address has always taken writes to `cell`.
    pub fn can_overwrite(&self, cell: usize) -> bool {
        (0..self.cells.len().div_ceil(SECTOR)).any(|address| self.cell_of(address) == cell)
            && self.defect(cell).is_none_or(|defect| defect == Defect::Unreadable)
    }

    pub fn advance_time(&mut self, time: Duration) {
        self.now += time;
    }

    /// Fills `sectors` with secrets, as another recorder would. That includes cells which are going to go bad.
    pub fn write_secrets(&mut self, sectors: Range<usize>) {
        self.write_back();
        self.cache.clear();
        for cell in sectors.map(|address| self.cell_of(address)).collect::<Vec<_>>() {
            let span = self.span(cell);
            self.flags.remove(&cell);
            for (byte, secret) in self.cells[span].iter_mut().zip(SECRET.iter().cycle()) {
                *byte = *secret;
            }
        }
    }

    fn store(&mut self, address: usize, data: &[u8]) {
        self.unwritten.remove(&address);
        let cell = self.cell_of(address);
        self.flags.remove(&cell);
        if self.defect(cell) == Some(Defect::Mirrored) {
            self.second_copies.entry(cell).or_default().0 = data.into();
        }
        if self.defect(cell) == Some(Defect::Flags) && [0, 0xFF].iter().any(|flag| data.iter().all(|byte| byte == flag))
        {
            self.flags.insert(cell, data[0]);
        }
        if self.defect(cell).is_none_or(|defect| defect == Defect::Unreadable) {
            self.cells[cell * SECTOR..][..data.len()].copy_from_slice(data);
        }
    }

    pub fn write_back(&mut self) {
        for (address, data, is_dirty) in std::mem::take(&mut self.cache) {
            if is_dirty {
                self.store(address, &data);
            }
            self.cache.push_back((address, data, false));
        }
    }

    /// Notes that `address` was asked for, and holds `data`.
    fn note_access(&mut self, address: usize, data: &[u8]) {
        let before = self.twice_used.len();
        self.twice_used.retain(|(other, _)| *other != address);
        if self.twice_used.len() < before || self.recent.contains(&address) {
            self.twice_used.push_back((address, data.into()));
        }
        self.recent.push_back(address);
        self.recent.drain(..self.recent.len().saturating_sub(16));
        self.twice_used.drain(..self.twice_used.len().saturating_sub(self.behaviour.twice_used));
    }

    fn write_past_cache(&mut self, address: usize, data: &[u8]) {
        for entry in self.cache.iter_mut().filter(|(other, ..)| *other == address) {
            entry.1 = data.into();
        }
        self.store(address, data);
    }

    fn write_to_cache(&mut self, address: usize, data: &[u8]) {
        self.note_access(address, data);
        self.cache.retain(|(other, ..)| *other != address);
        self.cache.push_back((address, data.into(), true));
        while self.cache.len() > self.behaviour.cache {
            if let Some((address, data, true)) = self.cache.pop_front() {
                self.store(address, &data);
            }
        }
    }

    fn start_outage(&mut self, milliseconds: u64, errno: Errno, reads_still_work: bool) {
        self.outage = Some((self.now + Duration::from_millis(milliseconds), errno, reads_still_work));
        self.cache.clear();
    }

    /// Counts an operation and applies its transient fault. Returns the transient fault, for the caller to apply any
    /// remaining effect.
    fn begin_operation(&mut self, is_read: bool) -> io::Result<Option<TransientFault>> {
        if !self.has_power {
            return Err(Errno::NODEV.into());
        }
        let transient_fault = self.behaviour.transient_faults.get(&self.operations).copied();
        self.operations += 1;
        self.now += Duration::from_micros(100);
        match transient_fault {
            Some(TransientFault::Glitch { milliseconds, errno, reads_still_work }) => {
                self.start_outage(milliseconds, errno, reads_still_work)
            }
            Some(TransientFault::FlushesFail(count)) => self.failing_flushes = self.failing_flushes.max(count),
            Some(TransientFault::QuietReset) => self.cache.clear(),
            Some(TransientFault::Swap) => {
                self.write_secrets(0..self.cells.len().div_ceil(SECTOR));
                self.behaviour.alias = Some((100..101, 103));
                return Err(Errno::IO.into());
            }
            Some(TransientFault::PowerCut) => {
                self.has_power = false;
                self.cache.clear();
                return Ok(transient_fault);
            }
            _ => {}
        }
        match self.outage.filter(|&(end, _, reads_still_work)| self.now < end && !(is_read && reads_still_work)) {
            Some((_, errno, _)) => Err(errno.into()),
            None => Ok(transient_fault),
        }
    }

    /// The first of `sectors` that makes a transfer fail.
    fn first_failing_sector(&mut self, mut sectors: Range<usize>, failing_defect: Defect) -> Option<usize> {
        let bad = sectors.find(|&at| {
            self.defect(self.cell_of(at)).is_some_and(|it| [Defect::Dead, Defect::Resets, failing_defect].contains(&it))
        })?;
        if self.defect(self.cell_of(bad)) == Some(Defect::Resets) {
            self.write_back();
            self.start_outage(2000, Errno::IO, false);
        }
        Some(bad)
    }
}

impl HostileDrive {
    fn write(&self, operation: &'static str, data: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.state();
        let first = offset as usize / SECTOR;
        assert!(offset.is_multiple_of(SECTOR as u64) && offset as usize + data.len() <= state.cells.len());
        // A label's bytes depend on the run's random ID, so any one of them may look like a pattern.
        let fill = if data.iter().all(|&byte| byte == data[0]) { data[0] } else { 0 };
        state.log.push((operation, fill, offset..offset + data.len() as u64));
        let transient_fault = state.begin_operation(false)?;
        let count = data.len().div_ceil(SECTOR);
        let touches = |defect| (first..first + count).any(|at| state.defect(state.cell_of(at)) == Some(defect));
        let loses_neighbours =
            (first..first + count).find(|&at| state.defect(state.cell_of(at)) == Some(Defect::LosesNeighbours));
        if touches(Defect::Disconnects) {
            state.has_power = false;
            return Err(Errno::NODEV.into());
        }
        if touches(Defect::Worn) && count > 1 {
            return Err(Errno::IO.into());
        }
        for (address, sector) in (first..).zip(data.chunks(SECTOR)) {
            let Some(defect @ (Defect::Pinned | Defect::FailsFirstWrite)) = state.defect(address) else { continue };
            let is_new = state.pinned.insert(address, sector.into()).is_none_or(|old| old != sector);
            state.failing_flushes = u32::from(defect == Defect::Pinned);
            if is_new && defect == Defect::FailsFirstWrite {
                return Err(Errno::IO.into());
            }
        }
        let bad = state.first_failing_sector(first..first + count, Defect::Unwritable);
        let sectors_written = match (bad, transient_fault) {
            (Some(bad), _) => (bad - first) * usize::from(state.behaviour.writes_up_to_error),
            (_, Some(TransientFault::Torn | TransientFault::Dropped | TransientFault::PowerCut)) => count / 2,
            _ => count,
        };
        for (address, sector) in (first..).zip(data.chunks(SECTOR)).take(sectors_written) {
            if loses_neighbours.is_none_or(|at| !(at..=at + 8).contains(&address)) {
                // A bridge cuts a long write up, and its last piece may be a small one.
                let is_last_piece = address >= first + count / 16 * 16 && count % 16 <= 8;
                if state.behaviour.caches_only_small_writes && count > 8 && !is_last_piece {
                    state.write_past_cache(address, sector);
                } else {
                    state.write_to_cache(address, sector);
                }
            }
        }
        match (bad, transient_fault) {
            (None, Some(transient_fault @ (TransientFault::Torn | TransientFault::PowerCut))) => {
                let torn = &data[sectors_written * SECTOR..];
                state.store(first + sectors_written, &torn[..torn.len().min(SECTOR) / 2]);
                if transient_fault == TransientFault::PowerCut {
                    state.cache.clear();
                }
                Err(Errno::IO.into())
            }
            (Some(_), _) => Err(Errno::NODATA.into()),
            _ => Ok(()),
        }
    }
}

impl Storage for HostileDrive {
    fn size(&self) -> u64 {
        self.state().cells.len() as u64
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        panic!("a read through the page cache")
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        panic!("a write through the page cache")
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut state = self.state();
        let first = offset as usize / SECTOR;
        assert!(offset.is_multiple_of(SECTOR as u64) && offset as usize + buf.len() <= state.cells.len());
        state.log.push(("read", 0, offset..offset + buf.len() as u64));
        let transient_fault = state.begin_operation(true)?;
        match transient_fault {
            Some(TransientFault::PowerCut) => return Err(Errno::IO.into()),
            Some(TransientFault::EmptyRead) => return Ok(()),
            _ => {}
        }
        let sectors = first..first + buf.len().div_ceil(SECTOR);
        if state.unwritten.range(sectors.clone()).next().is_some()
            || state.first_failing_sector(sectors, Defect::Unreadable).is_some()
        {
            return Err(Errno::IO.into());
        }
        for (address, sector) in (first..).zip(buf.chunks_mut(SECTOR)) {
            let cached = state.cache.iter().find(|(other, ..)| *other == address).map(|(_, data, _)| &data[..]);
            sector.copy_from_slice(&cached.unwrap_or(state.cell(state.cell_of(address)))[..sector.len()]);
            if cached.is_none()
                && let Some(&flag) = state.flags.get(&state.cell_of(address))
            {
                sector.fill(flag);
            }
            if let Some((copy, is_copy_read)) = state.second_copies.get_mut(&address) {
                *is_copy_read ^= true;
                if *is_copy_read {
                    for (byte, copy) in sector.iter_mut().zip(&*copy) {
                        *byte = *copy;
                    }
                }
            }
            if let Some(data) = state.pinned.get(&address) {
                sector.copy_from_slice(data);
            }
            let twice_used = state.twice_used.iter().find(|(other, _)| *other == address);
            if let Some((_, data)) = twice_used {
                sector.copy_from_slice(data);
            }
            state.note_access(address, sector);
        }
        if transient_fault == Some(TransientFault::StaleCopy) {
            for (byte, secret) in buf.iter_mut().take(SECTOR).zip(SECRET.iter().cycle()) {
                *byte = *secret;
            }
        }
        if transient_fault == Some(TransientFault::FlippedBitInEachSector) {
            for byte in buf.iter_mut().skip(300).step_by(SECTOR) {
                *byte ^= 1;
            }
        }
        buf[0] ^= u8::from(transient_fault == Some(TransientFault::FlippedBit));
        Ok(())
    }

    fn write_direct(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write("write", data, offset)
    }

    fn erase(&self, ones: &[u8], offset: u64) -> io::Result<()> {
        self.write("erase", ones, offset)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.state();
        state.log.push(("sync", 0, 0..0));
        if state.begin_operation(false)? == Some(TransientFault::PowerCut) || state.failing_flushes > 0 {
            state.failing_flushes = state.failing_flushes.saturating_sub(1);
            return Err(Errno::IO.into());
        }
        if !state.behaviour.ignores_flushes {
            state.write_back();
        }
        Ok(())
    }

    fn purge(&self, _: EraseProgress<'_>) -> io::Result<Purge> {
        let mut state = self.state();
        let (end, is_noise) = match state.behaviour.own_erase {
            OwnErase::None => return Ok(Purge::Unavailable("it has none".into())),
            OwnErase::StopsAt(sector) => (sector * SECTOR, false),
            own_erase => (usize::MAX, own_erase == OwnErase::Noise),
        };
        state.write_back();
        state.cache.clear();
        for (byte, n) in state.cells.iter_mut().take(end).zip(0u32..) {
            *byte = if is_noise { (n.wrapping_mul(n) >> 3) as u8 | 0x80 } else { 0 };
        }
        if state.behaviour.own_erase == OwnErase::Unreadable {
            state.unwritten = (0..state.cells.len().div_ceil(SECTOR)).collect();
        }
        Ok(Purge::Done(EraseCommand::AtaBlockErase))
    }
}
