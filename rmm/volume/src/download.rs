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
        let day = times.iter().find_map(Times::created).unwrap_or(now).strftime("%d%m%Y");
        // A ground folder is the first of that day which has no other volume's files.
        let find_ground_folder = || {
            (1..).map(|n| parent.join(format!("ch10dir_{day}_{n:03}"))).find(|it| names_in(it).all(is_of_this_volume))
        };
        let folder = match naming {
            Naming::OnBoard => parent.join(download_folder(volume)),
            Naming::Ground => find_ground_folder().unwrap_or_default(),
            Naming::Kept => parent.to_owned(),
        };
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
        name => name.to_ascii_lowercase(),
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
