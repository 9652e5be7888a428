//! `.DATE` and `.TIME`.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;

use crate::definition::{CommandContext, HandlerResult, line};
use crate::reply::Failure;
use crate::words::{number, optional};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NewTime {
    day_of_year: Option<i16>,
    time: Time,
}

pub(super) enum TimeRequest {
    Show,
    Set(NewTime),
    FollowPtp,
}

/// Parses `yyyy-mm-dd`. Accepts only the years for which the clock's offset can be stored in the state folder.
pub(super) fn read_date(word: &str) -> Option<Date> {
    let [year, month, day] = word.split('-').collect::<Vec<_>>()[..] else { return None };
    Date::new(number(year).filter(|year| (1970..2200).contains(year))?, number(month)?, number(day)?).ok()
}

pub(super) fn read_time(words: &[&str]) -> Option<TimeRequest> {
    match words {
        ["PTP"] => Some(TimeRequest::FollowPtp),
        _ => Some(optional(words, parse_time)?.map_or(TimeRequest::Show, TimeRequest::Set)),
    }
}

fn parse_time(word: &str) -> Option<NewTime> {
    let (day_of_year, clock) = match word.split_once('-') {
        Some((day, clock)) => (Some(number(day).filter(|day| (1..=366).contains(day))?), clock),
        None => (None, word),
    };
    let (clock, fraction) = clock.split_once('.').map_or((clock, None), |(a, b)| (a, Some(b)));
    let parts: Vec<i8> = match clock {
        "" => Vec::new(),
        _ => clock.split(':').map(number).collect::<Option<_>>()?,
    };
    let nanoseconds = match (parts.len(), fraction) {
        (0..=3, None) => 0,
        (3, Some(digits)) if digits.len() <= 9 => number(&format!("{digits:0<9}"))?,
        _ => return None,
    };
    let part = |n: usize| parts.get(n).copied().unwrap_or(0);
    Some(NewTime { day_of_year, time: Time::new(part(0), part(1), part(2), nanoseconds).ok()? })
}

pub(super) fn date(call: &mut CommandContext<'_>, date: Option<Date>) -> HandlerResult {
    let now = set_clock(call, date.map(|date| move |now: DateTime| Some(date.to_datetime(now.time()))))?;
    line(format!("DATE {}", now.date()))
}

pub(super) fn time(call: &mut CommandContext<'_>, request: TimeRequest) -> HandlerResult {
    let new = match request {
        TimeRequest::Show => call.previous.time,
        TimeRequest::Set(new) => Some(new),
        TimeRequest::FollowPtp => {
            call.device.clock.follow_ptp()?;
            None
        }
    };
    let now = set_clock(call, new.map(|new| move |now| with_time(now, new)))?;
    call.next.time = if matches!(request, TimeRequest::Set(_)) { new } else { None };
    line(format!("TIME {}", irig_time(Some(now))))
}

/// Formats `time` as `ddd-hh:mm:ss.mmm`. Day 000 stands for a time that is not known.
pub(super) fn irig_time(time: Option<DateTime>) -> String {
    time.map_or("000-00:00:00.000".into(), |time| time.strftime("%j-%H:%M:%S.%3f").to_string())
}

fn with_time(now: DateTime, new: NewTime) -> Option<DateTime> {
    let date = now.date().with().day_of_year(new.day_of_year.unwrap_or(now.day_of_year())).build();
    Some(date.ok()?.to_datetime(new.time))
}

/// Applies `change`, if there is one, to the time at which the command arrived. Returns the result.
fn set_clock(
    &mut CommandContext { device, arrived, .. }: &mut CommandContext<'_>,
    change: Option<impl FnOnce(DateTime) -> Option<DateTime>>,
) -> Result<DateTime, Failure> {
    let now = device.clock.now()?;
    let Some(change) = change else { return Ok(Offset::UTC.to_datetime(now)) };
    let arrival_time = now.saturating_sub(arrived.elapsed()).unwrap_or(now);
    let new = change(Offset::UTC.to_datetime(arrival_time)).ok_or(Failure::InvalidParameter)?;
    device.clock.set(Offset::UTC.to_timestamp(new).map_err(|_| Failure::InvalidParameter)?, arrived)?;
    Ok(new)
}

#[cfg(test)]
mod tests {
    use jiff::civil;

    use super::*;

    #[test]
    fn omitted_parts_of_a_time_are_zero() {
        let cases = [
            ("123-", Some(123), civil::time(0, 0, 0, 0)),
            ("17", None, civil::time(17, 0, 0, 0)),
            ("17:30", None, civil::time(17, 30, 0, 0)),
            ("17:0:05", None, civil::time(17, 0, 5, 0)),
            ("001-17:30:05.2", Some(1), civil::time(17, 30, 5, 200_000_000)),
        ];
        for (text, day_of_year, expected) in cases {
            assert_eq!(parse_time(text), Some(NewTime { day_of_year, time: expected }), "{text}");
        }
    }
}
