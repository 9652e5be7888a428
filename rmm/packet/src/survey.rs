//! One walk over a file's packet headers: is it a whole recording, and when was it made?

use std::io::{self, BufReader, Read, Seek};

use jiff::SignedDuration;
use jiff::civil::{self, DateTime};

use crate::{DataType, Date, HEADER_LEN, Header, HeaderError, Packet, TimePacket, setup};

/// How much of a setup record is searched for its date.
const SETUP_PREFIX: u32 = 1 << 20;
const TIME_BODY_LEN: u32 = 12;
const COUNTER_MASK: u64 = (1 << 48) - 1;
/// A packet further than an hour after the last time packet is taken to be out of order.
const MAX_TICKS_AFTER_TIME: u64 = 3600 * crate::TICKS_PER_SECOND;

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
            self.ticks_after_last_time = 0;
        } else if let Some((_, counter)) = self.last_time {
            let ticks = header.stamp.counter.wrapping_sub(counter) & COUNTER_MASK;
            if ticks <= MAX_TICKS_AFTER_TIME {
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
