//! Scans a file's packets to find whether it is a complete recording, and when it was made.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use jiff::civil::{self, DateTime};

use crate::{
    Cause, DataType, Header, HeaderError, Item, Packet, Span, TimePacket, Timeline, Walk, WalkInput, YearHint, setup,
};

const MAX_PACKETS_BEFORE_TIME: usize = 1000;
/// The most non-packet bytes that are skipped in search of the first time packet.
const MAX_GAP_BEFORE_TIME: u64 = 64 << 10;
/// The lengths of a file's tail that are tried in turn to find its last packets. The largest holds two maximum-length
/// packets and a truncated one.
const TAIL_LENGTHS: [u64; 3] = [32 << 10, 256 << 10, 2 << 20];

/// The first reason why a file is not a whole recording (10.5.1).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("it is empty")]
    Empty,
    #[error("there is no packet at byte {offset}: {cause}")]
    NoPacket { offset: u64, cause: HeaderError },
    #[error("it ends in the middle of the packet at byte {offset}")]
    Cut { offset: u64 },
    #[error("it does not begin with a setup record")]
    NoSetupRecord,
    #[error("no time packet follows its setup record")]
    NoTimePacket,
}

/// The result of scanning a file: its first flaw, if any, and its time span.
#[derive(Debug, Default)]
pub struct Survey {
    framing_flaw: Option<Flaw>,
    begins_with_setup: bool,
    first_dynamic: Option<DataType>,
    /// The header of the last packet.
    header: Option<Header>,
    timeline: Timeline,
}

/// A file whose offsets count from its initial position. It uses only relative seeks, as some files support no others.
struct RelativeFile<R> {
    file: R,
    position: u64,
}

impl<R: Read + Seek> WalkInput for RelativeFile<R> {
    fn read(&mut self, buf: &mut [u8], offset: u64) -> io::Result<Vec<Range<u64>>> {
        self.file.seek(SeekFrom::Current(offset.wrapping_sub(self.position).cast_signed()))?;
        self.position = offset + buf.len() as u64;
        self.file.read_exact(buf)?;
        Ok(Vec::new())
    }
}

impl Survey {
    /// Surveys the `size` bytes that follow the position of `file`.
    pub fn of(file: impl Read + Seek, size: u64) -> io::Result<Self> {
        let mut survey = Self::default();
        if size == 0 {
            survey.framing_flaw = Some(Flaw::Empty);
        }
        let mut walk = Walk::new(RelativeFile { file, position: 0 }, 0..size);
        while let Some(item) = walk.next()? {
            survey.add_item(item);
        }
        Ok(survey)
    }

    /// Like [`Self::of`] for a whole file, but reads only its start and end. This gives the [`Self::span`] of an
    /// ordinary recording, but [`Self::flaw`] is then unreliable.
    pub fn of_ends(file: impl Read + Seek, size: u64) -> io::Result<Self> {
        let mut survey = Self::default();
        let mut walk = Walk::new(RelativeFile { file, position: 0 }, 0..size);
        let mut gap_bytes = 0;
        for _ in 0..MAX_PACKETS_BEFORE_TIME {
            let Some(item) = walk.next()? else { break };
            if gap_bytes >= MAX_GAP_BEFORE_TIME {
                break;
            }
            if let Item::Gap(bytes, _) = &item {
                gap_bytes += bytes.end - bytes.start;
            }
            survey.add_item(item);
            if survey.timeline.first_time().is_some() {
                break;
            }
        }
        // If the clock has not locked yet, the tail may have a valid time, from which the start is counted back.
        if survey.timeline.first_time().is_some() || survey.timeline.awaits_valid_time() {
            let rest = walk.position()..size;
            survey.add_tail(walk.source, rest)?;
        }
        Ok(survey)
    }

    /// Adds the last packets in the byte range `rest` to the survey.
    fn add_tail(&mut self, mut file: RelativeFile<impl Read + Seek>, rest: Range<u64>) -> io::Result<()> {
        let mut last = vec![0; TAIL_LENGTHS[0].min(rest.end - rest.start) as usize];
        let offset = rest.end - last.len() as u64;
        file.read(&mut last, offset)?;
        // The file ends in zeros, as a sparse file does, so its tail has no packets.
        if last.iter().all(|&byte| byte == 0) {
            return Ok(());
        }
        for length in TAIL_LENGTHS {
            let start = rest.start.max(rest.end.saturating_sub(length));
            let mut walk = Walk::new(file, start..rest.end);
            let mut packets = 0;
            if start > rest.start {
                self.timeline.skip();
            }
            while let Some(item) = walk.next()? {
                packets += usize::from(matches!(item, Item::Packet(_)));
                self.add_item(item);
            }
            file = walk.source;
            if (packets > 1 && !self.timeline.awaits_valid_time()) || start == rest.start {
                break;
            }
        }
        Ok(())
    }

    fn add_item(&mut self, item: Item<'_>) {
        match item {
            Item::Packet(found) => self.add_packet(found.header, found.bytes, found.time()),
            Item::Rest(offset, part) => {
                if let Some(header) = &self.header {
                    self.timeline.add_setup(setup::text_in(header, part, offset));
                }
            }
            Item::Gap(Range { start: offset, .. }, cause) => {
                self.framing_flaw.get_or_insert(match cause {
                    Cause::NoPacket(cause) => Flaw::NoPacket { offset, cause },
                    Cause::Cut | Cause::Unreadable => Flaw::Cut { offset },
                });
            }
        }
    }

    /// Adds the next packet of a recording that is being written.
    pub fn add(&mut self, packet: Packet<'_>) {
        self.add_packet(packet.header, packet.bytes(), TimePacket::of(&packet.header, packet.bytes()));
    }

    fn add_packet(&mut self, header: Header, bytes: &[u8], time: Option<TimePacket>) {
        let is_first = self.header.replace(header).is_none();
        if header.stamp.data_type == DataType::SETUP_RECORD {
            self.begins_with_setup |= is_first;
            self.timeline.add_setup(setup::text_in(&header, bytes, 0));
        } else {
            self.first_dynamic.get_or_insert(header.stamp.data_type);
            self.timeline.add(&header.stamp, time);
        }
    }

    pub fn flaw(&self) -> Option<Flaw> {
        match self {
            Self { framing_flaw: Some(flaw), .. } => Some(flaw.clone()),
            Self { begins_with_setup: false, .. } => Some(Flaw::NoSetupRecord),
            Self { first_dynamic: Some(first), .. } if first.is_time() => None,
            _ => Some(Flaw::NoTimePacket),
        }
    }

    /// Whether the file is whole setup records and nothing else, as 10.3.8.2 asks of a recorder
    /// configuration file.
    pub fn is_only_setup(&self) -> bool {
        self.framing_flaw.is_none() && self.first_dynamic.is_none()
    }

    /// When the recording began and ended, or `None` if it has no time packet.
    pub fn dates(&self, hint: YearHint) -> Option<Span> {
        self.timeline.span(hint)
    }

    /// The time of the first time packet, and of the last packet by its counter. A year that must be guessed
    /// is not after `not_after`.
    pub fn span(&self, not_after: civil::Date) -> Option<(DateTime, civil::Time)> {
        self.dates(YearHint { given: None, not_after }).map(|span| (span.start, span.end.time()))
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::{date, time};
    use proptest::prelude::*;

    use super::*;
    use crate::Stamp;

    const COUNTER_MASK: u64 = (1 << 48) - 1;

    /// Builds a recording with the setup `text`, a time packet for day 343 at 16:47:12, and data up to 2.5 s later.
    /// The counter wraps in between.
    fn recording(text: &str) -> Vec<u8> {
        let mut out = Vec::new();
        setup::emit(text.as_bytes(), text.len() as u64, &mut out).unwrap();
        let stamp = |data_type, counter| Stamp { channel: 1, data_type, sequence: 0, counter };
        let body = [1, 0, 0, 0, 0, 0x12, 0x47, 0x16, 0x43, 0x03];
        stamp(DataType::TIME, COUNTER_MASK).emit_packet(&body, &mut out);
        stamp(DataType::MIL_STD_1553, 24_999_999).emit_packet(&[0; 40], &mut out);
        stamp(DataType::MIL_STD_1553, COUNTER_MASK - 5).emit_packet(&[0; 40], &mut out);
        out
    }

    fn survey(bytes: &[u8]) -> Survey {
        Survey::of(io::Cursor::new(bytes), bytes.len() as u64).unwrap()
    }

    #[test]
    fn the_span_runs_to_the_latest_packet() {
        let survey = survey(&recording("R-1\\RI4:12-09-2011-16-47-12;"));
        assert_eq!(survey.flaw(), None);
        let expected = (date(2011, 12, 9).at(16, 47, 12, 0), time(16, 47, 14, 500_000_000));
        assert_eq!(survey.span(date(2026, 1, 1)), Some(expected));
    }

    #[test]
    fn the_two_ends_give_the_span_of_a_long_recording() {
        for length in [40, 100_000, 500_000] {
            let mut bytes = recording("R-1\\RI4:12-09-2011-16-47-12;");
            for step in 1..=3_000_000 / length as u64 {
                let counter = 2 * 3600 * crate::TICKS_PER_SECOND * step / (3_000_000 / length as u64) - 1;
                let stamp = Stamp { channel: 2, data_type: DataType::MIL_STD_1553, sequence: 0, counter };
                stamp.emit_packet(&[0x25, 0xEB].repeat(length / 2), &mut bytes);
            }
            bytes.extend_from_within(..30);
            let span = Survey::of_ends(io::Cursor::new(&bytes), bytes.len() as u64).unwrap().span(date(2026, 1, 1));
            assert_eq!(span, Some((date(2011, 12, 9).at(16, 47, 12, 0), time(18, 47, 12, 0))), "{length}");
        }
    }

    #[test]
    fn damage_and_a_setup_in_parts_do_not_hide_the_times() {
        let mut bytes = Vec::new();
        for text in ["G\\COM:".to_owned() + &"x".repeat(2_000_001) + ";R-1\\RI", "4:12-09-2011-16-47-12;".into()] {
            setup::emit(text.as_bytes(), text.len() as u64, &mut bytes).unwrap();
        }
        let whole = recording("G\\106:07;");
        bytes.extend([&[0x25; 7], &whole[40..80], &[0; 35], &whole[80..]].concat());
        let expected = Some((date(2011, 12, 9).at(16, 47, 12, 0), time(16, 47, 14, 500_000_000)));
        for survey in [survey(&bytes), Survey::of_ends(io::Cursor::new(&bytes), bytes.len() as u64).unwrap()] {
            assert_eq!(survey.span(date(2026, 1, 1)), expected);
        }
    }

    #[test]
    fn a_missing_year_is_the_latest_that_fits() {
        let (start, _) = survey(&recording("G\\106:07;")).span(date(2025, 6, 1)).unwrap();
        assert_eq!(start.date(), date(2023, 12, 9));
    }

    #[test]
    fn each_flaw_is_told_apart() {
        let whole = recording("G\\106:07;");
        assert_eq!(survey(&[]).flaw(), Some(Flaw::Empty));
        assert_eq!(survey(&whole[..100]).flaw(), Some(Flaw::Cut { offset: 80 }));
        assert_eq!(survey(&whole[..120]).flaw(), Some(Flaw::Cut { offset: 80 }));
        assert_eq!(survey(&whole[40..]).flaw(), Some(Flaw::NoSetupRecord));
        assert_eq!(survey(&whole[..40]).flaw(), Some(Flaw::NoTimePacket));
        assert!(survey(&whole[..40]).is_only_setup());
        assert!(matches!(survey(b"hello").flaw(), Some(Flaw::NoPacket { offset: 0, .. })));
    }

    proptest! {
        #[test]
        fn a_cut_is_found_unless_it_falls_between_packets(length in 0usize..216) {
            let survey = survey(&recording("G\\106:07;")[..length]);
            prop_assert_eq!(survey.flaw().is_none(), [80, 148].contains(&length));
        }
    }
}
