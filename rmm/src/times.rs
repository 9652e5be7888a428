//! The times that a file's entry gets.

use std::fs::Metadata;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use rmm_packet::{Survey, YearHint, YearSource};
use rmm_volume::{ConfigurationFile, Times};

pub fn modified(file: &Metadata) -> anyhow::Result<DateTime> {
    Ok(Offset::UTC.to_datetime(Timestamp::try_from(file.modified()?)?))
}

/// The times of the packets of the file `name`, or else when it was last changed. With a warning, if its year is a guess.
pub fn entry_times(
    survey: &Survey,
    name: &str,
    file: &Metadata,
    year: Option<i16>,
) -> anyhow::Result<(Times, Option<String>)> {
    let modified = modified(file)?;
    let span = survey.dates(YearHint { given: year, not_after: modified.date() });
    let span = span.filter(|_| ConfigurationFile::named(name).is_none());
    let guess = span.filter(|it| it.year == YearSource::Guess).map(|it| it.start.year());
    let warning = guess.map(|year| format!("the year of {name}, {year}, is a guess; --year settles it"));
    Ok((Times::of_span(span.map(|it| (it.start, it.end.time())), modified), warning))
}

/// To the hundredth of a second, which is all that an entry or a Format 1 time packet has.
pub fn shown(time: DateTime) -> String {
    time.strftime("%F %T.%2f").to_string()
}

/// What a user must know of a year from this source, as [`YearSource::name`] has it.
pub fn year_note(source: Option<&str>) -> &'static str {
    match source {
        Some("guess") => " (the year is a guess; --year settles it)",
        Some("origination-date") => " (the year is that of the setup)",
        _ => "",
    }
}
