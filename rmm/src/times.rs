//! Showing the times of a recording.

use jiff::civil::DateTime;

/// To the hundredth of a second, which is all that an entry or a Format 1 time packet has.
pub fn shown(time: DateTime) -> String {
    time.strftime("%F %T.%2f").to_string()
}

/// What a user must know of a year from this source, as [`rmm_packet::YearSource::name`] has it.
pub fn year_note(source: Option<&str>) -> &'static str {
    match source {
        Some("guess") => " (the year is a guess; --year settles it)",
        Some("origination-date") => " (the year is that of the setup)",
        _ => "",
    }
}
