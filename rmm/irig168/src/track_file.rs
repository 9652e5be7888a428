//! Reads a track from a CSV file, as spreadsheets and range systems write it.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::track::COLUMNS;
use crate::{Sample, Track, TrackError};

/// How many leading entries of `COLUMNS` a track must have.
const REQUIRED_COLUMNS: usize = 4;
/// The source code for "data available", with no kind of source stated (table 10-10).
const ANY_SOURCE: u8 = 1;
const MAX_TITLE_ROWS: usize = 200;
const METRES_PER_FOOT: f64 = 0.3048;

/// The accepted units, each with its names and its SI factor, and the "expected" text for an error.
type Units = (&'static [(&'static [&'static str], f64)], &'static str);
const TIME_UNITS: Units = (
    &[
        (&["s", "sec", "secs", "second", "seconds", "utc", "date", "iso"], 1.0),
        (&["ms", "msec", "milliseconds"], 0.001),
    ],
    "the unit s or ms, or UTC for dates",
);
const LENGTH_UNITS: Units = (
    &[
        (&["m", "metre", "metres", "meter", "meters"], 1.0),
        (&["km"], 1000.0),
        (&["ft", "foot", "feet"], METRES_PER_FOOT),
    ],
    "the unit m, km or ft",
);
const SPEED_UNITS: Units = (
    &[
        (&["m/s", "m/sec", "mps"], 1.0),
        (&["km/h"], 1.0 / 3.6),
        (&["ft/s", "ft/sec", "fps"], METRES_PER_FOOT),
        (&["kt", "kts", "kn", "knots"], 1852.0 / 3600.0),
    ],
    "the unit m/s, km/h, ft/s or kt",
);
const COLUMN_UNITS: [Units; 7] =
    [TIME_UNITS, LENGTH_UNITS, LENGTH_UNITS, LENGTH_UNITS, SPEED_UNITS, SPEED_UNITS, SPEED_UNITS];

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(delimiter).has_headers(false).trim(csv::Trim::All).comment(Some(b'#')).flexible(true);
    reader.from_reader(text.as_bytes())
}

fn shortened(text: &str) -> String {
    text.chars().take(40).collect()
}

/// Splits a heading such as `x [ft]` or `time (s)` into its name and its unit.
fn split_unit(heading: &str) -> (&str, &str) {
    let (name, unit) = heading.split_once(['[', '(']).unwrap_or((heading, ""));
    (name.trim(), unit.trim_matches([']', ')', ' ']))
}

/// The line that names the columns.
struct Heading {
    line: u64,
    delimiter: u8,
    names: csv::StringRecord,
    column_indices: [Option<usize>; COLUMNS.len()],
}

impl Heading {
    /// Finds the first line that names all the columns which a track needs.
    fn find(text: &str) -> Result<Self, TrackError> {
        let column_of = |name: &str| COLUMNS.iter().position(|it| it.eq_ignore_ascii_case(split_unit(name).0));
        // The number of columns in the line that names the most, and the first column that this line lacks.
        let mut best_match = (0, 0);
        for ((text, line), delimiter) in
            text.lines().zip(1..).take(MAX_TITLE_ROWS).flat_map(|it| b",;\t".map(|delimiter| (it, delimiter)))
        {
            let Some(Ok(names)) = reader(text, delimiter).into_records().next() else { continue };
            let column_indices: [_; COLUMNS.len()] =
                std::array::from_fn(|n| names.iter().position(|name| column_of(name) == Some(n)));
            if let Some(missing_column) = column_indices[..REQUIRED_COLUMNS].iter().position(Option::is_none) {
                best_match = best_match.max((column_indices.iter().flatten().count(), missing_column));
                continue;
            }
            let duplicate = names
                .iter()
                .enumerate()
                .find(|(at, name)| column_of(name).is_some_and(|n| column_indices[n] != Some(*at)));
            return match duplicate {
                Some((_, name)) => Err(TrackError::Column(shortened(name))),
                None => Ok(Self { line, delimiter, names, column_indices }),
            };
        }
        Err(TrackError::Missing(COLUMNS[best_match.1]))
    }
}

/// Parses a date and time. Without an offset it is UTC.
fn parse_date(text: &str) -> Option<Timestamp> {
    let text = text.replacen('/', "-", 2);
    text.parse().ok().or_else(|| Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok())
}

impl Track {
    /// Like [`Self::read`], without the remarks.
    pub fn parse(text: &str) -> Result<Self, TrackError> {
        Self::read(text).map(|(track, _)| track)
    }

    /// Parses a track from CSV `text`, and returns it with remarks on what was ignored or converted. Columns are
    /// separated by commas, semicolons or tabs. With the last two, a decimal comma is accepted too.
    pub fn read(text: &str) -> Result<(Self, Vec<String>), TrackError> {
        let Heading { line, delimiter, names, column_indices } = Heading::find(text)?;
        let rows = || text.lines().skip(line as usize).filter(|it| !it.starts_with('#'));
        let is_used = |at: &usize| column_indices.contains(&Some(*at));
        let has_comma =
            |row: &str| row.split(char::from(delimiter)).enumerate().any(|(at, it)| is_used(&at) && it.contains(','));
        let has_decimal_comma = delimiter != b',' && rows().any(has_comma);
        let mut unit_factors = [1.0; COLUMNS.len()];
        let unused: Vec<_> = names
            .iter()
            .enumerate()
            .filter(|(at, name)| !is_used(at) && !name.is_empty())
            .map(|(_, name)| shortened(name))
            .collect();
        let mut remarks = Vec::new();
        if !unused.is_empty() {
            remarks.push(format!("these columns are not used: {:?}", &unused[..unused.len().min(20)]));
        }
        let mut apply_units = |row: &Row, unit_factors: &mut [f64; COLUMNS.len()], unit_in: fn(&str) -> &str| {
            for column in 0..COLUMN_UNITS.len() {
                let Some(unit) = row.cell(column).map(unit_in).filter(|it| !it.is_empty() && *it != "-") else {
                    continue;
                };
                let (known, expected) = COLUMN_UNITS[column];
                let found = known.iter().find(|(names, _)| names.iter().any(|it| it.eq_ignore_ascii_case(unit)));
                unit_factors[column] = found.ok_or_else(|| row.value_error(COLUMNS[column], unit, expected))?.1;
                if unit_factors[column] != 1.0 {
                    remarks.push(format!("{} is converted from {unit}", COLUMNS[column]));
                }
            }
            Ok::<_, TrackError>(())
        };
        apply_units(
            &Row { record: names.clone(), line, column_indices, has_decimal_comma, unit_factors },
            &mut unit_factors,
            |name| split_unit(name).1,
        )?;
        // Blank out the title rows, which may hold anything, so that the line numbers stay right.
        let body: String =
            text.split_inclusive('\n').zip(1..).map(|(it, n)| if n <= line { "\n" } else { it }).collect();
        let mut track = Self { start: None, samples: Vec::new() };
        let mut first_seconds = None;
        let mut may_be_unit_row = true;
        for record in reader(&body, delimiter).records() {
            let record = record?;
            if record.iter().all(str::is_empty) {
                continue;
            }
            let skipped_lines = record.position().map_or(0, |it| {
                body[it.byte() as usize..].lines().take_while(|it| it.is_empty() || it.starts_with('#')).count()
            });
            let line = record.position().map_or(0, csv::Position::line) + skipped_lines as u64;
            let row = Row { record, line, column_indices, has_decimal_comma, unit_factors };
            let is_word = |column| row.cell(column).is_some_and(|it| !it.contains(|c: char| c.is_ascii_digit()));
            if std::mem::take(&mut may_be_unit_row) && (0..REQUIRED_COLUMNS).all(is_word) {
                apply_units(&row, &mut unit_factors, |cell| cell.trim_matches(['[', ']', '(', ')', ' ']))?;
                continue;
            }
            if let Some(extra) = row.record.iter().skip(names.len()).find(|cell| !cell.is_empty()) {
                return Err(row.value_error("a cell past the last column", extra, "none; is there a decimal comma?"));
            }
            if track.samples.is_empty() && row.number(0).is_err() {
                track.start = row.cell(0).and_then(parse_date);
            }
            let seconds = match track.start {
                Some(start) => {
                    row.read(0, "a date and time", |it| Some(parse_date(it)?.duration_since(start).as_secs_f64()))?
                }
                None => {
                    row.read(0, "seconds, or a date and time such as 2024-05-14 09:30:00.5", |it| row.decimal(it))?
                        * unit_factors[0]
                }
            };
            let elapsed = ((seconds - *first_seconds.get_or_insert(seconds)) * 1000.0).round();
            let earliest = track.samples.last().map_or(0, |last: &Sample| last.milliseconds.saturating_add(1));
            if !(f64::from(earliest)..=f64::from(u32::MAX)).contains(&elapsed) {
                let expected = "times that rise by 1 ms or more, in seconds and not in days";
                return Err(row.value_error(COLUMNS[0], row.cell(0).unwrap_or_default(), expected));
            }
            track.samples.push(row.sample(elapsed as u32)?);
        }
        if track.samples.is_empty() { Err(TrackError::Empty) } else { Ok((track, remarks)) }
    }
}

struct Row {
    record: csv::StringRecord,
    line: u64,
    /// The factor that converts each column's numbers to metres and seconds.
    unit_factors: [f64; COLUMNS.len()],
    column_indices: [Option<usize>; COLUMNS.len()],
    has_decimal_comma: bool,
}

impl Row {
    /// The text in `column`, or `None` if the file has no such column.
    fn cell(&self, column: usize) -> Option<&str> {
        self.column_indices[column].map(|at| self.record.get(at).unwrap_or_default())
    }

    fn value_error(&self, column: &'static str, found: &str, expected: &'static str) -> TrackError {
        TrackError::Value { line: self.line, column, found: shortened(found), expected }
    }

    fn read<T>(
        &self,
        column: usize,
        expected: &'static str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, TrackError> {
        let cell = self.cell(column).unwrap_or_default();
        parse(cell).ok_or_else(|| self.value_error(COLUMNS[column], cell, expected))
    }

    fn decimal(&self, text: &str) -> Option<f64> {
        // With decimal commas, a point separates thousands. It is made a space, so that the number is rejected.
        let text = if self.has_decimal_comma { &text.replace('.', " ").replace(',', ".") } else { text };
        text.parse().ok().filter(|number: &f64| (*number as f32).is_finite())
    }

    fn number(&self, column: usize) -> Result<f64, TrackError> {
        if self.cell(column).is_none() {
            return Ok(0.0);
        }
        self.read(column, "a number", |it| {
            self.decimal(it).map(|it| it * self.unit_factors[column]).filter(|it| (*it as f32).is_finite())
        })
    }

    fn sample(&self, milliseconds: u32) -> Result<Sample, TrackError> {
        let mut sample = Sample {
            milliseconds,
            position: [self.number(1)?, self.number(2)?, self.number(3)?],
            velocity: [self.number(4)? as f32, self.number(5)? as f32, self.number(6)? as f32],
            source: ANY_SOURCE,
            quality: u8::MAX,
        };
        if self.cell(7).is_some() {
            sample.source = self.read(7, "1 to 4", |it| it.parse().ok().filter(|it| (1..=4).contains(it)))?;
        }
        if self.cell(8).is_some() {
            sample.quality = self.read(8, "0 to 255", |it| it.parse().ok())?;
        }
        Ok(sample)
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
            "Radar \"A, north\nRun 4; time, x\n\nNo;Time;X;Y;Z;Note\n;[s];m;m;m;\n1;10;1.5;2;3;up, left\n2;10.25;4;5;6;\n",
            "time (ms),x [km],y [m],z\n0,0.0015,2,3\n250,0.004,5,6\n",
            "z\ty\tx\ttime\n3\t2\t1.5\t0\n6\t5\t4\t0.25",
            "\"time\", x, y, z\n2024-05-14 09:30:00,1.5,2,3\n2024-05-14T11:30:00.25+02:00,4,5,6\n",
        ];
        for text in others {
            assert_eq!(Track::parse(text).unwrap().samples, plain.samples, "{text}");
        }
    }

    #[test]
    fn a_bad_track_is_refused_with_the_cause() {
        let cases = [
            ("time,x,y\n1,2,3", "lacks \"z\""),
            ("time,x,y,z,X\n", "\"X\" is there twice"),
            ("Run 4\n\ntime,x,y,z\ns,deg,deg,m\n1,2,3,4", "line 4: x is \"deg\""),
            ("Run 4\ntime,x,y,z\n# a note\n\n1,2,3,four", "line 5: z is \"four\""),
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
