//! Paths, and the lines of LIST, NLST, MLSD and MLST.

use std::sync::Arc;

use jiff::civil::{self, DateTime};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rmm_device::Error;
use rmm_volume::{File, Volume, name_matches};

use crate::reply::{Reply, ReplyResult};

/// The name that `path` ends in, or "" for the root folder. `None` if the path has a subfolder.
pub(crate) fn file_name_in(path: &str) -> Option<&str> {
    let mut parts = path.trim_matches(' ').split('/').filter(|part| !["", ".", ".."].contains(part));
    let name = parts.next().unwrap_or_default();
    parts.next().is_none().then_some(name)
}

/// The path in the argument of a listing. Clients send the options of `ls`, which are no path unless a file has that
/// name.
pub(crate) fn without_options<'a>(volume: Option<&Volume>, argument: &'a str) -> &'a str {
    let mut path = argument.trim();
    while path.starts_with('-') && volume.is_none_or(|volume| volume.catalog.find(path).is_none()) {
        path = path.split_once(' ').map_or("", |(_, rest)| rest.trim_start());
    }
    path
}

pub(crate) fn modified(file: &File) -> Option<DateTime> {
    file.times.closed().or(file.times.created())
}

/// The time-val of RFC 3659.
pub(crate) fn time_value(time: DateTime) -> String {
    time.strftime("%Y%m%d%H%M%S").to_string()
}

/// Formats a date as `ls -l` does, which is what clients parse. The column has room for the time of day or the year. A
/// client takes a date with no year to be of the last six months, by its own clock and not the module's.
fn long_date(time: DateTime, now: DateTime) -> String {
    let recent = SignedDuration::from_hours(-14)..SignedDuration::from_hours(182 * 24);
    time.strftime(if recent.contains(&now.duration_since(time)) { "%b %e %H:%M" } else { "%b %e  %Y" }).to_string()
}

/// Formats a date as the `dir` of MS-DOS does, with two digits of the year and a clock of twelve hours.
fn dos_date(time: DateTime) -> String {
    format!("{}-{:02}  {}", time.strftime("%m-%d"), time.year().rem_euclid(100), time.strftime("%I:%M%p"))
}

/// The facts that MLSD and MLST show.
#[derive(Clone, Copy)]
pub(crate) struct Facts([bool; 8]);

impl Facts {
    /// The names of the facts. The last four are our own, and are shown only to a host that asks. They give the fields
    /// that the file names of 10.11.4 need, and how many of the directory's faults may hide data.
    const NAMES: [&str; 8] = ["type", "size", "modify", "perm", "x.created", "x.closed", "x.volume", "x.faults"];
    pub const STANDARD: Self = Self([true, true, true, true, false, false, false, false]);

    /// Parses the list of `OPTS MLST`.
    pub fn from_list(list: &str) -> Self {
        Self(Self::NAMES.map(|name| list.split(';').any(|asked| asked.eq_ignore_ascii_case(name))))
    }

    /// The chosen facts, as OPTS confirms them.
    pub fn format_for_opts(self) -> String {
        let mut text = String::new();
        for (name, is_chosen) in Self::NAMES.into_iter().zip(self.0) {
            if is_chosen {
                text += &format!("{name};");
            }
        }
        text
    }

    /// The standard facts with the chosen ones starred, as FEAT shows them.
    pub fn format_for_feat(self) -> String {
        let mut text = String::new();
        for (index, name) in Self::NAMES.into_iter().enumerate() {
            if Self::STANDARD.0[index] {
                text += name;
                text += if self.0[index] { "*;" } else { ";" };
            }
        }
        text
    }

    pub fn format_file(self, file: &File) -> String {
        let exact = |time: Option<DateTime>| time.map(|time| time.strftime("%Y%m%d%H%M%S.%3f").to_string());
        let size = Some(file.size().to_string());
        let modified = modified(file).map(time_value);
        self.format([
            Some("file".into()),
            size,
            modified,
            Some("r".into()),
            exact(file.times.created()),
            exact(file.times.closed()),
            None,
            None,
        ])
    }

    pub fn includes_faults(self) -> bool {
        self.0[7]
    }

    /// Formats the facts of the root folder. `unlisted` counts the flights whose data continue past their directory
    /// entries.
    pub fn format_folder(self, volume: Option<&Volume>, unlisted: usize) -> String {
        let name = volume.map(|it| utf8_percent_encode(&it.catalog.name.to_string(), NON_ALPHANUMERIC).to_string());
        let faults = volume
            .map(|it| (it.catalog.faults.iter().filter(|fault| fault.may_hide_data()).count() + unlisted).to_string());
        self.format([Some("dir".into()), None, None, Some("el".into()), None, None, name, faults])
    }

    /// Formats the chosen facts that have a value. `values` are in the order of [`Self::NAMES`].
    fn format(self, values: [Option<String>; 8]) -> String {
        let mut text = String::new();
        for (index, value) in values.into_iter().enumerate() {
            if self.0[index]
                && let Some(value) = value
            {
                text += &format!("{}={value};", Self::NAMES[index]);
            }
        }
        text
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Style {
    Long,
    /// LIST as Microsoft's IIS gives it.
    Dos,
    Names,
    Machine(Facts),
}

impl Style {
    /// The line of a folder, which has no time of its own.
    pub fn folder_line(self, name: &str) -> String {
        match self {
            Self::Dos => format!("01-01-70  12:00AM       <DIR>          {name}\r\n"),
            Self::Names => format!("{name}\r\n"),
            Self::Machine(facts) => format!("{} {name}\r\n", facts.format_folder(None, 0)),
            Self::Long => format!("dr-xr-xr-x   2 rmm      rmm      {:>12} Jan  1  1970 {name}\r\n", 0),
        }
    }
}

/// An iterator over a listing's text. The text is made in parts, since a volume may hold a million files.
pub(crate) struct Listing {
    volume: Option<Arc<Volume>>,
    style: Style,
    pattern: String,
    next_part: usize,
    now: DateTime,
}

impl Listing {
    const FILES_PER_PART: usize = 512;

    pub fn new(volume: Option<Arc<Volume>>, style: Style, argument: &str) -> ReplyResult<Self> {
        let exists = |name: &str| volume.as_ref().is_some_and(|volume| volume.catalog.find(name).is_some());
        let path = without_options(volume.as_deref(), argument);
        let pattern = match (file_name_in(path), style) {
            (Some(""), _) => "*",
            (Some(name), Style::Machine(_)) if exists(name) => {
                return Err(Reply::new(501, "That is a file; use MLST."));
            }
            (Some(name), Style::Long | Style::Dos | Style::Names) if exists(name) || name.contains(['*', '?']) => name,
            _ => return Err(Error::NoSuchFile.into()),
        };
        Ok(Self {
            pattern: pattern.to_owned(),
            volume,
            style,
            next_part: 0,
            now: Offset::UTC.to_datetime(Timestamp::now()),
        })
    }

    fn line(&self, file: &File) -> String {
        let name = &file.name;
        let time = || modified(file).unwrap_or(civil::date(1970, 1, 1).into());
        match self.style {
            Style::Dos => format!("{} {:>20} {name}\r\n", dos_date(time()), file.size()),
            Style::Names => format!("{name}\r\n"),
            Style::Machine(facts) => format!("{} {name}\r\n", facts.format_file(file)),
            Style::Long => {
                let date = long_date(time(), self.now);
                format!("-r--r--r--   1 rmm      rmm      {:>12} {date} {name}\r\n", file.size())
            }
        }
    }
}

impl Iterator for Listing {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        let part = self.volume.as_ref()?.catalog.files().chunks(Self::FILES_PER_PART).nth(self.next_part)?;
        self.next_part += 1;
        let wanted = part.iter().filter(|file| name_matches(&self.pattern, file.name.as_str()));
        Some(wanted.map(|file| self.line(file)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_has_the_time_of_day_unless_its_year_would_be_misread() {
        let format_date = |time: &str| long_date(time.parse().unwrap(), "2026-02-03T12:00".parse().unwrap());
        assert_eq!(format_date("2026-02-03T09:05"), "Feb  3 09:05");
        assert_eq!(format_date("2026-02-03T23:00"), "Feb  3 23:00");
        assert_eq!(format_date("2025-09-01T10:00"), "Sep  1 10:00");
        assert_eq!(format_date("2025-07-01T10:00"), "Jul  1  2025");
        assert_eq!(format_date("2026-02-05T10:00"), "Feb  5  2026");
    }

    #[test]
    fn every_path_stays_in_the_one_folder() {
        assert_eq!(file_name_in("/"), Some(""));
        assert_eq!(file_name_in(".."), Some(""));
        assert_eq!(file_name_in("/run 2.a"), Some("run 2.a"));
        assert_eq!(file_name_in("./1"), Some("1"));
        assert_eq!(file_name_in("../../1"), Some("1"));
        assert_eq!(file_name_in("a/b"), None);
        assert_eq!(file_name_in("/etc/passwd"), None);
    }
}
