//! WRITE, VERIFY and their relatives.

use std::ops::Range;

use rmm_device::Disk;
use rmm_journal::Host;

use crate::operations::{Command, PlanResult};
use crate::read::read_or_find_bad_block;
use crate::{Failure, Outcome, Plan, Sense, WRITE_CHUNK, Work, blocks};

/// The most bytes in one WRITE SAME. This keeps the command within hosts' timeouts on a slow medium.
pub(crate) const MAX_WRITE_SAME: u64 = 256 << 20;
const BYTE_CHECK: u8 = 0x02;

/// A cursor that moves through an extent of the disk, from its start to its end.
struct ExtentCursor {
    disk: Disk,
    host: Host,
    start: u64,
    remaining: Range<u64>,
}

impl ExtentCursor {
    fn new(command: &Command<'_>, disk: Disk, bytes: Range<u64>) -> Self {
        Self { disk, host: command.nexus.host.clone(), start: bytes.start, remaining: bytes }
    }

    /// Moves on by `count` bytes or to the end, and returns the offset and length passed over.
    fn advance(&mut self, count: usize) -> (u64, usize) {
        let offset = self.remaining.start;
        let count = (count as u64).min(self.remaining.end - self.remaining.start);
        self.remaining.start += count;
        (offset, count as usize)
    }

    fn write(&self, data: &[u8], offset: u64) -> Result<(), Sense> {
        let block = self.disk.block_size().block_at(offset);
        self.disk
            .write_as(&self.host, data, offset)
            .map_err(|error| Sense::WRITE_ERROR.with_information(block.0).or_refusal_sense(&error))
    }

    fn read_back(&self, offset: u64, count: usize) -> Result<Vec<u8>, Sense> {
        let mut stored = vec![0; count];
        read_or_find_bad_block(&self.disk, Disk::read_uncached, &mut stored, offset)?;
        Ok(stored)
    }

    fn compare(&self, data: &[u8], offset: u64) -> Result<(), Sense> {
        match self.read_back(offset, data.len())?.iter().zip(data).position(|(stored, sent)| stored != sent) {
            Some(at) => Err(Sense::MISCOMPARE.with_information(offset - self.start + at as u64)),
            None => Ok(()),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Write,
    WriteThrough,
    WriteAndCompare,
    Compare,
}

/// A command whose data-out are blocks.
struct Transfer {
    cursor: ExtentCursor,
    wanted: u64,
    action: Action,
}

fn transfer(command: &Command<'_>, disk: Disk, action: Action) -> PlanResult {
    let bytes = command.cdb.extent(&disk)?;
    let size = disk.block_size();
    let wanted = bytes.end - bytes.start;
    // If the host's buffer is too short, only its whole blocks are used.
    let offered = size.blocks_in(command.request.data_out) * size.bytes();
    let cursor = ExtentCursor::new(command, disk, bytes.start..bytes.start + wanted.min(offered));
    Ok(Plan::Work(Box::new(Transfer { cursor, wanted, action })))
}

impl Work for Transfer {
    fn wanted(&self) -> u64 {
        self.wanted
    }

    fn take(&mut self, data: &[u8]) -> Result<(), Failure> {
        let (offset, count) = self.cursor.advance(data.len());
        if self.action != Action::Compare {
            self.cursor.write(&data[..count], offset)?;
        }
        if self.action == Action::WriteAndCompare {
            blocks::sync(&self.cursor.disk)?;
        }
        if matches!(self.action, Action::WriteAndCompare | Action::Compare) {
            self.cursor.compare(&data[..count], offset)?;
        }
        Ok(())
    }

    fn step(&mut self) -> Option<Outcome> {
        Some(if self.action == Action::WriteThrough { blocks::sync(&self.cursor.disk) } else { Ok(Vec::new()) })
    }
}

pub(crate) fn write(command: &Command<'_>) -> PlanResult {
    let action = if command.cdb.forces_unit_access() { Action::WriteThrough } else { Action::Write };
    transfer(command, command.writable_disk()?, action)
}

pub(crate) fn write_and_verify(command: &Command<'_>) -> PlanResult {
    transfer(command, command.writable_disk()?, Action::WriteAndCompare)
}

pub(crate) fn verify(command: &Command<'_>) -> PlanResult {
    let disk = command.disk()?;
    if command.cdb.flag(1, BYTE_CHECK) {
        return transfer(command, disk, Action::Compare);
    }
    let bytes = command.cdb.extent(&disk)?;
    Ok(Plan::Work(Box::new(ReadBack(ExtentCursor::new(command, disk, bytes)))))
}

/// VERIFY with no data: every block must be readable.
struct ReadBack(ExtentCursor);

impl Work for ReadBack {
    fn step(&mut self) -> Option<Outcome> {
        match self.0.advance(WRITE_CHUNK) {
            (_, 0) => Some(Ok(Vec::new())),
            (offset, count) => self.0.read_back(offset, count).err().map(|sense| Err(sense.into())),
        }
    }
}

pub(crate) fn write_same(command: &Command<'_>) -> PlanResult {
    let disk = command.writable_disk()?;
    let mut bytes = command.cdb.extent(&disk)?;
    let size = disk.block_size().bytes();
    // A count of zero means "to the end of the medium".
    if bytes.is_empty() {
        bytes.end = disk.blocks() * size;
    }
    if bytes.end - bytes.start > MAX_WRITE_SAME || command.request.data_out != size {
        return Err(Sense::invalid_field(if command.cdb.length() == 10 { 7 } else { 10 }).into());
    }
    Ok(Plan::Work(Box::new(WriteSame { cursor: ExtentCursor::new(command, disk, bytes), pattern: Vec::new() })))
}

struct WriteSame {
    cursor: ExtentCursor,
    pattern: Vec<u8>,
}

impl Work for WriteSame {
    fn wanted(&self) -> u64 {
        self.cursor.disk.block_size().bytes()
    }

    fn take(&mut self, block: &[u8]) -> Result<(), Failure> {
        self.pattern = block.repeat(WRITE_CHUNK / block.len().max(1));
        Ok(())
    }

    fn step(&mut self) -> Option<Outcome> {
        match self.cursor.advance(self.pattern.len()) {
            (_, 0) => Some(Ok(Vec::new())),
            (offset, count) => self.cursor.write(&self.pattern[..count], offset).err().map(|sense| Err(sense.into())),
        }
    }
}
