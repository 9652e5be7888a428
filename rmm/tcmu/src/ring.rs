//! The command ring of `linux/target_core_user.h`. Every length and offset in it is checked before it is used.
//!
//! The kernel adds entries at the head. We copy each entry out at once, and answer at the tail, in any order: an answer
//! overwrites the oldest command's entry, and carries the ID of the command that it answers.

use std::io;
use std::ops::Range;
use std::time::Duration;

use rmm_scsi::Failure;

pub(crate) const VERSION: u16 = 2;
/// The capabilities that the kernel must have: answers out of order, answers with a length, kept buffers, and notices
/// of task management.
pub(crate) const CAPABILITIES: u16 = 0b1111;
pub(crate) const HEAD: usize = 12;
pub(crate) const TAIL: usize = 64;

const ENTRY_HEADER_LEN: usize = 8;
const PADDING: u32 = 0;
const COMMAND: u32 = 1;
const TASK_MANAGEMENT: u32 = 2;
/// The minimum length of a command's entry, which has room for its answer.
const MIN_COMMAND_LEN: usize = 112;
const SEGMENTS_OFFSET: usize = 48;
const SEGMENT_LEN: usize = 2 * size_of::<usize>();
const ABORTED_IDS_OFFSET: usize = 32;
const HAS_READ_LENGTH: u8 = 0x02;
const KEEPS_BUFFER: u8 = 0x04;

/// The kernel's side of one ring: its shared memory, and the calls that control it.
pub(crate) trait KernelSide {
    fn size(&self) -> usize;
    fn bytes(&mut self, range: Range<usize>) -> Option<&mut [u8]>;
    fn load(&self, at: usize) -> Option<u32>;
    fn store(&mut self, at: usize, value: u32) -> Option<()>;
    /// Returns when the head may have moved, or after `timeout`.
    fn wait(&mut self, timeout: Duration) -> io::Result<()>;
    /// Returns once the kernel has taken the answers up to the tail, with their data.
    fn deliver(&mut self) -> io::Result<()>;
    /// Frees the buffer of a command that was answered with `keeps_buffer`.
    fn free(&mut self, id: u16) -> io::Result<()>;
    /// Zeroes a part of the data area, of which the kernel may have dropped pages.
    fn wipe(&mut self, range: Range<usize>) -> io::Result<()>;
    /// Blocks or unblocks the ring. While the ring is blocked, the kernel adds no command, and answers BUSY itself.
    fn block(&mut self, is_blocked: bool) -> io::Result<()>;
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the kernel's command ring is broken: {0}")]
pub(crate) struct BrokenRing(&'static str);

impl From<BrokenRing> for io::Error {
    fn from(broken: BrokenRing) -> Self {
        Self::new(io::ErrorKind::InvalidData, broken)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Command {
    pub id: u16,
    /// The CDB. A longer one is cut to 16 bytes, which is harmless since the core has no such command.
    pub cdb: [u8; 16],
    /// The host's buffer, in the data area. The entry does not give the direction of the transfer.
    pub segments: Vec<Range<usize>>,
}

impl Command {
    pub fn buffer_size(&self) -> u64 {
        self.segments.iter().map(|segment| segment.len() as u64).sum()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Command(Command),
    /// The kernel has aborted these commands, and waits for their answers all the same.
    Abort {
        ids: Vec<u16>,
        is_reset: bool,
    },
}

pub(crate) struct Answer {
    pub id: u16,
    pub failure: Option<Failure>,
    /// How many bytes of the buffer go to the host, if the host expects data.
    pub sent: u32,
    pub keeps_buffer: bool,
}

pub(crate) struct Ring<K> {
    pub kernel: K,
    entries: Range<usize>,
    /// The offset of the next entry to read. Like `tail`, it counts from the start of `entries`. The entries from
    /// `tail` up to here have been copied out.
    next: usize,
    tail: usize,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], BrokenRing> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(BrokenRing("an entry is too short for its fields"))
}

fn u32_field(bytes: &[u8], at: usize) -> Result<usize, BrokenRing> {
    Ok(u32::from_ne_bytes(field(bytes, at)?) as usize)
}

impl<K: KernelSide> Ring<K> {
    pub fn open(mut kernel: K) -> Result<Self, BrokenRing> {
        let mailbox = kernel.bytes(0..HEAD).ok_or(BrokenRing("there is no mailbox"))?;
        if u16::from_ne_bytes(field(mailbox, 0)?) != VERSION {
            return Err(BrokenRing("its version is not 2"));
        }
        if u16::from_ne_bytes(field(mailbox, 2)?) & CAPABILITIES != CAPABILITIES {
            return Err(BrokenRing("it lacks a capability that Linux has had since 5.15"));
        }
        let start = u32_field(mailbox, 4)?;
        let size = u32_field(mailbox, 8)?;
        let entries = start..start.saturating_add(size);
        if start < TAIL + 4
            || size < MIN_COMMAND_LEN
            || !size.is_multiple_of(ENTRY_HEADER_LEN)
            || entries.end > kernel.size()
        {
            return Err(BrokenRing("cmdr_off and cmdr_size do not fit the mapping"));
        }
        let mut ring = Self { kernel, entries, next: 0, tail: 0 };
        ring.tail = ring.position(TAIL)?;
        Ok(Self { next: ring.tail, ..ring })
    }

    fn position(&self, field_offset: usize) -> Result<usize, BrokenRing> {
        let position = self.kernel.load(field_offset).map(|at| at as usize);
        let is_valid = |at: &usize| *at < self.entries.len() && at.is_multiple_of(ENTRY_HEADER_LEN);
        position.filter(is_valid).ok_or(BrokenRing("cmd_head or cmd_tail is not at an entry"))
    }

    /// The kind and the bytes of the entry at `at`, which must end by `end`. No entry wraps around.
    fn entry(&mut self, at: usize, end: usize) -> Result<(u32, &mut [u8]), BrokenRing> {
        let start = self.entries.start;
        let end = if end > at { end } else { self.entries.len() };
        let rest = self.kernel.bytes(start + at..start + end).unwrap_or_default();
        let word = u32::from_ne_bytes(field(rest, 0)?);
        let kind = word & 7;
        let length = (word & !7) as usize;
        let min_length = if kind == COMMAND { MIN_COMMAND_LEN } else { ENTRY_HEADER_LEN };
        if length < min_length || length > rest.len() {
            return Err(BrokenRing("an entry's length is too small, or runs past the head"));
        }
        Ok((kind, &mut rest[..length]))
    }

    pub fn next(&mut self) -> Result<Option<Entry>, BrokenRing> {
        let head = self.position(HEAD)?;
        let data = self.entries.end..self.kernel.size();
        let size = self.entries.len();
        while self.next != head {
            let at = self.next;
            let offset = self.entries.start + self.next;
            let free = (self.tail + size - at - 1) % size;
            let (kind, entry) = self.entry(at, head)?;
            if entry.len() > free {
                return Err(BrokenRing("cmd_head has passed cmd_tail"));
            }
            let parsed = match kind {
                PADDING => None,
                COMMAND => Some(Entry::Command(parse_command(entry, offset, &data)?)),
                TASK_MANAGEMENT => Some(parse_abort(entry)?),
                _ => return Err(BrokenRing("an entry is of no known kind")),
            };
            self.next = (at + entry.len()) % size;
            if parsed.is_some() {
                return Ok(parsed);
            }
        }
        Ok(None)
    }

    /// Moves the tail up to the oldest command. Returns whether the tail moved.
    pub fn skip_non_commands(&mut self) -> Result<bool, BrokenRing> {
        let old = self.tail;
        while self.tail != self.next {
            match self.entry(self.tail, self.next)? {
                (COMMAND, _) => break,
                (_, entry) => {
                    let length = entry.len();
                    self.advance_tail(length)?;
                }
            }
        }
        Ok(self.tail != old)
    }

    fn advance_tail(&mut self, length: usize) -> Result<(), BrokenRing> {
        self.tail = (self.tail + length) % self.entries.len();
        self.kernel.store(TAIL, self.tail as u32).ok_or(BrokenRing("there is no mailbox"))
    }

    /// Puts `answer` at the tail. The kernel sees it at the next delivery.
    pub fn answer(&mut self, answer: &Answer) -> Result<(), BrokenRing> {
        self.skip_non_commands()?;
        if self.tail == self.next {
            return Err(BrokenRing("a command's entry has changed"));
        }
        let (_, entry) = self.entry(self.tail, self.next)?;
        let length = entry.len();
        let entry = entry.get_mut(..MIN_COMMAND_LEN).ok_or(BrokenRing("an entry has shrunk"))?;
        entry[4..].fill(0);
        entry[4..6].copy_from_slice(&answer.id.to_ne_bytes());
        entry[7] = if answer.keeps_buffer { KEEPS_BUFFER } else { 0 };
        entry[8] = answer.failure.map_or(0, Failure::status);
        if let Some(Failure::CheckCondition(sense)) = answer.failure {
            // With a length, the kernel would send data too.
            entry[16..34].copy_from_slice(&sense.fixed_format());
        } else {
            entry[7] |= HAS_READ_LENGTH;
            entry[12..16].copy_from_slice(&answer.sent.to_ne_bytes());
        }
        self.advance_tail(length)
    }

    /// A segment of a command's buffer, or a part of one.
    pub fn data(&mut self, range: Range<usize>) -> Result<&mut [u8], BrokenRing> {
        self.kernel.bytes(range).ok_or(BrokenRing("a buffer is outside the mapping"))
    }
}

/// Parses a command's `entry`, which lies at `offset` in the mapping. Its buffer must lie within `data`.
fn parse_command(entry: &[u8], offset: usize, data: &Range<usize>) -> Result<Command, BrokenRing> {
    let id = u16::from_ne_bytes(field(entry, 4)?);
    let mut cdb = [0; 16];
    let at = usize::try_from(u64::from_ne_bytes(field(entry, 24)?)).ok().and_then(|at| at.checked_sub(offset));
    let cdb_bytes = at.and_then(|at| entry.get(at..)).filter(|cdb_bytes| cdb_bytes.len() >= 6);
    for (to, from) in cdb.iter_mut().zip(cdb_bytes.ok_or(BrokenRing("cdb_off is outside its entry"))?) {
        *to = *from;
    }
    let list =
        entry.get(SEGMENTS_OFFSET..SEGMENTS_OFFSET.saturating_add(u32_field(entry, 8)?.saturating_mul(SEGMENT_LEN)));
    let mut segments = Vec::new();
    let mut room = data.len().min(u32::MAX as usize);
    for pair in list.ok_or(BrokenRing("iov_cnt is too large for its entry"))?.chunks(SEGMENT_LEN) {
        let start = usize::from_ne_bytes(field(pair, 0)?);
        let length = usize::from_ne_bytes(field(pair, SEGMENT_LEN / 2)?);
        if start < data.start || start.saturating_add(length) > data.end {
            return Err(BrokenRing("a buffer is outside the data area"));
        }
        room = room.checked_sub(length).ok_or(BrokenRing("a buffer is larger than the data area"))?;
        if length > 0 {
            segments.push(start..start + length);
        }
    }
    Ok(Command { id, cdb, segments })
}

fn parse_abort(entry: &[u8]) -> Result<Entry, BrokenRing> {
    let [function] = field(entry, 8)?;
    let list =
        entry.get(ABORTED_IDS_OFFSET..ABORTED_IDS_OFFSET.saturating_add(u32_field(entry, 12)?.saturating_mul(2)));
    let (ids, _) = list.ok_or(BrokenRing("cmd_cnt is too large for its entry"))?.as_chunks();
    // The functions 5 to 7 are the logical unit reset and the two target resets.
    Ok(Entry::Abort {
        ids: ids.iter().copied().map(u16::from_ne_bytes).collect(),
        is_reset: (5..=7).contains(&function),
    })
}
