//! Showing the times of a recording.

use jiff::civil::DateTime;
use rmm_packet::YearSource;

/// To the hundredth of a second, which is all that an entry or a Format 1 time packet has.
pub fn shown(time: DateTime) -> String {
    time.strftime("%F %T.%2f").to_string()
}

/// What a user must know of a year from this source, as [`YearSource::name`] has it.
pub fn year_note(source: Option<&str>) -> &'static str {
    if source == Some(YearSource::Guess.name()) {
        " (the year is a guess; --year settles it)"
    } else if source == Some(YearSource::OriginationDate.name()) {
        " (the year is that of the setup)"
    } else {
        ""
    }
}
