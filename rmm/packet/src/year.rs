//! The year of a recording whose time packets have none.

use jiff::ToSpan;
use jiff::civil::Date;

use crate::Attributes;

const HALF_A_YEAR: i32 = 183;

/// The source of a recording's year, most reliable first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum YearSource {
    TimePackets,
    Given,
    /// The setup record's `R-x\RI4`, or else its `R-x\RI5`.
    RecordingDate,
    /// The setup record's `G\OD`. A setup may be in use for years after that date.
    OriginationDate,
    Guess,
}

impl YearSource {
    pub fn name(self) -> &'static str {
        match self {
            Self::TimePackets => "time-packets",
            Self::Given => "given",
            Self::RecordingDate => "recording-date",
            Self::OriginationDate => "origination-date",
            Self::Guess => "guess",
        }
    }
}

/// Information about the year that comes from outside the recording.
#[derive(Clone, Copy, Debug)]
pub struct YearHint {
    /// The year that the user has given.
    pub given: Option<i16>,
    /// The latest date that a guess may give.
    pub not_after: Date,
}

/// A date stated in a setup record. `date` is `None` if the month or day is invalid.
#[derive(Clone, Copy, Debug)]
struct StatedDate {
    year: i16,
    date: Option<Date>,
}

impl StatedDate {
    /// Parses `MM-DD-YYYY` as TMATS has it, or `YYYY-MM-DD` as XML has, with anything after it.
    fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split(|c: char| !c.is_ascii_digit()).map(|digits| digits.parse::<i16>().ok());
        let first = numbers.next()??;
        let second = numbers.next()??;
        let third = numbers.next()??;
        let is_year = |number: i16| (1970..=9998).contains(&number);
        let (year, month, day) = if is_year(first) { (first, second, third) } else { (third, first, second) };
        if !is_year(year) {
            return None;
        }
        let date = || Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok();
        Some(Self { year, date: date() })
    }

    /// Converts the day of the year `day` to a date at most `before` days before this date and `after` days after it.
    fn date_near(self, day: i16, before: i32, after: i32) -> Option<Date> {
        let fits = |found: &Date| self.date.is_none_or(|date| (-before..=after).contains(&(*found - date).get_days()));
        [0, 1, -1].into_iter().filter_map(|step| date_from_day_of_year(self.year + step, day)).find(fits)
    }
}

/// The dates that a setup record gives.
#[derive(Clone, Copy, Debug, Default)]
pub struct SetupDates {
    recorded: Option<StatedDate>,
    copied: Option<StatedDate>,
    originated: Option<StatedDate>,
}

fn date_from_day_of_year(year: i16, day: i16) -> Option<Date> {
    Date::new(year, 1, 1).ok()?.with().day_of_year(day).build().ok()
}

impl SetupDates {
    pub fn of(attributes: &Attributes) -> Self {
        let date = |name| StatedDate::parse(attributes.main.get(name)?);
        Self { recorded: date("recorded"), copied: date("copied"), originated: date("originated") }
    }

    /// Converts a time packet's `day` of the year to a date. New Year may fall between the setup and the flight, and
    /// their clocks may be in different time zones.
    pub(crate) fn date_of(&self, day: i16, leap_year: bool, hint: YearHint) -> Option<(Date, YearSource)> {
        let given = || date_from_day_of_year(hint.given?, day);
        let recorded = || self.recorded?.date_near(day, HALF_A_YEAR, 362);
        let copied = || self.copied?.date_near(day, 366, HALF_A_YEAR);
        let originated = || self.originated?.date_near(day, 1, 366);
        let guess = || {
            let mut recent = (0..=8).filter_map(|back| date_from_day_of_year(hint.not_after.year() - back, day));
            let latest = hint.not_after.saturating_add(1.day());
            recent.find(|date| date.in_leap_year() == leap_year && *date <= latest)
        };
        if let Some(date) = given() {
            Some((date, YearSource::Given))
        } else if let Some(date) = recorded().or_else(copied) {
            Some((date, YearSource::RecordingDate))
        } else if let Some(date) = originated() {
            Some((date, YearSource::OriginationDate))
        } else {
            Some((guess()?, YearSource::Guess))
        }
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn each_source_gives_its_year_across_new_year_too() {
        let cases = [
            ("R-1\\RI3:Y;\r\nR-1\\RI4:12-09-2011-16-47-12;", 343, None, "2011-12-09 recording-date"),
            ("R-1\\RI4:12-31-2018-23-50-00;", 1, None, "2019-01-01 recording-date"),
            ("R-1\\RI4:01-01-2019-00-50-00;", 365, None, "2018-12-31 recording-date"),
            ("R-1\\RI4:02-01-2019-00-50-00;", 330, None, "2019-11-26 recording-date"),
            ("R-1\\RI4:31-12-2018;", 100, None, "2018-04-10 recording-date"),
            ("R-1\\RI4:;R-1\\RI5:01-05-2010;G\\OD:01-01-2001;", 360, None, "2009-12-26 recording-date"),
            ("G\\OD:04-02-2013;", 300, None, "2013-10-27 origination-date"),
            ("G\\OD:11/20/2013;", 20, None, "2014-01-20 origination-date"),
            ("<T><OriginationDate>2013-04-02</OriginationDate></T>", 100, None, "2013-04-10 origination-date"),
            ("G\\OD:04-02-2013;", 100, Some(2016), "2016-04-09 given"),
            ("G\\OD:No Date;", 100, None, "2025-04-10 guess"),
            ("", 343, None, "2023-12-09 guess"),
        ];
        for (text, day, given, expected) in cases {
            let hint = YearHint { given, not_after: date(2025, 6, 1) };
            let (date, source) = SetupDates::of(&Attributes::parse(text.as_bytes())).date_of(day, false, hint).unwrap();
            assert_eq!(format!("{date} {}", source.name()), expected, "{text}");
        }
    }
}
