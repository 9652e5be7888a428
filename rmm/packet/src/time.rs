//! Time Data Packets: Format 1 (10.6.3.2), and Format 2, which has network time.
//!
//! We lack the edition that defines Format 2. Its layout is as the AcraNetwork library reads it.

use jiff::Timestamp;
use jiff::civil::{self, DateTime, Time};
use jiff::tz::Offset;

use crate::{DataType, Header, TICKS_PER_SECOND};

const LEAP_YEAR: u16 = 1 << 8;
const HAS_YEAR: u16 = 1 << 9;
const FORMAT_NONE: u16 = 0xF0;
/// The seconds from 1900, where NTP begins, to 1970.
const NTP_EPOCH: i64 = 2_208_988_800;
pub(crate) const TICKS_PER_DAY: i64 = 86_400 * TICKS_PER_SECOND as i64;
const FORMAT_REAL_TIME_CLOCK: u16 = 0x30;
/// The bits of the channel-specific word that give Format 1's source, or say whether Format 2's time is valid.
const SOURCE_OR_STATUS: u8 = 0x0F;

/// Where a time packet says that its time comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeSource {
    /// A clock in the recorder or the module. A recorder also says this when it has lost its external source.
    Internal,
    External,
    /// Format 1 with the source "None".
    Absent,
    /// Format 2 with a time that it marks as not valid, such as a clock's before it has locked.
    NotValid,
}

impl TimeSource {
    /// Reads the source in the `body` of a time packet. Returns `None` if the packet has no time at all.
    pub fn of(data_type: DataType, body: &[u8]) -> Option<Self> {
        let code = body.first()? & SOURCE_OR_STATUS;
        if data_type == DataType::NETWORK_TIME {
            TimePacket::parse_network_digits(body)?;
            return Some(if code == 0 { Self::NotValid } else { Self::External });
        }
        TimePacket::parse(body)?;
        Some(match code {
            1 => Self::External,
            0xF => Self::Absent,
            _ => Self::Internal,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Date {
    Calendar(civil::Date),
    /// A date without a year, as IRIG time codes give it.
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
    /// Parses the time in a complete `packet`, if it is a time packet of either format.
    pub fn of(header: &Header, packet: &[u8]) -> Option<Self> {
        let body = packet.get(header.body_offset() as usize..)?.get(..header.data_length as usize)?;
        match header.stamp.data_type {
            DataType::TIME => Self::parse(body),
            DataType::NETWORK_TIME => Self::parse_network(body),
            _ => None,
        }
    }

    /// Parses a `body` of Format 2, unless it marks its time as not valid (11.2.3.3).
    fn parse_network(body: &[u8]) -> Option<Self> {
        if body.first()? & SOURCE_OR_STATUS == 0 { None } else { Self::parse_network_digits(body) }
    }

    /// Parses the time in a `body` of Format 2. PTP's stays on its own scale, which is TAI if the network has that.
    fn parse_network_digits(body: &[u8]) -> Option<Self> {
        let long_word = |n: usize| body.as_chunks().0.get(n).copied().map(u32::from_le_bytes).map(i64::from);
        let seconds = long_word(1).filter(|&seconds| seconds != 0)?;
        let fraction = long_word(2)?;
        let (seconds, nanoseconds) = match long_word(0)? & 0xF0 {
            // NTP's seconds wrap in 2036.
            0 if seconds < 1 << 31 => (seconds + (1 << 32) - NTP_EPOCH, (fraction * 1_000_000_000) >> 32),
            0 => (seconds - NTP_EPOCH, (fraction * 1_000_000_000) >> 32),
            _ => (seconds, fraction),
        };
        let at = Offset::UTC.to_datetime(Timestamp::new(seconds, nanoseconds.try_into().ok()?).ok()?);
        Some(Self { date: Date::Calendar(at.date()), time: at.time() })
    }

    /// The counter ticks from `earlier` to this time. Unless both have a year, they are assumed to be within half a
    /// year of each other.
    pub fn ticks_since(&self, earlier: &Self) -> i64 {
        let day = |date: Date| match date {
            Date::Calendar(date) => (i64::from(date.day_of_year()), date.in_leap_year()),
            Date::DayOfYear { day, leap_year } => (i64::from(day), leap_year),
        };
        let days = if let Date::Calendar(this_date) = self.date
            && let Date::Calendar(earlier_date) = earlier.date
        {
            this_date.duration_since(earlier_date).as_hours() / 24
        } else {
            let (this_day, is_leap_year) = day(self.date);
            let (earlier_day, was_leap_year) = day(earlier.date);
            match this_day - earlier_day {
                days @ ..-183 => days + 365 + i64::from(was_leap_year),
                days @ 184.. => days - 365 - i64::from(is_leap_year),
                days => days,
            }
        };
        days * TICKS_PER_DAY + (self.time.duration_since(earlier.time).as_nanos() / 100) as i64
    }

    /// Parses a `body` of Format 1. Returns `None` if the packet is flagged as having no time, or its digits are
    /// invalid.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let word = |n: usize| body.as_chunks().0.get(n).copied().map(u16::from_le_bytes);
        let channel_specific_word = word(0)?;
        if channel_specific_word & FORMAT_NONE == FORMAT_NONE {
            return None;
        }
        let hundredths = from_bcd(word(2)? & 0x7FFF)?;
        let minutes = from_bcd(word(3)? & 0x3F7F)?;
        // A leap second is read as a repeat of second 59.
        let hundredths = if minutes % 100 == 59 && hundredths / 100 == 60 { hundredths - 100 } else { hundredths };
        let time = Time::new(
            (minutes / 100) as i8,
            (minutes % 100) as i8,
            (hundredths / 100) as i8,
            i32::from(hundredths % 100) * 10_000_000,
        );
        let date = if channel_specific_word & HAS_YEAR == 0 {
            let day = from_bcd(word(4)? & 0x03FF).filter(|day| (1..=366).contains(day))?;
            Date::DayOfYear { day, leap_year: channel_specific_word & LEAP_YEAR != 0 || day == 366 }
        } else {
            let day = from_bcd(word(4)? & 0x1FFF)?;
            let year = from_bcd(word(5)? & 0x3FFF)?;
            Date::Calendar(civil::Date::new(year, (day / 100) as i8, (day % 100) as i8).ok()?)
        };
        Some(Self { date, time: time.ok()? })
    }

    /// Builds a Format 1 body for `at`, with the year, and with the recorder's real-time clock as the time format.
    pub fn emit(at: DateTime) -> Vec<u8> {
        let mut body = [&(HAS_YEAR | FORMAT_REAL_TIME_CLOCK).to_le_bytes()[..], &[0; 10]].concat();
        set_format_1(&mut body, at, false);
        body
    }

    /// The packet's date and time, for computing differences between packets. If the packet has no year, a placeholder
    /// year of the right length is used.
    pub fn in_some_year(&self) -> DateTime {
        let date = match self.date {
            Date::Calendar(date) => date,
            Date::DayOfYear { day, leap_year } => {
                let first = civil::date(if leap_year { 2024 } else { 2025 }, 1, 1);
                first.with().day_of_year(day).build().unwrap_or(first)
            }
        };
        date.to_datetime(self.time)
    }
}

/// Writes `at` into a time packet's `body`, keeping its format. For a leap second, `at` is in the second before it.
/// Format 1 encodes that as second 60; network time cannot encode it.
#[doc(hidden)]
pub fn set_time(data_type: DataType, body: &mut [u8], at: DateTime, is_leap_second: bool) {
    if data_type == DataType::TIME {
        return set_format_1(body, at, is_leap_second);
    }
    let Ok(at) = Offset::UTC.to_timestamp(at) else { return };
    let [channel_specific_word, seconds, fraction, ..] = body.as_chunks_mut::<4>().0 else { return };
    let whole = at.as_second();
    let nanoseconds = i64::from(at.subsec_nanosecond());
    let (new_seconds, new_fraction) = match channel_specific_word[0] & 0xF0 {
        0 => (whole + NTP_EPOCH, ((nanoseconds << 32) + 999_999_999) / 1_000_000_000),
        _ => (whole, nanoseconds),
    };
    *seconds = (new_seconds as u32).to_le_bytes();
    *fraction = (new_fraction as u32).to_le_bytes();
}

fn set_format_1(body: &mut [u8], at: DateTime, is_leap_second: bool) {
    let [channel_specific_word, _, rest @ ..] = body.as_chunks_mut::<2>().0 else { return };
    let flags = u16::from_le_bytes(*channel_specific_word) & !LEAP_YEAR | if at.in_leap_year() { LEAP_YEAR } else { 0 };
    let four_digits = |high: i8, low: i8| i16::from(high) * 100 + i16::from(low);
    *channel_specific_word = flags.to_le_bytes();
    let mut write_bcd = |index: usize, number: i16| {
        if let Some(word) = rest.get_mut(index) {
            *word = to_bcd(number).to_le_bytes();
        }
    };
    write_bcd(0, four_digits(at.second() + i8::from(is_leap_second), (at.millisecond() / 10) as i8));
    write_bcd(1, four_digits(at.hour(), at.minute()));
    if flags & HAS_YEAR == 0 {
        write_bcd(2, at.day_of_year());
    } else {
        write_bcd(2, four_digits(at.month(), at.day()));
        write_bcd(3, at.year().max(0));
    }
}

fn from_bcd(word: u16) -> Option<i16> {
    let mut value = 0;
    for place in (0..4).rev() {
        let digit = (word >> (4 * place) & 0xF) as i16;
        if digit > 9 {
            return None;
        }
        value = value * 10 + digit;
    }
    Some(value)
}

fn to_bcd(value: i16) -> u16 {
    let digit = |unit: i16| (value / unit % 10) as u16;
    digit(1000) << 12 | digit(100) << 8 | digit(10) << 4 | digit(1)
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
    fn network_time_is_ntps_or_ptps() {
        let time = |longs: [u32; 3]| {
            let TimePacket { date: Date::Calendar(date), time } =
                TimePacket::parse_network(longs.map(u32::to_le_bytes).as_flattened())?
            else {
                return None;
            };
            Some(date.to_datetime(time).to_string())
        };
        assert_eq!(time([0x01, 3_831_537_600, 1 << 30]).unwrap(), "2021-06-01T12:00:00.25");
        assert_eq!(time([0x21, 1_622_548_800, 250_000_000]).unwrap(), "2021-06-01T12:00:00.25");
        assert_eq!(time([0x01, 1, 0]).unwrap(), "2036-02-07T06:28:17");
        assert_eq!(time([0x01, 0, 0]), None);
        assert_eq!(time([0x20, 1_622_548_800, 0]), None, "it is marked as not valid");
        assert_eq!(time([0x11, 1, 1_000_000_000]), None);
    }

    #[test]
    fn a_new_time_keeps_the_packets_form() {
        let set = |data_type, mut body: Vec<u8>, is_leap_second| {
            set_time(data_type, &mut body, civil::datetime(2016, 12, 31, 23, 59, 59, 250_000_000), is_leap_second);
            body
        };
        let irig = vec![1, 0, 0, 0, 0, 0x12, 0x47, 0x16, 0x43, 0x03, 0xFF, 0xFF];
        assert_eq!(set(DataType::TIME, irig, true), [1, 1, 0, 0, 0x25, 0x60, 0x59, 0x23, 0x66, 0x03, 0xFF, 0xFF]);
        for (word, longs) in [(0x01, [3_692_217_599u32, 1 << 30]), (0x21, [1_483_228_799, 250_000_000])] {
            let body = set(DataType::NETWORK_TIME, [vec![word], vec![0; 11]].concat(), false);
            assert_eq!(body[4..], *longs.map(u32::to_le_bytes).as_flattened());
        }
    }

    #[test]
    fn new_year_is_no_step() {
        let at = |day, time| TimePacket { date: Date::DayOfYear { day, leap_year: day == 366 }, time };
        for last in [365, 366] {
            let before = at(last, civil::time(23, 59, 59, 0));
            let after = at(1, Time::midnight());
            assert_eq!(after.ticks_since(&before), 10_000_000);
            assert_eq!(before.ticks_since(&after), -10_000_000);
        }
    }

    #[test]
    fn a_leap_second_is_before_midnight() {
        let time = |minutes| TimePacket::parse(&[1, 0, 0, 0, 0x50, 0x60, minutes, 0x23, 0x81, 0x01]).map(|it| it.time);
        assert_eq!(time(0x59), Some(civil::time(23, 59, 59, 500_000_000)));
        assert_eq!(time(0x58), None);
    }

    #[test]
    fn packets_without_a_time_give_none() {
        assert_eq!(TimePacket::parse(&[0xF0, 0, 0, 0, 0, 0x12, 0x47, 0x16, 0x43, 0x03]), None);
        assert_eq!(TimePacket::parse(&[1, 0, 0, 0, 0x0A, 0x12, 0x47, 0x16, 0x43, 0x03]), None);
        assert_eq!(TimePacket::parse(&[1, 0, 0, 0, 0, 0x12, 0x47, 0x16, 0, 0]), None);
        assert_eq!(TimePacket::parse(&[1, 0, 0, 0, 0, 0x12]), None);
    }
}
