//! Patient transfers: telling a glitch from a dead sector, and both from a lost device.
//!
//! An error blames nothing by itself. A place is bad only if it fails again and again while the
//! medium answers at other places in between. Whatever lies around it is then reached sector by sector.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::time::Duration;

use rmm_media::{AlignedBuffer, BlockId, Geometry, Storage, chunks, is_chip_failure, overlap};
use rustix::io::Errno;

use super::content::Content;
use super::stumbles::Stumbles;
use super::{Activity, Halt, RunOwner};
use crate::label::Probe;

/// The waits before a block that has not failed before is tried again. One transfer's blocks share them.
const WAITS: [Duration; 4] =
    [Duration::from_millis(10), Duration::from_millis(50), Duration::from_millis(250), Duration::from_secs(1)];
const MIN_TRIES: usize = 3;
/// For a medium that answers nowhere. A USB reset and the kernel's recovery take seconds.
const PATIENCE: Duration = Duration::from_secs(30);
const CANARIES: u64 = 32;
/// A dead sector may itself be what resets the drive, so outages excuse it only so often.
const MAX_EXCUSES: usize = 2;

enum Failure {
    /// A simulated chip has named the block.
    Certain,
    Doubtful(io::Error),
}

/// Any other error, such as a full file system or a lost device, says nothing about a block.
fn judge(error: io::Error) -> Result<Failure, Halt> {
    match is_chip_failure(&error) {
        true => Ok(Failure::Certain),
        // A drive may refuse one sector as it would refuse all. The canaries tell which it is.
        false
            if may_pass(&error)
                || matches!(Errno::from_io_error(&error), Some(Errno::ROFS | Errno::PERM | Errno::INVAL)) =>
        {
            Ok(Failure::Doubtful(error))
        }
        false => Err(Halt::Medium(error)),
    }
}

/// Whether trying again may help.
pub(crate) fn may_pass(error: &io::Error) -> bool {
    const OF_THE_MEDIUM: [Errno; 5] = [Errno::IO, Errno::NODATA, Errno::ILSEQ, Errno::REMOTEIO, Errno::BADMSG];
    const OF_THE_WAY: [Errno; 5] = [Errno::AGAIN, Errno::BUSY, Errno::NOLINK, Errno::COMM, Errno::PROTO];
    error.kind() == io::ErrorKind::TimedOut
        || Errno::from_io_error(error)
            .is_some_and(|errno| OF_THE_MEDIUM.contains(&errno) || OF_THE_WAY.contains(&errno))
}

fn lost(what: &str) -> Halt {
    Halt::Medium(io::Error::other(format!("it has {what} for {} seconds", PATIENCE.as_secs())))
}

/// A transfer, with the bytes of its whole range.
pub(super) enum Transfer<'a> {
    Erase(&'a [u8]),
    Write(&'a [u8]),
    Read(&'a mut [u8]),
}

/// The way to the medium, and to the run's owner.
pub(super) struct Link<'a> {
    pub raw: &'a dyn Storage,
    pub owner: &'a mut dyn RunOwner,
    pub geometry: Geometry,
    /// What the owner was last told.
    pub activity: Activity,
    /// The label of the unfinished run, which no canary may overwrite.
    pub label: Option<Range<u64>>,
    /// Nor may one touch a bad block, whose contents are evidence.
    pub bad_blocks: BTreeSet<BlockId>,
    /// With very many dead sectors, the medium is asked for an answer once a block, and not after each of them.
    pub is_hasty: bool,
    /// Where a transfer last succeeded.
    last_good: u64,
    /// The longest write that has succeeded.
    longest_write: u64,
    /// The latest canary's place, as a fraction of the medium.
    canary: u64,
    is_mostly_dead: bool,
    /// The blocks that a simulated chip has said to have failed.
    pub named_by_chips: BTreeSet<BlockId>,
    /// Where the medium was being written when it went away, if it has.
    pub lost_at: Option<Range<u64>>,
    /// The place and the bytes of the last sector that was written.
    last_written: Option<(u64, AlignedBuffer)>,
    stumbles: Stumbles,
    /// Flushes that failed and then succeeded.
    pub failed_flushes: u64,
    /// Transfers that failed and then succeeded.
    retried: u64,
    outages: u64,
    /// Those two, as [`Self::news`] last gave them.
    told: [u64; 2],
}

/// One transfer that has failed as a whole.
struct Narrowing<'a, 'b> {
    transfer: &'a mut Transfer<'b>,
    start: u64,
    /// What may be written anywhere, to see whether the medium takes writes.
    canary: Content<'a>,
    waits: std::slice::Iter<'static, Duration>,
    failed: Vec<Range<u64>>,
}

impl<'a> Link<'a> {
    pub fn new(raw: &'a dyn Storage, owner: &'a mut dyn RunOwner, geometry: Geometry, activity: Activity) -> Self {
        Self {
            raw,
            owner,
            geometry,
            activity,
            label: None,
            bad_blocks: BTreeSet::new(),
            is_hasty: false,
            last_good: 0,
            longest_write: 0,
            canary: 0,
            is_mostly_dead: false,
            named_by_chips: BTreeSet::new(),
            lost_at: None,
            last_written: None,
            stumbles: Stumbles::default(),
            failed_flushes: 0,
            retried: 0,
            outages: 0,
            told: [0; 2],
        }
    }

    pub fn report(&mut self) -> Result<(), Halt> {
        if self.owner.progress(self.activity) { Ok(()) } else { Err(Halt::Stopped) }
    }

    /// The retried transfers and the outages since the last call.
    pub fn news(&mut self) -> [u64; 2] {
        let [retried, outages] = std::mem::replace(&mut self.told, [self.retried, self.outages]);
        [self.retried - retried, self.outages - outages]
    }

    /// Grows with everything that may have cost the drive its write cache.
    pub fn disturbances(&self) -> u64 {
        self.retried + self.outages
    }

    pub fn probe(&mut self) -> Probe<'_> {
        Probe::pausing(self.raw, |time| self.owner.pause(time))
    }

    fn pause(&mut self, time: Duration) -> Result<(), Halt> {
        self.owner.pause(time);
        self.report()
    }

    fn attempt(&mut self, transfer: &mut Transfer<'_>, start: u64, part: &Range<u64>) -> Result<Option<Failure>, Halt> {
        let indices = (part.start - start) as usize..(part.end - start) as usize;
        let result = match transfer {
            Transfer::Erase(ones) => self.raw.erase(&ones[indices], part.start),
            Transfer::Write(data) => self.raw.write_direct(&data[indices], part.start),
            Transfer::Read(buf) => self.raw.read_direct(&mut buf[indices], part.start),
        };
        if let (Ok(()), Transfer::Erase(data) | Transfer::Write(data)) = (&result, &*transfer) {
            let mut sector = AlignedBuffer::filled(0, (part.end - part.start).min(self.raw.write_unit()) as usize);
            let length = sector.len();
            sector.copy_from_slice(&data[(part.start - start) as usize..][..length]);
            self.last_written = Some((part.start, sector));
            self.longest_write = self.longest_write.max(part.end - part.start);
        }
        self.last_good = if result.is_ok() { part.start } else { self.last_good };
        let failure = result.err().map(judge).transpose();
        let block = self.geometry.block_at(part.start);
        if matches!(failure, Ok(Some(Failure::Certain))) && block == self.geometry.block_at(part.end - 1) {
            self.named_by_chips.insert(block);
        }
        failure
    }

    /// Whether any of a few places takes a write of `canary`, or without one, can be read.
    ///
    /// They are new ones each time: an old one may be answered from the drive's buffer, or be a dead sector
    /// that resets the drive. Only a medium that is dead nearly everywhere is asked where it last answered.
    fn answers(&mut self, canary: Option<Content<'_>>) -> Result<bool, Halt> {
        let size = self.raw.size();
        let unit = self.raw.write_unit();
        let mut sector = AlignedBuffer::filled(0, unit as usize);
        for n in 0..CANARIES {
            // Steps of the golden ratio spread evenly, however many are taken.
            self.canary = self.canary.wrapping_add(0x9E37_79B9_7F4A_7C15);
            let anywhere = ((u128::from(size) * u128::from(self.canary)) >> 64) as u64;
            let at = if n == 1 && self.is_mostly_dead { self.last_good } else { anywhere } / unit * unit;
            let place = at..size.min(at + unit);
            let sector = &mut sector[..(place.end - at) as usize];
            let mut transfer = match canary {
                Some(_) if self.label.iter().any(|label| overlap(label, &place)) => continue,
                Some(_) if self.bad_blocks.contains(&self.geometry.block_at(at)) && !self.is_mostly_dead => continue,
                Some(content) => {
                    content.fill(sector, at);
                    Transfer::Write(sector)
                }
                None => Transfer::Read(sector),
            };
            if !matches!(self.attempt(&mut transfer, at, &place)?, Some(Failure::Doubtful(_))) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns once the medium answers, and says whether it had stopped.
    pub fn await_answer(&mut self, canary: Option<Content<'_>>) -> Result<bool, Halt> {
        let mut waited = Duration::ZERO;
        let mut wait = WAITS[0];
        while !self.answers(canary)? {
            if waited >= PATIENCE {
                return Err(lost(if canary.is_some() { "taken no write" } else { "answered no read" }));
            }
            self.pause(wait)?;
            waited = waited + wait;
            wait = (2 * wait).min(Duration::from_secs(1));
            self.is_mostly_dead |= waited > PATIENCE * 2 / 3;
        }
        self.outages += u64::from(!waited.is_zero());
        Ok(!waited.is_zero())
    }

    /// Makes `transfer` at `offset`, and returns the places where that cannot be done, in ascending order.
    /// A block that `is_known` to be bad gets no waits.
    pub fn transfer(
        &mut self,
        mut transfer: Transfer<'_>,
        offset: u64,
        canary: Content<'_>,
        is_known: impl Fn(BlockId) -> bool,
    ) -> Result<Vec<Range<u64>>, Halt> {
        let length = match &transfer {
            Transfer::Erase(bytes) | Transfer::Write(bytes) => bytes.len(),
            Transfer::Read(buf) => buf.len(),
        };
        let range = offset..offset + length as u64;
        let is_read = matches!(transfer, Transfer::Read(_));
        let result = self.narrowed(&mut transfer, range.clone(), canary, is_known);
        if matches!(result, Err(Halt::Medium(_))) && !is_read {
            self.lost_at = Some(range);
        }
        result
    }

    fn narrowed(
        &mut self,
        transfer: &mut Transfer<'_>,
        range: Range<u64>,
        canary: Content<'_>,
        is_known: impl Fn(BlockId) -> bool,
    ) -> Result<Vec<Range<u64>>, Halt> {
        let offset = range.start;
        let geometry = self.geometry;
        let is_write = !matches!(transfer, Transfer::Read(_));
        let ids = geometry.block_at(offset)..=geometry.block_at(range.end.max(offset + 1) - 1);
        let is_watched = is_write && self.stumbles.watches(ids.clone());
        let failure = if is_watched { None } else { self.attempt(transfer, offset, &range)? };
        if failure.is_none() && !is_watched {
            return Ok(Vec::new());
        }
        let blocks: Vec<_> = pieces(range.clone(), geometry.block_size()).collect();
        if matches!((&failure, &blocks[..]), (Some(Failure::Certain), [_])) {
            return Ok(blocks);
        }
        let mut narrowing = Narrowing { transfer, start: offset, canary, waits: WAITS.iter(), failed: Vec::new() };
        let outages = self.outages;
        for block in blocks {
            self.report()?;
            let id = geometry.block_at(block.start);
            let before = (self.retried, self.outages);
            self.block(&mut narrowing, block.clone(), is_known(id))?;
            let has_stumbled = self.retried > before.0 && self.outages == before.1;
            let has_failed = narrowing.failed.last().is_some_and(|last| last.end > block.start);
            if is_watched && self.stumbles.is_worn_after(id, has_stumbled) && !has_failed {
                narrowing.failed.push(block);
            }
        }
        if !is_watched && narrowing.failed.is_empty() {
            self.retried += 1;
            if is_write && self.outages == outages {
                self.stumbles.watch(ids);
            }
        }
        Ok(narrowing.failed)
    }

    fn await_like(&mut self, narrowing: &Narrowing<'_, '_>) -> Result<bool, Halt> {
        self.await_answer((!matches!(narrowing.transfer, Transfer::Read(_))).then_some(narrowing.canary))
    }

    fn block(&mut self, narrowing: &mut Narrowing<'_, '_>, block: Range<u64>, is_known: bool) -> Result<(), Halt> {
        for tries in 1.. {
            match self.attempt(narrowing.transfer, narrowing.start, &block)? {
                None => {
                    self.retried += u64::from(tries > 1);
                    return Ok(());
                }
                Some(Failure::Certain) => {
                    narrowing.failed.push(block);
                    return Ok(());
                }
                Some(Failure::Doubtful(_)) => self.await_like(narrowing)?,
            };
            match (!is_known).then(|| narrowing.waits.next()) {
                Some(Some(&wait)) => self.pause(wait)?,
                Some(None) if tries < MIN_TRIES => {}
                _ => break,
            }
        }
        let unit = self.raw.write_unit();
        let failed_before = narrowing.failed.last().cloned();
        let page = unit.max(4096);
        let is_one_page = block.end - block.start <= unit.max(4096);
        for page in pieces(block.clone(), page) {
            self.report()?;
            if !is_one_page && self.attempt(narrowing.transfer, narrowing.start, &page)?.is_none() {
                continue;
            }
            for sector in pieces(page, unit) {
                let follows_dead = narrowing.failed.last().is_some_and(|last| last.end == sector.start);
                let has_failed = !self.sector(narrowing, &sector, !is_known && !follows_dead)?;
                match narrowing.failed.last_mut() {
                    Some(last) if has_failed && last.end == sector.start => last.end = sector.end,
                    _ => narrowing.failed.extend(has_failed.then_some(sector)),
                }
            }
        }
        // It takes only small writes where other blocks take whole ones, so those may have gone to a cache.
        let is_write = !matches!(narrowing.transfer, Transfer::Read(_));
        if is_write
            && narrowing.failed.last() == failed_before.as_ref()
            && self.longest_write >= block.end - block.start
        {
            narrowing.failed.push(block);
        }
        Ok(())
    }

    /// Says whether it succeeded.
    fn sector(
        &mut self,
        narrowing: &mut Narrowing<'_, '_>,
        sector: &Range<u64>,
        gets_second_try: bool,
    ) -> Result<bool, Halt> {
        let mut excuses = 0..MAX_EXCUSES;
        let mut second_tries = 0..usize::from(gets_second_try);
        while self.attempt(narrowing.transfer, narrowing.start, sector)?.is_some() {
            let was_out = !self.is_hasty && self.await_like(narrowing)?;
            if if was_out { excuses.next() } else { second_tries.next() }.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns the last error if the medium answers and still fails to flush.
    pub fn flush(&mut self, is_known_to_fail: bool) -> Result<Option<io::Error>, Halt> {
        let mut waits = WAITS.iter().filter(|_| !is_known_to_fail);
        let mut has_failed = false;
        loop {
            let error = match self.raw.sync() {
                Ok(()) => {
                    self.retried += u64::from(has_failed);
                    self.failed_flushes += u64::from(has_failed);
                    return Ok(None);
                }
                Err(error)
                    if matches!(Errno::from_io_error(&error), Some(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP)) =>
                {
                    return Ok(Some(error));
                }
                Err(error) => match judge(error)? {
                    Failure::Doubtful(error) => error,
                    Failure::Certain => Errno::IO.into(),
                },
            };
            let Some(&wait) = waits.next() else { return Ok(Some(error)) };
            has_failed = true;
            self.await_answer(None)?;
            self.await_writes()?;
            self.pause(wait)?;
        }
    }

    /// A medium that takes no writes for the moment cannot flush either. Repeating the last write shows that.
    fn await_writes(&mut self) -> Result<(), Halt> {
        let Some((offset, sector)) = self.last_written.take() else { return Ok(()) };
        for _ in 0..PATIENCE.as_secs() {
            if self.attempt(&mut Transfer::Write(&sector), offset, &(offset..offset + sector.len() as u64))?.is_none() {
                return Ok(());
            }
            self.pause(Duration::from_secs(1))?;
        }
        Err(lost("taken no write"))
    }
}

/// `range`, cut at every multiple of `size`.
pub(super) fn pieces(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    chunks(range.start - range.start % size..range.end, size)
        .map(move |piece| piece.start.max(range.start)..piece.end)
        .filter(|piece| !piece.is_empty())
}
