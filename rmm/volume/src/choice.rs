//! A user's choice of a volume's files.

use std::ops::RangeInclusive;
use std::str::FromStr;

use jiff::civil::Date;

use crate::Times;

/// A range of file numbers in directory order, counted from 1: `3`, or `2-5`.
#[derive(Clone, Debug)]
pub struct Numbers(RangeInclusive<usize>);

/// A range of creation dates: `2024-05-14`, or `2024-05-14..2024-05-16`, where either end may be left out.
#[derive(Clone, Debug)]
pub struct Dates(RangeInclusive<Date>);

impl FromStr for Numbers {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (first, last) = text.split_once("..").or(text.split_once('-')).unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if 1 <= first && first <= last => Ok(Self(first..=last)),
            _ => Err("expected a number from 1, or a range such as 2-5"),
        }
    }
}

impl FromStr for Dates {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let date = |text: &str| Date::strptime("%Y-%m-%d", text.trim()).ok().filter(|date| date.year() >= 1000);
        let parse_bound = |text: &str, default| if text.trim().is_empty() { Some(default) } else { date(text) };
        let range = match text.split_once("..") {
            Some((first, last)) => parse_bound(first, Date::MIN).zip(parse_bound(last, Date::MAX)),
            None => date(text).map(|day| (day, day)),
        };
        match range {
            Some((first, last)) if first <= last => Ok(Self(first..=last)),
            _ => Err("expected a date such as 2024-05-14, or a range such as 2024-05-14..2024-05-16"),
        }
    }
}

/// Selects files by name, number or date. A file is chosen if it matches any one criterion. With no criteria, every
/// file is chosen.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    /// File names, which may have the wildcards `*` and `?`.
    pub names: Vec<String>,
    pub numbers: Vec<Numbers>,
    pub dates: Vec<Dates>,
}

impl Choice {
    /// Returns the indices of the chosen `files`. Fails if a criterion matches no file, since the user is then missing
    /// a flight.
    pub fn among<'a>(&self, files: impl Iterator<Item = (&'a str, &'a Times)>) -> Result<Vec<usize>, String> {
        let files: Vec<_> = files.collect();
        let mut chosen = vec![self.names.is_empty() && self.numbers.is_empty() && self.dates.is_empty(); files.len()];
        let mut choose = |criterion: String, is_match: &dyn Fn(usize) -> bool| {
            let mut has_match = false;
            for (index, is_chosen) in chosen.iter_mut().enumerate() {
                if is_match(index) {
                    *is_chosen = true;
                    has_match = true;
                }
            }
            if has_match { Ok(()) } else { Err(format!("none of the volume's {} files {criterion}", files.len())) }
        };
        for name in &self.names {
            choose(format!("is named {name:?}"), &|index| crate::name_matches(name, files[index].0))?;
        }
        for Numbers(range) in &self.numbers {
            choose(format!("has the number {}", range.end()), &|index| {
                *range.end() <= files.len() && range.contains(&(index + 1))
            })?;
        }
        for Dates(range) in &self.dates {
            let days =
                if range.start() == range.end() { format!("on {}", range.start()) } else { "on those days".into() };
            choose(format!("is known to be created {days}"), &|index| {
                files[index].1.created().is_some_and(|it| range.contains(&it.date()))
            })?;
        }
        Ok((0..files.len()).filter(|&index| chosen[index]).collect())
    }
}
