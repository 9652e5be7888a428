//! One walk over a file's packet headers: is it a whole recording, and when was it made?

use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;

use jiff::SignedDuration;
use jiff::civil::{self, DateTime};

use crate::{DataType, Date, HEADER_LEN, Header, HeaderError, Packet, TimePacket, setup};

/// How much of a setup record is searched for its date.
const SETUP_PREFIX: u32 = 1 << 20;
const TIME_BODY_LEN: u32 = 12;
const COUNTER_MASK: u64 = (1 << 48) - 1;
/// A packet further than an hour after the last time packet is taken to be out of order.
const MAX_TICKS_AFTER_TIME: u64 = 3600 * crate::TICKS_PER_SECOND;
/// The same where the time packets between the first and the last few packets were not read. An entry
/// cannot show a recording of more than a day.
const MAX_TICKS_OF_RECORDING: u64 = 24 * MAX_TICKS_AFTER_TIME;
const MAX_PACKETS_BEFORE_TIME: usize = 1000;
/// The last has room for two of the longest packets, and a cut one.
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

#[derive(Debug, Default)]
pub struct Survey {
    broken: Option<Flaw>,
    begins_with_setup: bool,
    first_dynamic: Option<DataType>,
    setup_year: Option<i16>,
    first_time: Option<TimePacket>,
    /// The last time packet and its counter.
    last_time: Option<(TimePacket, u64)>,
    ticks_after_last_time: u64,
    /// Packets since the last time packet were not read.
    has_skipped: bool,
}

impl Survey {
    /// Surveys the `size` bytes that follow the position of `file`.
    pub fn of(file: impl Read + Seek, size: u64) -> io::Result<Self> {
        let mut file = BufReader::with_capacity(64 << 10, file);
        let mut survey = Self { broken: (size == 0).then_some(Flaw::Empty), ..Self::default() };
        let mut offset = 0;
        while offset < size {
            match next_header(&mut file, offset, size)? {
                Ok(header) => {
                    survey.take_packet(&header, offset == 0, &mut file)?;
                    offset += u64::from(header.packet_length);
                }
                Err(flaw) => return Ok(Self { broken: Some(flaw), ..survey }),
            }
        }
        Ok(survey)
    }

    /// Like [`Self::of`] for a whole file, but it reads only the two ends, however long the file is. That
    /// gives the [`Self::span`] of an ordinary recording, and nothing to rely on for [`Self::flaw`].
    pub fn of_ends(mut file: impl Read + Seek, size: u64) -> io::Result<Self> {
        let (mut survey, mut offset) = (Self::default(), 0);
        let mut head = BufReader::new(&mut file);
        for _ in 0..MAX_PACKETS_BEFORE_TIME {
            let Ok(header) = next_header(&mut head, offset, size)? else { break };
            survey.take_packet(&header, offset == 0, &mut head)?;
            offset += u64::from(header.packet_length);
            if survey.first_time.is_some() {
                return survey.take_tail(file, offset..size).map(|()| survey);
            }
        }
        Ok(survey)
    }

    /// Takes the last packets of the bytes `rest`, which begin with a packet.
    fn take_tail(&mut self, mut file: impl Read + Seek, rest: Range<u64>) -> io::Result<()> {
        for length in TAIL_LENGTHS {
            // A packet's length is a multiple of four.
            let start = rest.start + (rest.end - rest.start).saturating_sub(length) / 4 * 4;
            let mut tail = vec![0; (rest.end - start) as usize];
            file.seek(SeekFrom::Start(start))?;
            file.read_exact(&mut tail)?;
            if tail.iter().all(|&byte| byte == 0) {
                break;
            }
            // A header's checksum can fit by chance, but hardly that of the next too.
            let is_start =
                |&at: &usize| Packet::all(&tail[at..]).nth(usize::from(start + at as u64 > rest.start)).is_some();
            let mut syncs = (0..tail.len()).step_by(4).filter(|&at| tail[at..].starts_with(&[0x25, 0xEB]));
            if let Some(first) = syncs.find(is_start) {
                self.has_skipped = true;
                Packet::all(&tail[first..]).for_each(|packet| self.add(packet));
                break;
            }
        }
        Ok(())
    }

    fn take_packet(
        &mut self,
        header: &Header,
        is_first: bool,
        file: &mut BufReader<impl Read + Seek>,
    ) -> io::Result<()> {
        let mut body = vec![0; wanted(header, is_first)];
        file.seek_relative(i64::from(header.body_offset()) - HEADER_LEN as i64)?;
        file.read_exact(&mut body)?;
        file.seek_relative(i64::from(header.packet_length - header.body_offset()) - body.len() as i64)?;
        self.note(header, is_first, &body);
        Ok(())
    }

    /// Takes the next packet of a recording that is being made.
    pub fn add(&mut self, packet: Packet<'_>) {
        let is_first = !self.begins_with_setup && self.first_dynamic.is_none();
        self.note(&packet.header, is_first, &packet.body()[..wanted(&packet.header, is_first)]);
    }

    fn note(&mut self, header: &Header, is_first: bool, body: &[u8]) {
        let data_type = header.stamp.data_type;
        if data_type == DataType::SETUP_RECORD {
            if is_first {
                self.begins_with_setup = true;
                self.setup_year = setup::recording_year(body);
            }
            return;
        }
        self.first_dynamic.get_or_insert(data_type);
        if let Some(time) = TimePacket::parse(body) {
            self.first_time.get_or_insert(time);
            self.last_time = Some((time, header.stamp.counter));
            (self.ticks_after_last_time, self.has_skipped) = (0, false);
        } else if let Some((_, counter)) = self.last_time {
            let ticks = header.stamp.counter.wrapping_sub(counter) & COUNTER_MASK;
            if ticks <= if self.has_skipped { MAX_TICKS_OF_RECORDING } else { MAX_TICKS_AFTER_TIME } {
                self.ticks_after_last_time = self.ticks_after_last_time.max(ticks);
            }
        }
    }

    pub fn flaw(&self) -> Option<Flaw> {
        match self {
            Self { broken: Some(flaw), .. } => Some(flaw.clone()),
            Self { begins_with_setup: false, .. } => Some(Flaw::NoSetupRecord),
            Self { first_dynamic: Some(DataType::TIME), .. } => None,
            _ => Some(Flaw::NoTimePacket),
        }
    }

    /// Whether the file is whole setup records and nothing else, as 10.3.8.2 asks of a recorder
    /// configuration file.
    pub fn is_only_setup(&self) -> bool {
        self.broken.is_none() && self.first_dynamic.is_none()
    }

    /// The time of the first time packet, and of the last packet by its counter.
    ///
    /// Time packets that carry no year take the setup record's. Failing that they take the latest
    /// year that fits their leap-year bit and puts them on or before `not_after`.
    pub fn span(&self, not_after: civil::Date) -> Option<(DateTime, civil::Time)> {
        let (first, (last, _)) = (self.first_time?, self.last_time?);
        let date = match first.date {
            Date::Calendar(date) => date,
            Date::DayOfYear { day, leap_year } => {
                let in_year = |year| civil::Date::new(year, 1, 1).ok()?.with().day_of_year(day).build().ok();
                let recent = (0..=8).filter_map(|back| in_year(not_after.year() - back));
                let mut fitting = recent.filter(|date| date.in_leap_year() == leap_year && *date <= not_after);
                self.setup_year.and_then(in_year).or_else(|| fitting.next())?
            }
        };
        let after = SignedDuration::from_nanos(self.ticks_after_last_time as i64 * 100);
        Some((date.to_datetime(first.time), last.time.wrapping_add(after)))
    }
}

/// How much of a packet's body a survey looks at.
fn wanted(header: &Header, is_first: bool) -> usize {
    header.data_length.min(match header.stamp.data_type {
        DataType::SETUP_RECORD if is_first => SETUP_PREFIX,
        DataType::TIME => TIME_BODY_LEN,
        _ => 0,
    }) as usize
}

fn next_header(file: &mut impl Read, offset: u64, size: u64) -> io::Result<Result<Header, Flaw>> {
    let mut bytes = [0; HEADER_LEN];
    let available = (size - offset).min(HEADER_LEN as u64) as usize;
    file.read_exact(&mut bytes[..available])?;
    Ok(match Header::parse(&bytes) {
        Ok(header) if u64::from(header.packet_length) <= size - offset => Ok(header),
        Err(cause) if available == HEADER_LEN || matches!(cause, HeaderError::Sync(_)) => {
            Err(Flaw::NoPacket { offset, cause })
        }
        _ => Err(Flaw::Cut { offset }),
    })
}

#[cfg(test)]
mod tests {
    use jiff::civil::{date, time};
    use proptest::prelude::*;

    use super::*;
    use crate::Stamp;

    /// Day 343 at 16:47:12, and data 2.5 s later, across a wrap of the counter.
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
