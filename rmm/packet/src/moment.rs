//! Times within a recording: parsing a time given by the user, and computing each packet's time.

use std::str::FromStr;
use std::time::Duration;

use jiff::SignedDuration;
use jiff::civil::{self, Time};

use crate::time::TICKS_PER_DAY;
use crate::{Date, Packet, Stamp, TICKS_PER_SECOND, TimePacket};

/// Converts `duration` to ticks of the counter.
pub fn ticks_in(duration: SignedDuration) -> i64 {
    (duration.as_nanos() / 100).clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

/// Converts counter `ticks` to a duration.
pub fn duration_of(ticks: i64) -> SignedDuration {
    SignedDuration::from_nanos_i128(i128::from(ticks) * 100)
}

/// A point in a recording, as given by the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// This many ticks after the first time packet.
    After(i64),
    At(Option<Date>, Time),
}

impl Moment {
    /// How many ticks before the start a time with no date may lie without being taken to mean the next day.
    pub const LEEWAY: i64 = 3600 * Clock::SECOND;

    /// The ticks from the `first` time packet to this moment. A time with no date means its next occurrence.
    pub fn since(self, first: &TimePacket) -> i64 {
        match self {
            Self::After(ticks) => ticks,
            Self::At(Some(date), time) => TimePacket { date, time }.ticks_since(first),
            Self::At(None, time) => {
                (TimePacket { time, ..*first }.ticks_since(first) + Self::LEEWAY).rem_euclid(TICKS_PER_DAY)
                    - Self::LEEWAY
            }
        }
    }
}

fn parse_digits<T: FromStr>(text: &str) -> Option<T> {
    if text.bytes().all(|byte| byte.is_ascii_digit()) { text.parse().ok() } else { None }
}

/// Parses seconds, which may have a fraction after a point or a comma.
fn parse_seconds(text: &str) -> Option<Duration> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    if fraction.len() > 9 {
        return None;
    }
    let nanoseconds = parse_digits(&format!("{fraction:0<9}"))?;
    Some(Duration::new(parse_digits::<u32>(whole)?.into(), nanoseconds))
}

fn parse_time_of_day(text: &str) -> Option<Time> {
    let (hour, minute, rest) = match text.split(':').collect::<Vec<_>>()[..] {
        [hour, minute] => (hour, minute, Duration::ZERO),
        [hour, minute, rest] => (hour, minute, parse_seconds(rest)?),
        _ => return None,
    };
    Time::new(
        parse_digits(hour)?,
        parse_digits(minute)?,
        rest.as_secs().try_into().ok()?,
        rest.subsec_nanos().try_into().ok()?,
    )
    .ok()
}

fn parse_date(text: &str) -> Option<Date> {
    Some(match parse_digits(text) {
        Some(day @ 1..=366) => Date::DayOfYear { day, leap_year: day == 366 },
        _ => Date::Calendar(text.parse::<civil::Date>().ok()?),
    })
}

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_end_matches(['Z', 'z']);
        let relative = || {
            let span = parse_seconds(text.strip_prefix('+').unwrap_or(text).trim_end_matches(['s', 'S']))?;
            Some(Self::After((span.as_nanos() / 100) as i64))
        };
        let date_and_time = || {
            let split = || if text.matches(':').count() == 3 { text.split_once(':') } else { None };
            let (date, time) = text.rsplit_once(['T', 't', ' ', '-']).or_else(split)?;
            Some(Self::At(Some(parse_date(date.trim())?), parse_time_of_day(time)?))
        };
        let time_only = || Some(Self::At(None, parse_time_of_day(text)?));
        relative().or_else(time_only).or_else(date_and_time).ok_or(
            "expected a time such as 16:47:12.5, 343-16:47:12 or 2024-05-14T16:47:12, or seconds from the start, such as +90",
        )
    }
}

/// Computes each packet's time from its counter and the preceding time packet. If there are several time channels, only
/// the first is used.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub first: TimePacket,
    pub channel: u16,
    /// The ticks from the first time packet to the last.
    last_ticks: i64,
    /// The counter of the last time packet.
    last_counter: u64,
}

impl Clock {
    pub const SECOND: i64 = TICKS_PER_SECOND as i64;

    /// Starts a clock at `packet`. Returns `None` unless it is a time packet with a valid time.
    pub fn starting_with(packet: Packet<'_>) -> Option<Self> {
        let Stamp { channel, counter, .. } = packet.header.stamp;
        Some(Self { first: packet.time()?, channel, last_ticks: 0, last_counter: counter })
    }

    /// Updates the clock from the next packet. Returns whether it was a valid time packet on the clock's channel.
    #[doc(hidden)]
    pub fn update(&mut self, packet: Packet<'_>) -> bool {
        let stamp = packet.header.stamp;
        if stamp.channel != self.channel || !stamp.data_type.is_time() {
            return false;
        }
        let Some(time) = packet.time() else { return false };
        self.last_ticks = time.ticks_since(&self.first);
        self.last_counter = stamp.counter;
        true
    }

    /// The time of the packet with this `stamp`, in ticks after the first time packet.
    pub fn time_of(&self, stamp: &Stamp) -> i64 {
        self.last_ticks + stamp.ticks_since(self.last_counter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moment_is_taken_as_people_write_it() {
        let first =
            TimePacket { date: Date::DayOfYear { day: 365, leap_year: false }, time: civil::time(23, 59, 0, 0) };
        let tenths = |text: &str| text.parse::<Moment>().ok().map(|it| it.since(&first) / 1_000_000);
        for text in [
            "+90.5",
            "90,5s",
            "0:00:30.5",
            "001-00:00:30.5",
            "1:00:00:30.5",
            "2014-01-01 00:00:30.50",
            "2014-01-01T00:00:30.5Z",
        ] {
            assert_eq!(tenths(text), Some(905), "{text}");
        }
        assert_eq!(tenths("23:58"), Some(-600));
        assert_eq!(tenths("365-23:59:01"), Some(10));
        for text in ["", "-5", "24:00", "1:2:3:4:5", "367-1:00", "2014-01-01", "1e9", "+", "1:00:60", "é"] {
            assert_eq!(tenths(text), None, "{text}");
        }
    }
}
