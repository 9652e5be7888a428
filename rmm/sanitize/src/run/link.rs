//! Retries transfers, to distinguish a transient error from a dead sector, and both from a lost device.
//!
//! A single error does not mark anything as bad. A range is bad only if it fails repeatedly while the medium responds
//! at other offsets in between. The area around that range is then transferred sector by sector.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::time::Duration;

use rmm_media::{AlignedBuffer, BlockId, Geometry, Storage, chunks, is_chip_failure, overlap};
use rmm_os::errors;

use super::content::Content;
use super::write_retries::WriteRetries;
use super::{Activity, Halt, RunOwner};
use crate::label::RetryingReader;

/// The waits before a block that has not failed before is tried again. One transfer's blocks share them.
const RETRY_WAITS: [Duration; 4] =
    [Duration::from_millis(10), Duration::from_millis(50), Duration::from_millis(250), Duration::from_secs(1)];
const MIN_TRIES: usize = 3;
/// How long to wait for an unresponsive medium. A USB reset and the kernel's recovery take seconds.
const MAX_OUTAGE: Duration = Duration::from_secs(30);
/// How many places are tried, to see whether the medium answers at all.
const OUTAGE_TEST_OFFSETS: u64 = 32;
/// How many times a sector is tried again after an outage. A dead sector may itself be what resets the drive.
const MAX_TRIES_AFTER_OUTAGES: usize = 2;

enum Failure {
    /// A simulated chip has reported the block as failed.
    ChipReported,
    Unconfirmed(io::Error),
}

/// Classifies `error` as a certain or a possible block failure. An error that is not about a block, such as a full file
/// system or a lost device, halts the run.
fn classify(error: io::Error) -> Result<Failure, Halt> {
    if is_chip_failure(&error) {
        return Ok(Failure::ChipReported);
    }
    // One bad sector and a failed drive can give the same error. Tests at other offsets distinguish the two.
    if errors::is_transient(&error) || errors::is_refusal(&error) {
        Ok(Failure::Unconfirmed(error))
    } else {
        Err(Halt::Medium(error))
    }
}

fn medium_lost(symptom: &str) -> Halt {
    Halt::Medium(io::Error::other(format!("it has {symptom} for {} seconds", MAX_OUTAGE.as_secs())))
}

/// A transfer, with the bytes of its whole range.
pub(super) enum Transfer<'a> {
    Erase(&'a [u8]),
    Write(&'a [u8]),
    Read(&'a mut [u8]),
}

/// Counts of the events that may have cost the drive its write cache.
#[derive(Clone, Copy, Default)]
pub(super) struct Disturbances {
    /// Transfers that failed and then succeeded.
    pub retried: u64,
    /// Times that the whole medium stopped answering for a while.
    pub outages: u64,
}

/// A run's connection to the medium and to its owner. It performs and retries the run's transfers.
pub(super) struct Link<'a> {
    pub raw: &'a dyn Storage,
    pub owner: &'a mut dyn RunOwner,
    pub geometry: Geometry,
    /// The activity that was last reported to the owner.
    pub activity: Activity,
    /// The range of the unfinished run's label, which no test write may touch.
    pub label: Option<Range<u64>>,
    /// The bad blocks, which no test write may touch either, since their contents are evidence.
    pub bad_blocks: BTreeSet<BlockId>,
    /// Whether the medium is tested for an outage once per block, instead of after each dead sector.
    pub tests_outage_once_per_block: bool,
    /// Where a transfer last succeeded.
    last_good_offset: u64,
    /// The longest write that has succeeded.
    longest_write: u64,
    /// The place of the latest test for an outage, as a fraction of the medium.
    test_position: u64,
    is_mostly_dead: bool,
    /// The blocks that a simulated chip has reported as failed.
    pub chip_reported_blocks: BTreeSet<BlockId>,
    /// The range that was being written when the medium disconnected, if it has.
    pub lost_at: Option<Range<u64>>,
    /// The offset and the bytes of the last sector that was written.
    last_written: Option<(u64, AlignedBuffer)>,
    write_retries: WriteRetries,
    /// Flushes that failed and then succeeded.
    pub failed_flushes: u64,
    total: Disturbances,
    /// The value of `total` at the last call of [`Self::take_new_disturbances`].
    total_at_last_take: Disturbances,
}

/// One transfer that has failed as a whole.
struct FailedTransfer<'a, 'b> {
    transfer: &'a mut Transfer<'b>,
    start: u64,
    /// The content that may be written anywhere, to test whether the medium accepts writes.
    test_content: Content<'a>,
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
            tests_outage_once_per_block: false,
            last_good_offset: 0,
            longest_write: 0,
            test_position: 0,
            is_mostly_dead: false,
            chip_reported_blocks: BTreeSet::new(),
            lost_at: None,
            last_written: None,
            write_retries: WriteRetries::default(),
            failed_flushes: 0,
            total: Disturbances::default(),
            total_at_last_take: Disturbances::default(),
        }
    }

    pub fn report_progress(&mut self) -> Result<(), Halt> {
        if self.owner.progress(self.activity) { Ok(()) } else { Err(Halt::Stopped) }
    }

    /// The retried transfers and the outages since the last call.
    pub fn take_new_disturbances(&mut self) -> Disturbances {
        let earlier = std::mem::replace(&mut self.total_at_last_take, self.total);
        Disturbances { retried: self.total.retried - earlier.retried, outages: self.total.outages - earlier.outages }
    }

    /// How many events so far may have cost the drive its write cache.
    pub fn disturbances(&self) -> u64 {
        self.total.retried + self.total.outages
    }

    pub fn reader(&mut self) -> RetryingReader<'_> {
        RetryingReader::with_pause(self.raw, |time| self.owner.pause(time))
    }

    fn pause(&mut self, time: Duration) -> Result<(), Halt> {
        self.owner.pause(time);
        self.report_progress()
    }

    fn attempt(&mut self, transfer: &mut Transfer<'_>, start: u64, part: &Range<u64>) -> Result<Option<Failure>, Halt> {
        let indices = (part.start - start) as usize..(part.end - start) as usize;
        let result = match transfer {
            Transfer::Erase(ones) => self.raw.erase(&ones[indices], part.start),
            Transfer::Write(data) => self.raw.write_direct(&data[indices], part.start),
            Transfer::Read(buf) => self.raw.read_direct(&mut buf[indices], part.start),
        };
        if result.is_ok()
            && let Transfer::Erase(data) | Transfer::Write(data) = &*transfer
        {
            let mut sector = AlignedBuffer::filled(0, (part.end - part.start).min(self.raw.write_unit()) as usize);
            let length = sector.len();
            sector.copy_from_slice(&data[(part.start - start) as usize..][..length]);
            self.last_written = Some((part.start, sector));
            self.longest_write = self.longest_write.max(part.end - part.start);
        }
        let Err(error) = result else {
            self.last_good_offset = part.start;
            return Ok(None);
        };
        let failure = classify(error)?;
        let block = self.geometry.block_at(part.start);
        if matches!(failure, Failure::ChipReported) && block == self.geometry.block_at(part.end - 1) {
            self.chip_reported_blocks.insert(block);
        }
        Ok(Some(failure))
    }

    /// Whether the medium responds at any of a few offsets: to a write of `test_content`, or to a read if that is
    /// `None`.
    ///
    /// The offsets are new each time: an old offset may be served from the drive's buffer, or be a dead sector that
    /// resets the drive. Only a medium that is dead nearly everywhere is tested where it last responded.
    fn is_responding(&mut self, test_content: Option<Content<'_>>) -> Result<bool, Halt> {
        let size = self.raw.size();
        let unit = self.raw.write_unit();
        let mut sector = AlignedBuffer::filled(0, unit as usize);
        for n in 0..OUTAGE_TEST_OFFSETS {
            // Steps of the golden ratio spread evenly, however many are taken.
            self.test_position = self.test_position.wrapping_add(0x9E37_79B9_7F4A_7C15);
            let spread_offset = ((u128::from(size) * u128::from(self.test_position)) >> 64) as u64;
            let target_offset = if n == 1 && self.is_mostly_dead { self.last_good_offset } else { spread_offset };
            let at = target_offset / unit * unit;
            let place = at..size.min(at + unit);
            let sector = &mut sector[..(place.end - at) as usize];
            let mut transfer = match test_content {
                Some(_) if self.label.as_ref().is_some_and(|label| overlap(label, &place)) => continue,
                Some(_) if self.bad_blocks.contains(&self.geometry.block_at(at)) && !self.is_mostly_dead => continue,
                Some(content) => {
                    content.fill(sector, at);
                    Transfer::Write(sector)
                }
                None => Transfer::Read(sector),
            };
            if !matches!(self.attempt(&mut transfer, at, &place)?, Some(Failure::Unconfirmed(_))) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Waits until the medium responds. Returns whether there was an outage.
    pub fn wait_for_response(&mut self, test_content: Option<Content<'_>>) -> Result<bool, Halt> {
        let mut waited = Duration::ZERO;
        let mut wait = RETRY_WAITS[0];
        while !self.is_responding(test_content)? {
            if waited >= MAX_OUTAGE {
                return Err(medium_lost(if test_content.is_some() { "taken no write" } else { "answered no read" }));
            }
            self.pause(wait)?;
            waited += wait;
            wait = (2 * wait).min(Duration::from_secs(1));
            self.is_mostly_dead |= waited > MAX_OUTAGE * 2 / 3;
        }
        self.total.outages += u64::from(!waited.is_zero());
        Ok(!waited.is_zero())
    }

    /// Performs `transfer` at `offset` with retries, and returns the ranges that failed, in ascending order. A block
    /// that `is_known_bad_block` to be bad is retried without waits.
    pub fn transfer(
        &mut self,
        mut transfer: Transfer<'_>,
        offset: u64,
        test_content: Content<'_>,
        is_known_bad_block: impl Fn(BlockId) -> bool,
    ) -> Result<Vec<Range<u64>>, Halt> {
        let length = match &transfer {
            Transfer::Erase(bytes) | Transfer::Write(bytes) => bytes.len(),
            Transfer::Read(buf) => buf.len(),
        };
        let range = offset..offset + length as u64;
        let is_read = matches!(transfer, Transfer::Read(_));
        let result = self.transfer_or_retry(&mut transfer, range.clone(), test_content, is_known_bad_block);
        if matches!(result, Err(Halt::Medium(_))) && !is_read {
            self.lost_at = Some(range);
        }
        result
    }

    fn transfer_or_retry(
        &mut self,
        transfer: &mut Transfer<'_>,
        range: Range<u64>,
        test_content: Content<'_>,
        is_known_bad_block: impl Fn(BlockId) -> bool,
    ) -> Result<Vec<Range<u64>>, Halt> {
        let offset = range.start;
        let geometry = self.geometry;
        let is_write = !matches!(transfer, Transfer::Read(_));
        let ids = geometry.block_at(offset)..=geometry.block_at(range.end.max(offset + 1) - 1);
        let is_watched = is_write && self.write_retries.watches(ids.clone());
        let failure = if is_watched { None } else { self.attempt(transfer, offset, &range)? };
        if failure.is_none() && !is_watched {
            return Ok(Vec::new());
        }
        let blocks: Vec<_> = aligned_pieces(range.clone(), geometry.block_size()).collect();
        if matches!((&failure, &blocks[..]), (Some(Failure::ChipReported), [_])) {
            return Ok(blocks);
        }
        let mut retry =
            FailedTransfer { transfer, start: offset, test_content, waits: RETRY_WAITS.iter(), failed: Vec::new() };
        let outages = self.total.outages;
        for block in blocks {
            self.report_progress()?;
            let id = geometry.block_at(block.start);
            let before = self.total;
            self.retry_block(&mut retry, block.clone(), is_known_bad_block(id))?;
            let needed_retry = self.total.retried > before.retried && self.total.outages == before.outages;
            let has_failed = retry.failed.last().is_some_and(|last| last.end > block.start);
            if is_watched && self.write_retries.record_write(id, needed_retry) && !has_failed {
                retry.failed.push(block);
            }
        }
        if !is_watched && retry.failed.is_empty() {
            self.total.retried += 1;
            if is_write && self.total.outages == outages {
                self.write_retries.watch(ids);
            }
        }
        Ok(retry.failed)
    }

    /// Waits until the medium answers transfers of the kind that has failed, and returns whether there was an outage.
    fn wait_before_retry(&mut self, retry: &FailedTransfer<'_, '_>) -> Result<bool, Halt> {
        match retry.transfer {
            Transfer::Read(_) => self.wait_for_response(None),
            Transfer::Erase(_) | Transfer::Write(_) => self.wait_for_response(Some(retry.test_content)),
        }
    }

    /// Tries the part of the transfer that lies in `block`: first whole, then by pages, and then by sectors.
    fn retry_block(
        &mut self,
        retry: &mut FailedTransfer<'_, '_>,
        block: Range<u64>,
        is_known_bad_block: bool,
    ) -> Result<(), Halt> {
        for tries in 1.. {
            match self.attempt(retry.transfer, retry.start, &block)? {
                None => {
                    self.total.retried += u64::from(tries > 1);
                    return Ok(());
                }
                Some(Failure::ChipReported) => {
                    retry.failed.push(block);
                    return Ok(());
                }
                Some(Failure::Unconfirmed(_)) => self.wait_before_retry(retry)?,
            };
            if is_known_bad_block {
                break;
            }
            match retry.waits.next() {
                Some(&wait) => self.pause(wait)?,
                None if tries < MIN_TRIES => {}
                None => break,
            }
        }
        let unit = self.raw.write_unit();
        let failed_before = retry.failed.last().cloned();
        let page_size = unit.max(4096);
        let is_one_page = block.end - block.start <= page_size;
        for page in aligned_pieces(block.clone(), page_size) {
            self.report_progress()?;
            if !is_one_page && self.attempt(retry.transfer, retry.start, &page)?.is_none() {
                continue;
            }
            for sector in aligned_pieces(page, unit) {
                let follows_dead = retry.failed.last().is_some_and(|last| last.end == sector.start);
                if self.retry_sector(retry, &sector, !is_known_bad_block && !follows_dead)? {
                    continue;
                }
                match retry.failed.last_mut() {
                    Some(last) if follows_dead => last.end = sector.end,
                    _ => retry.failed.push(sector),
                }
            }
        }
        // A block fails if it takes only small writes while others take whole ones: a cache may have taken them.
        let is_write = !matches!(retry.transfer, Transfer::Read(_));
        if is_write && retry.failed.last() == failed_before.as_ref() && self.longest_write >= block.end - block.start {
            retry.failed.push(block);
        }
        Ok(())
    }

    /// Tries the part of the transfer that lies in `sector`, and returns whether it succeeded.
    fn retry_sector(
        &mut self,
        retry: &mut FailedTransfer<'_, '_>,
        sector: &Range<u64>,
        gets_second_try: bool,
    ) -> Result<bool, Halt> {
        let mut tries_after_outages = MAX_TRIES_AFTER_OUTAGES;
        let mut other_tries = usize::from(gets_second_try);
        while self.attempt(retry.transfer, retry.start, sector)?.is_some() {
            let had_outage = !self.tests_outage_once_per_block && self.wait_before_retry(retry)?;
            let tries_left = if had_outage { &mut tries_after_outages } else { &mut other_tries };
            if *tries_left == 0 {
                return Ok(false);
            }
            *tries_left -= 1;
        }
        Ok(true)
    }

    /// Flushes the drive's cache. Returns the last error if the medium answers and still fails to flush.
    pub fn flush(&mut self, is_known_to_fail: bool) -> Result<Option<io::Error>, Halt> {
        let mut waits = RETRY_WAITS.iter();
        let mut has_failed = false;
        loop {
            let error = match self.raw.sync() {
                Ok(()) => {
                    self.total.retried += u64::from(has_failed);
                    self.failed_flushes += u64::from(has_failed);
                    return Ok(None);
                }
                Err(error) if errors::is_not_supported(&error) => return Ok(Some(error)),
                Err(error) => match classify(error)? {
                    Failure::Unconfirmed(error) => error,
                    Failure::ChipReported => errors::input_output(),
                },
            };
            if is_known_to_fail {
                return Ok(Some(error));
            }
            let Some(&wait) = waits.next() else { return Ok(Some(error)) };
            has_failed = true;
            self.wait_for_response(None)?;
            self.wait_until_writable()?;
            self.pause(wait)?;
        }
    }

    /// Waits until the medium accepts writes, by repeating the last write. A medium that refuses writes cannot flush
    /// either.
    fn wait_until_writable(&mut self) -> Result<(), Halt> {
        let Some((offset, sector)) = self.last_written.take() else { return Ok(()) };
        for _ in 0..MAX_OUTAGE.as_secs() {
            if self.attempt(&mut Transfer::Write(&sector), offset, &(offset..offset + sector.len() as u64))?.is_none() {
                return Ok(());
            }
            self.pause(Duration::from_secs(1))?;
        }
        Err(medium_lost("taken no write"))
    }
}

/// Splits `range` at every multiple of `size`.
pub(super) fn aligned_pieces(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    chunks(range.start - range.start % size..range.end, size)
        .map(move |piece| piece.start.max(range.start)..piece.end)
        .filter(|piece| !piece.is_empty())
}
