//! The names that downloaded files take (10.11.4.1).

use jiff::civil::DateTime;

use crate::{Times, VolumeName};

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
