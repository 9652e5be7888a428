//! Iterates over the packets in a byte range, and resynchronizes after damage.

use std::io;
use std::ops::Range;

use crate::checksum::RunningChecksum;
use crate::header::MAX_PACKET_LEN;
use crate::{Checksum, DataType, HEADER_LEN, Header, HeaderError, SYNC, TimePacket};

/// The size of the first read. It is small, since some walks look at only a few packets.
const FIRST_READ: u64 = 16 << 10;
const MAX_READ: u64 = 1 << 20;
const PAGE: u64 = 4096;
const SECTOR: u64 = 512;
const HEADER_BYTES: u64 = HEADER_LEN as u64;
/// A run of 0x00 or 0xFF must be this long to count as fill, since a shorter one may be chance.
const MIN_FILL: u64 = 16;
/// The most headers examined inside one packet. With `MAX_CONSECUTIVE_CUTS`, it keeps crafted input from making a walk
/// quadratic.
const MAX_INNER_HEADERS: usize = 16;
const MAX_CONSECUTIVE_CUTS: u32 = 8;

/// Whether `bytes` are all 0x00 or all 0xFF, like the padding after a file in its last block.
pub fn is_fill(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0x00) || bytes.iter().all(|&byte| byte == 0xFF)
}

/// The bytes that a walk goes over.
pub trait WalkInput {
    /// Fills `buf` from `offset`, and returns the ranges that could not be read. An error ends the walk.
    fn read(&mut self, buf: &mut [u8], offset: u64) -> io::Result<Vec<Range<u64>>>;

    /// The first offset from `offset` on that may hold something other than zeros.
    fn next_data(&mut self, offset: u64) -> u64 {
        offset
    }
}

/// The kind of data that directly follows a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sequel {
    /// Another packet follows. This is assumed without checking after a packet whose checksum is right.
    Packet,
    /// Data that can only follow a complete packet: a setup record, the start of a header, sector fill, or end of
    /// input.
    End,
    Other,
}

/// A packet with a valid header, as found by a walk.
#[derive(Clone, Copy, Debug)]
pub struct Found<'a> {
    pub offset: u64,
    pub header: Header,
    /// The whole packet, or the first part of a very long setup packet.
    pub bytes: &'a [u8],
    pub checksum: Checksum,
    pub sequel: Sequel,
}

impl Found<'_> {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.header.packet_length)
    }

    /// The bytes from the channel-specific word up to the filler, as far as [`Self::bytes`] has them.
    #[doc(hidden)]
    #[inline]
    pub fn body(&self) -> &[u8] {
        let rest = self.bytes.get(self.header.body_offset() as usize..).unwrap_or_default();
        &rest[..rest.len().min(self.header.data_length as usize)]
    }

    pub fn time(&self) -> Option<TimePacket> {
        let is_time = self.header.stamp.data_type.is_time() && self.checksum != Checksum::Wrong;
        if is_time { TimePacket::of(&self.header, self.bytes) } else { None }
    }
}

/// Why a range of bytes is not a packet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error(transparent)]
    NoPacket(HeaderError),
    /// The bytes end, or other packets begin, within a packet.
    #[error("a packet is cut short")]
    Cut,
    #[error("the medium cannot be read")]
    Unreadable,
}

/// One step of a walk: a packet, a further part of a long packet, or a gap.
pub enum Item<'a> {
    Packet(Found<'a>),
    /// A further part of the last packet, with its offset within that packet.
    Rest(usize, &'a [u8]),
    /// Bytes that are not packets. A long gap comes in parts; report the cause of the first part.
    Gap(Range<u64>, Cause),
}

/// Splits a byte range into packets and gaps, covering each byte once. It buffers about 2 MiB.
pub struct Walk<S> {
    pub source: S,
    position: u64,
    end: u64,
    buffer: Vec<u8>,
    /// The range of the input that is held at the start of `buffer`.
    window: Range<u64>,
    /// The ranges within the window that could not be read.
    unreadable: Vec<Range<u64>>,
    read_size: u64,
    /// The range of the last packet, which is returned in parts if it is long.
    current_packet: Range<u64>,
    consecutive_cuts: u32,
}

impl<S: WalkInput> Walk<S> {
    pub fn new(source: S, bytes: Range<u64>) -> Self {
        Self {
            source,
            position: bytes.start,
            end: bytes.end,
            buffer: Vec::new(),
            window: bytes.start..bytes.start,
            unreadable: Vec::new(),
            read_size: FIRST_READ,
            current_packet: 0..0,
            consecutive_cuts: 0,
        }
    }

    /// Where the next item begins.
    pub fn position(&self) -> u64 {
        self.position
    }

    #[inline]
    /// Makes sure that the window holds `length` bytes at offset `from`, or all bytes up to the end of the walk.
    fn load(&mut self, from: u64, length: u64) -> io::Result<()> {
        let until = self.end.min(from + length);
        if from >= self.window.start && until <= self.window.end { Ok(()) } else { self.move_window(from, until) }
    }

    fn move_window(&mut self, from: u64, until: u64) -> io::Result<()> {
        let kept = if self.window.contains(&from) { self.indices(from..self.window.end) } else { 0..0 };
        let next = from + kept.len() as u64;
        let end = until.max(next + self.read_size).next_multiple_of(PAGE).min(self.end);
        self.buffer.copy_within(kept.clone(), 0);
        self.buffer.resize(self.buffer.len().max((end - from) as usize), 0);
        self.unreadable.retain(|it| it.end > from && it.start < next);
        self.window = from..next;
        self.unreadable.extend(self.source.read(&mut self.buffer[kept.len()..(end - from) as usize], next)?);
        self.window.end = end;
        self.read_size = MAX_READ.min(2 * self.read_size);
        Ok(())
    }

    fn indices(&self, bytes: Range<u64>) -> Range<usize> {
        let index = |offset: u64| (offset.min(self.window.end) - self.window.start) as usize;
        index(bytes.start)..index(bytes.end)
    }

    /// Returns the part of the range `bytes` that is in the window.
    fn slice(&self, bytes: Range<u64>) -> &[u8] {
        &self.buffer[self.indices(bytes)]
    }

    fn is_readable(&self, bytes: Range<u64>) -> bool {
        !self.unreadable.iter().any(|it| it.start < bytes.end && bytes.start < it.end)
    }

    #[inline]
    fn header_at(&self, offset: u64) -> Result<Header, Cause> {
        let bytes = self.slice(offset..offset + HEADER_BYTES);
        match (bytes.first_chunk(), bytes) {
            _ if !self.is_readable(offset..offset + HEADER_BYTES) => Err(Cause::Unreadable),
            (Some(bytes), _) => Header::parse(bytes).map_err(Cause::NoPacket),
            (None, [] | [0x25] | [0x25, 0xEB, ..]) => Err(Cause::Cut),
            (None, [low, rest @ ..]) => {
                Err(Cause::NoPacket(HeaderError::Sync(u16::from_le_bytes([*low, rest.first().copied().unwrap_or(0)]))))
            }
        }
    }

    /// The valid headers that begin within `bytes`, which must be in the window.
    fn headers_in(&self, bytes: Range<u64>) -> impl Iterator<Item = (u64, Header)> {
        let syncs = memchr::memmem::find_iter(self.slice(bytes.start..bytes.end + 1), &const { SYNC.to_le_bytes() });
        syncs.filter_map(move |at| Some((bytes.start + at as u64, self.header_at(bytes.start + at as u64).ok()?)))
    }

    #[allow(clippy::should_implement_trait, reason = "an item borrows from the walk")]
    pub fn next(&mut self) -> io::Result<Option<Item<'_>>> {
        let at = self.position;
        if at >= self.end {
            return Ok(None);
        }
        if self.current_packet.contains(&at) {
            self.position = self.current_packet.end.min(at + MAX_READ);
            self.load(at, self.position - at)?;
            return Ok(Some(Item::Rest((at - self.current_packet.start) as usize, self.slice(at..self.position))));
        }
        self.load(at, HEADER_BYTES)?;
        let checked = match self.header_at(at) {
            Ok(header) if header.packet_length > MAX_PACKET_LEN => self.check_long_packet(header)?,
            Ok(header) => self.check_packet(header)?,
            Err(cause) => Err(cause),
        };
        Ok(Some(match checked {
            Ok((header, checksum, sequel)) => {
                self.current_packet = at..at + u64::from(header.packet_length);
                self.position = self.current_packet.end.min(at + u64::from(MAX_PACKET_LEN));
                self.consecutive_cuts = 0;
                Item::Packet(Found { offset: at, header, bytes: self.slice(at..self.position), checksum, sequel })
            }
            Err(cause) => {
                self.consecutive_cuts += u32::from(cause == Cause::Cut);
                self.position = self.skip_gap()?;
                Item::Gap(at..self.position, cause)
            }
        }))
    }

    /// Returns the offset of the next valid header, or else the offset up to which there is none.
    fn skip_gap(&mut self) -> io::Result<u64> {
        let from = self.position + 1;
        self.load(self.position, 2 * HEADER_BYTES)?;
        let until = if self.window.end == self.end { self.end } else { self.window.end - HEADER_BYTES };
        if let Some((offset, _)) = self.headers_in(from..until).next() {
            return Ok(offset);
        }
        let is_blank = self.slice(until..until + HEADER_BYTES).iter().all(|&byte| byte == 0) && until < self.end;
        let data = if is_blank { self.source.next_data(self.window.end).min(self.end) } else { 0 };
        Ok(if data > self.window.end { data } else { until })
    }

    #[inline]
    fn check_packet(&mut self, header: Header) -> io::Result<Result<(Header, Checksum, Sequel), Cause>> {
        let at = self.position;
        let end = self.position + u64::from(header.packet_length);
        self.load(at, end - at + SECTOR + HEADER_BYTES)?;
        if end > self.end {
            return Ok(Err(Cause::Cut));
        }
        if !self.is_readable(at..end) {
            return Ok(Err(Cause::Unreadable));
        }
        let mut sum = RunningChecksum::of(&header);
        sum.add(self.slice(at + u64::from(header.body_offset())..end));
        let checksum = sum.verdict();
        let sequel = if checksum == Checksum::Right { Sequel::Packet } else { self.sequel_at(end) };
        let is_followed = checksum == Checksum::Right || self.header_at(end).is_ok() || end == self.end;
        let is_cut =
            !is_followed && self.consecutive_cuts < MAX_CONSECUTIVE_CUTS && self.is_interrupted(at..end, checksum);
        Ok(if is_cut { Err(Cause::Cut) } else { Ok((header, checksum, sequel)) })
    }

    /// Checks a packet that is too long for the window. It is read here for its checksum, and again when it is
    /// returned.
    fn check_long_packet(&mut self, header: Header) -> io::Result<Result<(Header, Checksum, Sequel), Cause>> {
        let at = self.position;
        let end = self.position + u64::from(header.packet_length);
        if end > self.end {
            return Ok(Err(Cause::Cut));
        }
        self.read_size = 0;
        self.load(end, SECTOR + HEADER_BYTES)?;
        let sequel = self.sequel_at(end);
        let mut sum = RunningChecksum::of(&header);
        self.read_size = FIRST_READ;
        if sequel == Sequel::Other {
            return Ok(Err(Cause::Cut));
        }
        for from in (at + u64::from(header.body_offset())..end).step_by(MAX_READ as usize) {
            let part = from..end.min(from + MAX_READ);
            self.load(from, MAX_READ)?;
            if !self.is_readable(part.clone()) {
                return Ok(Err(Cause::Unreadable));
            }
            sum.add(self.slice(part));
        }
        self.load(at, MAX_PACKET_LEN.into())?;
        Ok(Ok((header, sum.verdict(), sequel)))
    }

    fn sequel_at(&self, offset: u64) -> Sequel {
        let is_setup = |header: Header| header.stamp.data_type == DataType::SETUP_RECORD;
        match self.header_at(offset) {
            Ok(header) if is_setup(header) => Sequel::End,
            Ok(_) => Sequel::Packet,
            Err(Cause::Unreadable) => Sequel::Other,
            Err(Cause::NoPacket(HeaderError::Sync(_))) => {
                let boundary = offset.next_multiple_of(SECTOR);
                let is_before_setup = self.header_at(boundary).is_ok_and(is_setup);
                let fill = self.slice(offset..if is_before_setup { boundary } else { boundary.max(offset + MIN_FILL) });
                if is_fill(fill) { Sequel::End } else { Sequel::Other }
            }
            Err(_) => Sequel::End,
        }
    }

    /// Whether other packets begin within `packet`, which means that its writer never finished it. A packet's data may
    /// itself be packets, such as a stream on a recorded network, but such inner packets end within the outer one.
    fn is_interrupted(&self, packet: Range<u64>, checksum: Checksum) -> bool {
        self.headers_in(packet.start + HEADER_BYTES..packet.end).take(MAX_INNER_HEADERS).any(|(mut at, header)| {
            let is_recording = header.stamp.data_type == DataType::SETUP_RECORD && at.is_multiple_of(SECTOR);
            while at < packet.end
                && let Ok(header) = self.header_at(at)
            {
                at += u64::from(header.packet_length);
            }
            checksum == Checksum::Wrong || is_recording || at > packet.end
        })
    }
}
