//! Formats the times of a recording.

use jiff::civil::DateTime;
use rmm_packet::YearSource;

/// Formats `time` to a hundredth of a second, the resolution of a directory entry and of a Format 1 time packet.
pub fn format_time(time: DateTime) -> String {
    time.strftime("%F %T.%2f").to_string()
}

/// The note to print after a date whose year was inferred, or else an empty string. `source` is a [`YearSource::name`].
pub fn year_note(source: Option<&str>) -> &'static str {
    if source == Some(YearSource::Guess.name()) {
        " (the year is a guess; --year settles it)"
    } else if source == Some(YearSource::OriginationDate.name()) {
        " (the year is that of the setup)"
    } else {
        ""
    }
}
