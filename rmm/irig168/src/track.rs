//! A track from a CSV file, and its samples in the TSPI formats of 11.2.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

const COLUMNS: [&str; 9] = ["time", "x", "y", "z", "vx", "vy", "vz", "source", "quality"];
const REQUIRED: usize = 4;
/// Table 10-10: data are available, of no stated kind.
const ANY_SOURCE: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// From the track's time reference.
    pub milliseconds: u32,
    pub position: [f64; 3],
    pub velocity: [f32; 3],
    pub source: u8,
    pub quality: u8,
}

#[derive(Debug, PartialEq)]
pub struct Track {
    /// The first sample's time, if the file has dates. Otherwise the track is flown now.
    pub start: Option<Timestamp>,
    pub samples: Vec<Sample>,
}

#[derive(Debug, thiserror::Error)]
pub enum TrackError {
    #[error("the first line names the columns, and lacks \"{0}\"")]
    Missing(&'static str),
    #[error("the column {0:?} is unknown, or there twice; the columns are {all}", all = COLUMNS.join(", "))]
    Column(String),
    #[error("line {line}: {column} is {found:?}; expected {expected}")]
    Value { line: u64, column: &'static str, found: String, expected: &'static str },
    #[error("there is no sample")]
    Empty,
    #[error(transparent)]
    Csv(#[from] csv::Error),
}

impl Sample {
    /// Formats 3 and 4 are as 1 and 2, since the standard leaves their orientation fields to be decided.
    fn is_fine(format: u16) -> bool {
        format.is_multiple_of(2)
    }

    pub(crate) fn due(&self) -> Duration {
        Duration::from_millis(self.milliseconds.into())
    }

    pub fn emit(&self, format: u16) -> Vec<u8> {
        let mut out = self.milliseconds.to_be_bytes().to_vec();
        match Self::is_fine(format) {
            true => out.extend(self.position.map(f64::to_be_bytes).as_flattened()),
            false => out.extend(self.position.map(|it| (it as f32).to_be_bytes()).as_flattened()),
        }
        out.extend(self.velocity.map(f32::to_be_bytes).as_flattened());
        out.extend([self.source, self.quality, 0, 0]);
        out
    }

    pub fn parse(payload: &[u8], format: u16) -> Option<Self> {
        let (time, rest) = payload.split_first_chunk()?;
        let (position, rest) = rest.split_at_checked(if Self::is_fine(format) { 24 } else { 12 })?;
        let (velocity, &[source, quality, ..]) = rest.split_at_checked(12)? else { return None };
        let single = |bytes: &[u8], n: usize| f32::from_be_bytes(bytes.as_chunks().0[n]);
        let position = std::array::from_fn(|n| match Self::is_fine(format) {
            true => f64::from_be_bytes(position.as_chunks().0[n]),
            false => single(position, n).into(),
        });
        let velocity = std::array::from_fn(|n| single(velocity, n));
        Some(Self { milliseconds: u32::from_be_bytes(*time), position, velocity, source, quality })
    }

    pub fn csv_heading() -> String {
        COLUMNS.join(",")
    }

    pub fn csv_line(&self) -> String {
        let Self { milliseconds, position: [x, y, z], velocity: [vx, vy, vz], source, quality } = *self;
        format!("{:.3},{x},{y},{z},{vx},{vy},{vz},{source},{quality}", f64::from(milliseconds) / 1000.0)
    }
}

/// A date with no offset is UTC.
fn date(text: &str) -> Option<Timestamp> {
    let text = text.replacen('/', "-", 2);
    text.parse().ok().or_else(|| Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok())
}

impl Track {
    /// Commas, semicolons or tabs part the columns. With the last two, a decimal comma is read too.
    pub fn parse(text: &str) -> Result<Self, TrackError> {
        // Excel's note of the delimiter becomes a comment, which keeps the line numbers true.
        let text = &if text.starts_with("sep=") { format!("#{text}") } else { text.into() };
        let heading = text.lines().find(|line| !line.trim().is_empty() && !line.starts_with('#')).unwrap_or_default();
        let delimiter =
            [b';', b'\t'].into_iter().find(|it| !heading.contains(',') && heading.contains(char::from(*it)));
        let mut reader = csv::ReaderBuilder::new();
        reader.delimiter(delimiter.unwrap_or(b',')).trim(csv::Trim::All).comment(Some(b'#')).flexible(true);
        let (mut reader, mut places) = (reader.from_reader(text.as_bytes()), [None; COLUMNS.len()]);
        let names = reader.headers()?.clone();
        for (at, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
            let column = COLUMNS.iter().position(|it| it.eq_ignore_ascii_case(name)).filter(|&n| places[n].is_none());
            places[column.ok_or_else(|| TrackError::Column(name.chars().take(40).collect()))?] = Some(at);
        }
        if let Some(n) = places[..REQUIRED].iter().position(Option::is_none) {
            return Err(TrackError::Missing(COLUMNS[n]));
        }
        let has_decimal_comma = delimiter.is_some() && text.lines().any(|it| !it.starts_with('#') && it.contains(','));
        let (mut track, mut first) = (Self { start: None, samples: Vec::new() }, None);
        for record in
            reader.records().filter(|it| it.as_ref().map_or(true, |it| it.iter().any(|cell| !cell.is_empty())))
        {
            let row = Row { record: record?, places, has_decimal_comma };
            if let Some(extra) = row.record.iter().skip(names.len()).find(|cell| !cell.is_empty()) {
                return Err(row.wrong("a cell past the last column", extra, "none; is there a decimal comma?"));
            }
            if track.samples.is_empty() && row.number(0).is_err() {
                track.start = row.cell(0).and_then(date);
            }
            let seconds = match track.start {
                Some(start) => {
                    row.read(0, "a date and time", |it| Some(date(it)?.duration_since(start).as_secs_f64()))?
                }
                None => {
                    row.read(0, "seconds, or a date and time such as 2024-05-14 09:30:00.5", |it| row.decimal(it))?
                }
            };
            let elapsed = ((seconds - *first.get_or_insert(seconds)) * 1000.0).round();
            let earliest = track.samples.last().map_or(0, |last: &Sample| last.milliseconds.saturating_add(1));
            let in_order = (f64::from(earliest)..=f64::from(u32::MAX)).contains(&elapsed).then_some(elapsed as u32);
            let milliseconds =
                row.read(0, "times that rise by 1 ms or more, in seconds and not in days", |_| in_order)?;
            track.samples.push(row.sample(milliseconds)?);
        }
        if track.samples.is_empty() { Err(TrackError::Empty) } else { Ok(track) }
    }
}

/// The first and last samples, which show how the file was read.
impl std::fmt::Display for Track {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let start = self.start.map(|start| format!(", from {start}")).unwrap_or_default();
        write!(f, "Samples: {}{start}. The first and the last:\n{}", self.samples.len(), Sample::csv_heading())?;
        self.samples.first().into_iter().chain(self.samples.last()).try_for_each(|it| write!(f, "\n{}", it.csv_line()))
    }
}

struct Row {
    record: csv::StringRecord,
    places: [Option<usize>; COLUMNS.len()],
    has_decimal_comma: bool,
}

impl Row {
    /// `None` if the file has no such column.
    fn cell(&self, column: usize) -> Option<&str> {
        self.places[column].map(|at| self.record.get(at).unwrap_or_default())
    }

    fn wrong(&self, column: &'static str, found: &str, expected: &'static str) -> TrackError {
        let line = self.record.position().map_or(0, csv::Position::line);
        TrackError::Value { line, column, found: found.chars().take(40).collect(), expected }
    }

    fn read<T>(
        &self,
        column: usize,
        expected: &'static str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, TrackError> {
        let cell = self.cell(column).unwrap_or_default();
        parse(cell).ok_or_else(|| self.wrong(COLUMNS[column], cell, expected))
    }

    fn decimal(&self, text: &str) -> Option<f64> {
        // Beside decimal commas, a point parts thousands.
        let text = if self.has_decimal_comma { &text.replace('.', " ").replace(',', ".") } else { text };
        text.parse().ok().filter(|number: &f64| (*number as f32).is_finite())
    }

    fn number(&self, column: usize) -> Result<f64, TrackError> {
        self.cell(column).map_or(Ok(0.0), |_| self.read(column, "a number", |it| self.decimal(it)))
    }

    fn sample(&self, milliseconds: u32) -> Result<Sample, TrackError> {
        let source = |_| self.read(7, "1 to 4", |it| it.parse().ok().filter(|it| (1..=4).contains(it)));
        Ok(Sample {
            milliseconds,
            position: [self.number(1)?, self.number(2)?, self.number(3)?],
            velocity: [self.number(4)?, self.number(5)?, self.number(6)?].map(|it| it as f32),
            source: self.cell(7).map_or(Ok(ANY_SOURCE), source)?,
            quality: self.cell(8).map_or(Ok(u8::MAX), |_| self.read(8, "0 to 255", |it| it.parse().ok()))?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_track_reads_the_same_from_any_spreadsheet() {
        let plain = Track::parse("time,x,y,z\n10,1.5,2,3\n10.25,4,5,6\n").unwrap();
        assert_eq!((plain.samples[1].milliseconds, plain.samples[0].position), (250, [1.5, 2.0, 3.0]));
        let others = [
            "# a note\nTime;X;Y;Z;\n10;1,5;2;3;\n\n10,25;4;5;6;\n;;;;\n",
            "sep=;\ntime;x;y;z\n2024/05/14 09:30:00;1,5;2;3\n2024/05/14 09:30:00,25;4;5;6",
            "z\ty\tx\ttime\n3\t2\t1.5\t0\n6\t5\t4\t0.25",
            "\"time\", x, y, z\n2024-05-14 09:30:00,1.5,2,3\n2024-05-14T11:30:00.25+02:00,4,5,6\n",
        ];
        others.iter().for_each(|text| assert_eq!(Track::parse(text).unwrap().samples, plain.samples, "{text}"));
    }

    #[test]
    fn a_bad_track_is_refused_with_the_cause() {
        let cases = [
            ("time,x,y\n1,2,3", "lacks \"z\""),
            ("time,x,y,z,alt\n", "\"alt\" is unknown"),
            ("time,x,y,z\n", "no sample"),
            ("time,x,y,z\n1,2,3\n", "line 2: z is \"\""),
            ("time,x,y,z\n1,2,5,3,4\n", "decimal comma"),
            ("time;x;y;z\n1;1.000;2,5;3\n", "line 2: x is \"1.000\""),
            ("time,x,y,z\n45426.39583,0,0,0\n45426.39584,0,0,0\n", "not in days"),
            ("time,x,y,z\n1,NaN,3,4\n", "line 2: x is \"NaN\""),
            ("time,x,y,z\n2,0,0,0\n1,0,0,0\n", "line 3: time is \"1\"; expected times that rise"),
        ];
        for (text, cause) in cases {
            let error = Track::parse(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
