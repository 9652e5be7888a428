//! The times that a file's entry gets.

use std::fs::Metadata;
use std::io;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use rmm_flight::EntryTimes;
use rmm_packet::{Survey, YearHint, YearSource};
use rmm_volume::{ConfigurationFile, TimeType, Times};

pub struct Dated {
    pub times: Times,
    /// The year in `times`, if nothing in the file confirms it.
    pub guessed_year: Option<i16>,
}

/// What an entry's `times` say of its recording's length, if it has both.
pub fn times_to_check(times: &Times) -> Option<EntryTimes> {
    Some(EntryTimes {
        length: times.closed()?.duration_since(times.created()?),
        are_of_time_packets: times.time_type() == Some(TimeType::TimePacket),
    })
}

/// When the file was last changed, in UTC.
pub fn modified(file: &Metadata) -> io::Result<DateTime> {
    let time = Timestamp::try_from(file.modified()?).map_err(io::Error::other)?;
    Ok(Offset::UTC.to_datetime(time))
}

/// Works out the entry's times for the file `name` from its packets, or else from `modified`. `year` dates packets
/// whose time has no year.
pub fn entry_times(survey: &Survey, name: &str, modified: DateTime, year: Option<i16>) -> Dated {
    let undated = Dated { times: Times::of_span(None, modified), guessed_year: None };
    if ConfigurationFile::named(name).is_some() {
        return undated;
    }
    let Some(span) = survey.dates(YearHint { given: year, not_after: modified.date() }) else { return undated };
    Dated {
        times: Times::of_span(Some((span.start, span.end.time())), modified),
        guessed_year: (span.year == YearSource::Guess).then_some(span.start.year()),
    }
}
