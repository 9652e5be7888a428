//! Time Data Packets, Format 1 (10.6.3.2).

use jiff::civil::{self, DateTime, Time};

const LEAP_YEAR: u16 = 1 << 8;
const HAS_YEAR: u16 = 1 << 9;
const FORMAT_NONE: u16 = 0xF0;
const FORMAT_REAL_TIME_CLOCK: u16 = 0x30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Date {
    Calendar(civil::Date),
    /// IRIG time codes carry no year.
    DayOfYear {
        day: i16,
        leap_year: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimePacket {
    pub date: Date,
    pub time: Time,
}

impl TimePacket {
    /// `None` if the packet says that it has no time, or its digits are no time.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let word = |n: usize| body.as_chunks().0.get(n).copied().map(u16::from_le_bytes);
        let specific = word(0)?;
        if specific & FORMAT_NONE == FORMAT_NONE {
            return None;
        }
        let (hundredths, minutes) = (from_bcd(word(2)? & 0x7FFF)?, from_bcd(word(3)? & 0x3F7F)?);
        let time = Time::new(
            (minutes / 100) as i8,
            (minutes % 100) as i8,
            (hundredths / 100) as i8,
            i32::from(hundredths % 100) * 10_000_000,
        );
        let date = if specific & HAS_YEAR == 0 {
            let day = from_bcd(word(4)? & 0x03FF).filter(|day| (1..=366).contains(day))?;
            Date::DayOfYear { day, leap_year: specific & LEAP_YEAR != 0 || day == 366 }
        } else {
            let (day, year) = (from_bcd(word(4)? & 0x1FFF)?, from_bcd(word(5)? & 0x3FFF)?);
            Date::Calendar(civil::Date::new(year, (day / 100) as i8, (day % 100) as i8).ok()?)
        };
        Some(Self { date, time: time.ok()? })
    }

    /// The body of a packet that gives `at`, with its year, from the recorder's own clock.
    pub fn emit(at: DateTime) -> Vec<u8> {
        let pair = |high: i8, low: i8| to_bcd(i16::from(high) * 100 + i16::from(low));
        let leap_year = if at.in_leap_year() { LEAP_YEAR } else { 0 };
        let words = [
            HAS_YEAR | leap_year | FORMAT_REAL_TIME_CLOCK,
            0,
            pair(at.second(), (at.millisecond() / 10) as i8),
            pair(at.hour(), at.minute()),
            pair(at.month(), at.day()),
            to_bcd(at.year()),
        ];
        words.into_iter().flat_map(u16::to_le_bytes).collect()
    }
}

fn from_bcd(word: u16) -> Option<i16> {
    [12, 8, 4, 0].into_iter().try_fold(0, |value, shift| {
        let digit = (word >> shift & 0xF) as i16;
        (digit < 10).then_some(value * 10 + digit)
    })
}

fn to_bcd(value: i16) -> u16 {
    [1000, 100, 10, 1].into_iter().fold(0, |word, unit| word << 4 | (value / unit % 10) as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn day_format_as_in_figure_10_23() {
        let packet = TimePacket::parse(&[1, 0, 0, 0, 0x25, 0x12, 0x47, 0x16, 0x43, 0x03]).unwrap();
        assert_eq!(packet.date, Date::DayOfYear { day: 343, leap_year: false });
        assert_eq!(packet.time, civil::time(16, 47, 12, 250_000_000));
    }

    #[test]
    fn year_format_as_in_figure_10_24() {
        let body = [0x30, 0x03, 0, 0, 0x31, 0x27, 0x30, 0x21, 0x02, 0x09, 0x04, 0x20];
        let at = civil::datetime(2004, 9, 2, 21, 30, 27, 310_000_000);
        assert_eq!(TimePacket::emit(at), body);
        let expected = TimePacket { date: Date::Calendar(at.date()), time: at.time() };
        assert_eq!(TimePacket::parse(&body), Some(expected));
    }

    #[test]
    fn packets_without_a_time_give_none() {
        assert_eq!(TimePacket::parse(&[0xF0, 0, 0, 0, 0, 0x12, 0x47, 0x16, 0x43, 0x03]), None);
        assert_eq!(TimePacket::parse(&[1, 0, 0, 0, 0x0A, 0x12, 0x47, 0x16, 0x43, 0x03]), None);
        assert_eq!(TimePacket::parse(&[1, 0, 0, 0, 0, 0x12, 0x47, 0x16, 0, 0]), None);
        assert_eq!(TimePacket::parse(&[1, 0, 0, 0, 0, 0x12]), None);
    }
}
