//! 10.9.6 and 10.9.8: the clock.
//!
//! A reply has whole milliseconds, and its moment is known only to within its round trip. So each figure here is a range,
//! and a rule passes or fails only if all of that range does.

use std::time::{Duration, Instant};

use jiff::SignedDuration;
use jiff::civil::{Date, Time};

use super::findings::{Findings, pass_if};
use super::rules::{Part, Rule};
use crate::error::{Error, Result};
use crate::telnet::Telnet;
use crate::{Commands, error_code, text_of};

const MILLIS_PER_DAY: i64 = 86_400_000;
/// The accuracy that 10.9.6.1 demands of setting the time, in milliseconds.
const TOLERANCE: f64 = 1.0;
/// How far the clock is set off, in milliseconds.
const STEP: f64 = 60_000.0;
const MAX_READINGS: usize = 40;
/// After this time, no further reading is begun.
const MEASURING_TIME: Duration = Duration::from_millis(100);
/// How often the time is set, since a busy host or link may delay any one command.
const MAX_SETTINGS: usize = 10;
/// The least time over which the clock's rate is judged.
const MIN_RATE_SPAN: Duration = Duration::from_secs(1);
/// A larger error of the rate cannot be this host's own, even while NTP slews its clock.
const GROSS_ERROR_PPM: f64 = 1000.0;

type Ask<'a> = &'a mut dyn FnMut(&str) -> Result<String>;

/// Parses a `.TIME` reply into milliseconds since the start of the year.
fn parse_time_reply(reply: &str) -> Option<i64> {
    let (day, time) = reply.strip_prefix("TIME ")?.split_once('-')?;
    let day: i64 = day.parse().ok().filter(|day| (1..=366).contains(day))?;
    let since_midnight = time.parse::<Time>().ok()?.duration_since(Time::midnight());
    Some((day - 1) * MILLIS_PER_DAY + since_midnight.as_millis() as i64)
}

fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

/// What the module's clock showed at the origin of the check, in milliseconds since the start of the year.
#[derive(Clone, Copy)]
struct Offset {
    least: f64,
    most: f64,
    shortest_round_trip: f64,
}

impl Offset {
    fn middle(self) -> f64 {
        self.least.midpoint(self.most)
    }

    fn is_within_tolerance_of(self, wanted: f64) -> bool {
        self.least >= wanted - TOLERANCE && self.most <= wanted + TOLERANCE
    }

    /// Whether it is further from `wanted` than the command's own way can explain.
    fn surely_misses(self, wanted: f64) -> bool {
        self.least > wanted + TOLERANCE || self.most < wanted - TOLERANCE - self.shortest_round_trip
    }

    fn describe_error(self, wanted: f64) -> String {
        format!("{:+.1} to {:+.1} ms", self.least - wanted, self.most - wanted)
    }
}

/// A check of the clock, from its first reading to its last.
pub(super) struct ClockCheck {
    origin: Instant,
    /// The latest measurement, and when it had ended.
    last: Option<(Offset, Instant)>,
}

impl ClockCheck {
    /// Checks the replies, and with `may_write` the setting of the time. Returns `None` if there is no clock to follow.
    pub fn begin(telnet: &mut Telnet, may_write: bool, findings: &mut Findings) -> Option<Self> {
        let ask: Ask<'_> = &mut |command| telnet.ask_text(command);
        let reply = ask(".TIME");
        if reply.as_ref().is_ok_and(|reply| error_code(reply.as_bytes()).is_some()) {
            findings.skip_all(&[Part::Clock], "there is no clock, which 10.9.1 allows");
            return None;
        }
        let has_time =
            findings.check(Rule::TimeReply, reply.and_then(|it| pass_if(parse_time_reply(&it).is_some(), it)));
        let is_date = |reply: &str| reply.strip_prefix("DATE ").is_some_and(|date| date.parse::<Date>().is_ok());
        findings.check(Rule::DateReply, ask(".DATE").and_then(|reply| pass_if(is_date(&reply), reply)));
        if !has_time {
            return None;
        }
        let mut check = Self { origin: Instant::now(), last: None };
        if !may_write {
            findings.skip(Rule::TimeSet, "needs --write");
        } else if let Err(error) = check.try_setting(ask, findings) {
            findings.fail(Rule::TimeSet, error);
        }
        match check.measure(ask) {
            Ok(offset) => check.last = Some((offset, Instant::now())),
            Err(error) => findings.fail(Rule::TimeReply, error),
        }
        Some(check)
    }

    /// Reads the clock many times, which narrows its offset down to less than its own millisecond.
    fn measure(&self, ask: Ask<'_>) -> Result<Offset> {
        let started = Instant::now();
        let mut offset = Offset { least: f64::MIN, most: f64::MAX, shortest_round_trip: f64::MAX };
        for _ in 0..MAX_READINGS {
            let sent = millis(self.origin.elapsed());
            let reply = ask(".TIME")?;
            let received = millis(self.origin.elapsed());
            let shown = parse_time_reply(&reply).ok_or_else(|| Error::Refused(format!(".TIME: {reply}")))? as f64;
            offset.least = offset.least.max(shown - received);
            offset.most = offset.most.min(shown + 1.0 - sent);
            offset.shortest_round_trip = offset.shortest_round_trip.min(received - sent);
            if started.elapsed() > MEASURING_TIME {
                break;
            }
        }
        // A clock that runs fast or slow makes the bounds cross.
        Ok(Offset { least: offset.least.min(offset.most), most: offset.least.max(offset.most), ..offset })
    }

    /// Sets the clock to `offset`, and measures it.
    fn set(&self, ask: Ask<'_>, offset: f64) -> Result<Offset> {
        // The command has whole milliseconds, so it is sent at the start of one.
        let time = (offset + millis(self.origin.elapsed())).ceil() + 1.0;
        let of_day = Time::midnight().wrapping_add(SignedDuration::from_millis(time as i64));
        let command = format!(".TIME {:03}-{}", time as i64 / MILLIS_PER_DAY + 1, of_day.strftime("%H:%M:%S.%3f"));
        while offset + millis(self.origin.elapsed()) < time {
            std::hint::spin_loop();
        }
        let reply = ask(&command)?;
        if error_code(reply.as_bytes()).is_some() {
            return Err(Error::Refused(format!("{command}: {reply}")));
        }
        self.measure(ask)
    }

    /// Sets the clock a minute off, and then back to what it would show by then.
    fn try_setting(&self, ask: Ask<'_>, findings: &mut Findings) -> Result<()> {
        let before = self.measure(ask)?;
        let of_day = before.middle() % MILLIS_PER_DAY as f64;
        if before.shortest_round_trip > TOLERANCE {
            let trip = before.shortest_round_trip;
            findings.skip(Rule::TimeSet, format_args!("a reply takes {trip:.1} ms, so the clock was left alone"));
            return Ok(());
        }
        if of_day > MILLIS_PER_DAY as f64 - STEP {
            findings.skip(Rule::TimeSet, "the module's day is about to end, so the clock was left alone");
            return Ok(());
        }
        // The clock is moved toward noon, so that the day stays the same.
        let wanted = before.middle() + if of_day < MILLIS_PER_DAY as f64 / 2.0 { STEP } else { -STEP };
        let settings = self.set_until_right(ask, wanted);
        let left = self.set_back(ask, before.middle());
        let (last, has_always_missed) = settings?;
        let left = left?;
        let detail = format!(
            "it was off by {}, and is left off by {}",
            last.describe_error(wanted),
            left.describe_error(before.middle())
        );
        if has_always_missed {
            findings.fail(Rule::TimeSet, detail);
        } else if last.is_within_tolerance_of(wanted) && left.is_within_tolerance_of(before.middle()) {
            findings.check(Rule::TimeSet, pass_if(true, detail));
        } else {
            findings.skip(Rule::TimeSet, format_args!("the link is too unsteady to tell: {detail}"));
        }
        Ok(())
    }

    /// Returns the last measurement, and whether each has surely missed `wanted`.
    fn set_until_right(&self, ask: Ask<'_>, wanted: f64) -> Result<(Offset, bool)> {
        let mut found = self.set(ask, wanted)?;
        let mut has_always_missed = found.surely_misses(wanted);
        for _ in 1..MAX_SETTINGS {
            if found.is_within_tolerance_of(wanted) {
                break;
            }
            found = self.set(ask, wanted)?;
            has_always_missed &= found.surely_misses(wanted);
        }
        Ok((found, has_always_missed))
    }

    /// Sets the clock to `wanted`, and makes up for any error with which the module sets it.
    fn set_back(&self, ask: Ask<'_>, wanted: f64) -> Result<Offset> {
        let mut asked = wanted;
        let mut found = self.set(ask, asked)?;
        for _ in 1..MAX_SETTINGS {
            if found.is_within_tolerance_of(wanted) {
                break;
            }
            asked += (wanted - found.middle()).clamp(-STEP, STEP);
            found = self.set(ask, asked.max(0.0))?;
        }
        Ok(found)
    }

    /// Judges the clock's rate since [`Self::begin`]. So short a time can show only a gross error.
    pub fn finish(self, commands: &mut Commands, findings: &mut Findings) {
        let Some((first, measured_at)) = self.last else { return };
        std::thread::sleep(MIN_RATE_SPAN.saturating_sub(measured_at.elapsed()));
        let last = match self.measure(&mut |command| Ok(text_of(&commands.ask_once(command)?))) {
            Ok(offset) => offset,
            Err(error) => return findings.fail(Rule::TimeReply, error),
        };
        let span = millis(measured_at.elapsed());
        let least_gain = last.least - first.most;
        let most_gain = last.most - first.least;
        let gross_error = span * GROSS_ERROR_PPM / 1e6;
        let has_begun_a_year = most_gain < -300.0 * MILLIS_PER_DAY as f64;
        if least_gain > gross_error || (most_gain < -gross_error && !has_begun_a_year) {
            let detail = format!("it has drifted by {least_gain:+.1} to {most_gain:+.1} ms in {:.1} s", span / 1e3);
            findings.fail(Rule::ClockRate, detail);
        } else {
            findings.skip(Rule::ClockRate, "needs hours, and a temperature chamber");
        }
    }
}
