//! The names that downloaded files take (10.11.4).

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use jiff::civil::DateTime;

use crate::{Times, VolumeName};

const UNDATED_SUFFIX: &str = "_sys_time.ch10";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Naming {
    /// The names of 10.11.4.1, in a folder named after the volume.
    #[default]
    OnBoard,
    /// The names of 10.11.4.2, in a folder named after the first file's day.
    Ground,
    /// The directory's own names, with no folder.
    Kept,
}

/// The file names for one download of a volume. A second run gets the same names as the first.
pub struct Names {
    pub folder: PathBuf,
    now: DateTime,
    /// The names that an earlier run made from the time of day. The key is their `fileNNNN`.
    undated: HashMap<String, String>,
}

/// The `fileNNNN` with which a download name begins.
fn number_prefix(name: &str) -> &str {
    name.split('_').next().unwrap_or_default()
}

/// Lists the names of 10.11.4 in `folder`, without the suffix that an unfinished copy has.
fn names_in(folder: &Path) -> impl Iterator<Item = String> {
    let names =
        fs::read_dir(folder).into_iter().flatten().flatten().filter_map(|entry| entry.file_name().into_string().ok());
    names.filter_map(|name| Some(name[..name.find(".ch10")? + ".ch10".len()].to_owned()))
}

/// Lists the names in `folder` that have a file's number and both of its times (10.11.4.1.b).
#[doc(hidden)]
pub fn dated_copies_in(folder: &Path) -> impl Iterator<Item = String> {
    let is_dated = |name: &String| {
        let parts: Vec<_> = name.trim_end_matches(".ch10").split('_').collect();
        let is_time = |part: &&str| part.len() == 8 && part.bytes().all(|byte| byte.is_ascii_digit());
        name.starts_with('f') && parts.len() == 4 && parts[1..].iter().all(is_time)
    };
    names_in(folder).filter(is_dated)
}

/// The numbered names of the folders for volumes that would otherwise share one.
#[doc(hidden)]
pub struct FolderSeries {
    prefix: String,
    /// Whether the prefix is the volume's own name. 10.11.4 has no number for that, so the first folder gets none.
    is_volume_name: bool,
}

impl FolderSeries {
    /// The series for `volume`, whose first file is of `first_day`.
    pub fn new(naming: Naming, volume: &VolumeName, first_day: DateTime) -> Self {
        match naming {
            Naming::Ground => {
                Self { prefix: format!("ch10dir_{}_", first_day.strftime("%d%m%Y")), is_volume_name: false }
            }
            _ if volume.to_string().is_empty() => Self { prefix: "ch10dir".into(), is_volume_name: false },
            _ => Self { prefix: download_folder(volume), is_volume_name: true },
        }
    }

    /// The name of the folder `number`, counted from 1.
    pub fn name(&self, number: u32) -> String {
        match (self.is_volume_name, number) {
            (true, 1) => self.prefix.clone(),
            (true, _) => format!("{}~{number}", self.prefix),
            (false, _) => format!("{}{number:03}", self.prefix),
        }
    }

    /// The numbers whose names exist in `parent`, in ascending order.
    pub fn numbers_in(&self, parent: &Path) -> Vec<u32> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let Some(suffix) = name.strip_prefix(&self.prefix) else { continue };
            let number = suffix.trim_start_matches('~').parse().unwrap_or(1);
            if number > 0 && self.name(number) == name {
                numbers.push(number);
            }
        }
        numbers.sort_unstable();
        numbers
    }
}

impl Names {
    /// Chooses the names for a volume whose files have these `times`. `now` stands in for missing times.
    pub fn new(parent: &Path, naming: Naming, volume: &VolumeName, times: &[Times], now: DateTime) -> Self {
        let is_of_this_volume = |name: String| {
            let number = number_prefix(&name).trim_start_matches(char::is_alphabetic).parse::<usize>().ok();
            let file = number.and_then(|number| Some((number, times.get(number.checked_sub(1)?)?)));
            file.is_some_and(|(number, it)| {
                name == download_name(number, it, now) || (it.created().is_none() && name.ends_with(UNDATED_SUFFIX))
            })
        };
        let series = FolderSeries::new(naming, volume, times.iter().find_map(Times::created).unwrap_or(now));
        // A ground folder is the first of that day which has no other volume's files.
        let find_ground_folder =
            || (1..).map(|n| parent.join(series.name(n))).find(|it| names_in(it).all(is_of_this_volume));
        let folder = match naming {
            Naming::OnBoard => parent.join(download_folder(volume)),
            Naming::Ground => find_ground_folder().unwrap_or_default(),
            Naming::Kept => parent.to_owned(),
        };
        Self::in_folder(folder, now)
    }

    /// Like [`Self::new`], for a `folder` that the caller has chosen.
    #[doc(hidden)]
    pub fn in_folder(folder: PathBuf, now: DateTime) -> Self {
        let undated = names_in(&folder)
            .filter(|name| name.ends_with(UNDATED_SUFFIX))
            .map(|name| (number_prefix(&name).to_owned(), name))
            .collect();
        Self { folder, now, undated }
    }

    /// The path for the volume's file `number`, counted from 1.
    pub fn path(&self, number: usize, times: &Times) -> PathBuf {
        let name = download_name(number, times, self.now);
        if times.created().is_none()
            && let Some(earlier) = self.undated.get(number_prefix(&name))
        {
            return self.folder.join(earlier);
        }
        self.folder.join(name)
    }
}

pub fn download_folder(volume: &VolumeName) -> String {
    match volume.to_string() {
        name if name.is_empty() => "ch10dir001".to_owned(),
        name => rmm_os::names::allowed(&name.to_ascii_lowercase()),
    }
}

/// The name of the volume's file `number`, counted from 1. `host_time` stands in for missing times.
pub fn download_name(number: usize, times: &Times, host_time: DateTime) -> String {
    // Always eight characters: from the 10,000th file on, digits take the place of letters.
    let digits = format!("{number:04}");
    let stem = format!("{:.*}{digits}", 8usize.saturating_sub(digits.len()), "file");
    let time = |at: DateTime| format!("{}{:02}", at.strftime("%H%M%S"), at.millisecond() / 10);
    match (times.created(), times.closed()) {
        (Some(created), Some(closed)) => {
            format!("{stem}_{}_{}_{}.ch10", created.strftime("%d%m%Y"), time(created), time(closed))
        }
        // A recorder that lost its power leaves no close time, and the flight's date is still worth having.
        (created, _) => format!("{stem}_{}_sys_time.ch10", created.unwrap_or(host_time).strftime("%d%m%Y_%H%M%S")),
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::{datetime, time};

    use super::*;
    use crate::TimeType;

    #[test]
    fn the_examples_of_the_standard() {
        let at = datetime(2004, 9, 2, 21, 30, 27, 310_000_000);
        let times = Times::new(TimeType::Utc, at, time(21, 45, 15, 50_000_000));
        assert_eq!(download_name(1, &times, at), "file0001_02092004_21302731_21451505.ch10");
        let unknown = Times::unknown(TimeType::Utc);
        assert_eq!(download_name(1, &unknown, at), "file0001_02092004_213027_sys_time.ch10");
        let open = Times { closed: [b'-'; 8], ..times };
        assert_eq!(download_name(1, &open, DateTime::MAX), "file0001_02092004_213027_sys_time.ch10");
        assert!(download_name(12345, &times, at).starts_with("fil12345_"));
        assert_eq!(download_folder(&VolumeName::default()), "ch10dir001");
        assert_eq!(download_folder(&"FLIGHT 042".parse().unwrap()), "flight 042");
    }
}
