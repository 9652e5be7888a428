//! The date and time fields of an entry (table 10-7). They are kept as stored, since any part of
//! them may be fill.

use jiff::ToSpan;
use jiff::civil::{Date, DateTime, Time};

const UNKNOWN: [u8; 8] = [b'-'; 8];
/// What the first edition has in a date or a time that is not available (its table 10-3).
const FIRST_EDITION_UNKNOWN: [u8; 8] = [b'0'; 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum TimeType {
    Utc = 0x00,
    System = 0x01,
    TimePacket = 0xFF,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Times {
    pub(crate) date: [u8; 8],
    pub(crate) created: [u8; 8],
    pub(crate) time_type: u8,
    pub(crate) closed: [u8; 8],
}

impl Times {
    pub fn new(time_type: TimeType, created: DateTime, closed: Time) -> Self {
        let field = |text: String| text.into_bytes().try_into().unwrap_or(UNKNOWN);
        let time = |time: Time| field(format!("{}{:02}", time.strftime("%H%M%S"), time.millisecond() / 10));
        Self {
            date: field(created.strftime("%d%m%Y").to_string()),
            created: time(created.time()),
            time_type: time_type as u8,
            closed: time(closed),
        }
    }

    pub fn unknown(time_type: TimeType) -> Self {
        Self { date: UNKNOWN, created: UNKNOWN, time_type: time_type as u8, closed: UNKNOWN }
    }

    /// Makes a file's times from the `span` of its time packets, or from `modified` if it has no time packets.
    pub fn of_span(span: Option<(DateTime, Time)>, modified: DateTime) -> Self {
        match span {
            Some((created, closed)) => Self::new(TimeType::TimePacket, created, closed),
            None => Self::new(TimeType::System, modified, modified.time()),
        }
    }

    /// Converts times as the first edition stores them, where midnight exactly means "not available".
    pub(crate) fn of_first_edition(stored: Self) -> Self {
        stored.replacing(FIRST_EDITION_UNKNOWN, UNKNOWN)
    }

    /// The times as the first edition stores them.
    pub(crate) fn in_first_edition(self) -> Self {
        self.replacing(UNKNOWN, FIRST_EDITION_UNKNOWN)
    }

    fn replacing(self, old: [u8; 8], new: [u8; 8]) -> Self {
        let replaced = |field| if field == old { new } else { field };
        Self { date: replaced(self.date), created: replaced(self.created), closed: replaced(self.closed), ..self }
    }

    /// The entry's time type, or `None` for a reserved code.
    pub fn time_type(&self) -> Option<TimeType> {
        [TimeType::Utc, TimeType::System, TimeType::TimePacket].into_iter().find(|&kind| kind as u8 == self.time_type)
    }

    pub fn created(&self) -> Option<DateTime> {
        let [day, month, century, year] = parse_digit_pairs(self.date);
        let date = Date::new(i16::from(century?) * 100 + i16::from(year?), month?, day?).ok()?;
        Some(date.to_datetime(time(self.created)?))
    }

    /// When the file was closed. The entry has no closing date, so a time before the creation time is on the next day.
    pub fn closed(&self) -> Option<DateTime> {
        let created = self.created()?;
        let closed = created.date().to_datetime(time(self.closed)?);
        if closed < created { closed.checked_add(1.day()).ok() } else { Some(closed) }
    }
}

fn parse_digit_pairs(field: [u8; 8]) -> [Option<i8>; 4] {
    let digit = |at: usize| char::from(field[at]).to_digit(10);
    std::array::from_fn(|pair| Some((digit(2 * pair)? * 10 + digit(2 * pair + 1)?) as i8))
}

fn time(field: [u8; 8]) -> Option<Time> {
    let [hour, minute, second, hundredths] = parse_digit_pairs(field);
    Time::new(hour?, minute?, second?, i32::from(hundredths.unwrap_or(0)) * 10_000_000).ok()
}

#[cfg(test)]
mod tests {
    use jiff::civil::datetime;

    use super::*;

    fn times(date: &[u8; 8], created: &[u8; 8], closed: &[u8; 8]) -> Times {
        Times { date: *date, created: *created, time_type: 0, closed: *closed }
    }

    #[test]
    fn a_flight_over_midnight_closes_on_the_next_day() {
        let times = times(b"31122004", b"235959--", b"00100550");
        assert_eq!(times.created(), Some(datetime(2004, 12, 31, 23, 59, 59, 0)));
        assert_eq!(times.closed(), Some(datetime(2005, 1, 1, 0, 10, 5, 500_000_000)));
    }

    #[test]
    fn the_fill_of_either_edition_is_no_time() {
        assert_eq!(times(b"--------", b"--------", b"--------").created(), None);
        assert_eq!(times(b"00000000", b"        ", b"        ").created(), None);
        let unclosed = times(b"02092000", b"21302731", b"00000000");
        assert_eq!(unclosed.closed(), Some(datetime(2000, 9, 3, 0, 0, 0, 0)));
        let in_first = Times::of_first_edition(unclosed);
        assert_eq!((in_first.created(), in_first.closed()), (unclosed.created(), None));
        assert_eq!(in_first.in_first_edition(), unclosed);
        assert_eq!(Times::of_first_edition(times(b"02092000", b"00000000", b"00000000")).created(), None);
    }
}
