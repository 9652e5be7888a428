//! A track, and its samples in the TSPI formats of 11.2.

use std::time::Duration;

use jiff::Timestamp;

pub(crate) const COLUMNS: [&str; 9] = ["time", "x", "y", "z", "vx", "vy", "vz", "source", "quality"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// The time since the track's time reference.
    pub milliseconds: u32,
    pub position: [f64; 3],
    pub velocity: [f32; 3],
    pub source: u8,
    pub quality: u8,
}

#[derive(Debug, PartialEq)]
pub struct Track {
    /// The first sample's time, if the file has dates. Otherwise the track starts when it is served.
    pub start: Option<Timestamp>,
    pub samples: Vec<Sample>,
}

#[derive(Debug, thiserror::Error)]
pub enum TrackError {
    #[error("no line names all the columns; the nearest lacks \"{0}\"")]
    Missing(&'static str),
    #[error("the column {0:?} is there twice; the columns are {all}", all = COLUMNS.join(", "))]
    Column(String),
    #[error("line {line}: {column} is {found:?}; expected {expected}")]
    Value { line: u64, column: &'static str, found: String, expected: &'static str },
    #[error("there is no sample")]
    Empty,
    #[error(transparent)]
    Csv(#[from] csv::Error),
}

impl Sample {
    /// Whether `format` has double-precision positions. Formats 3 and 4 are treated as 1 and 2, since the standard
    /// leaves their orientation fields to be decided.
    fn has_double_precision(format: u16) -> bool {
        format.is_multiple_of(2)
    }

    pub(crate) fn due(&self) -> Duration {
        Duration::from_millis(self.milliseconds.into())
    }

    pub fn emit(&self, format: u16) -> Vec<u8> {
        let mut out = self.milliseconds.to_be_bytes().to_vec();
        for coordinate in self.position {
            if Self::has_double_precision(format) {
                out.extend(coordinate.to_be_bytes());
            } else {
                out.extend((coordinate as f32).to_be_bytes());
            }
        }
        out.extend(self.velocity.map(f32::to_be_bytes).as_flattened());
        out.extend([self.source, self.quality, 0, 0]);
        out
    }

    pub fn parse(payload: &[u8], format: u16) -> Option<Self> {
        let (time, rest) = payload.split_first_chunk()?;
        let (position, rest) = rest.split_at_checked(if Self::has_double_precision(format) { 24 } else { 12 })?;
        let (velocity, &[source, quality, ..]) = rest.split_at_checked(12)? else { return None };
        let f32_at = |bytes: &[u8], n: usize| f32::from_be_bytes(bytes.as_chunks().0[n]);
        let position = std::array::from_fn(|n| {
            if Self::has_double_precision(format) {
                f64::from_be_bytes(position.as_chunks().0[n])
            } else {
                f32_at(position, n).into()
            }
        });
        let velocity = std::array::from_fn(|n| f32_at(velocity, n));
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

/// Shows the sample count and the first and last samples, so that the user can check how the file was read.
impl std::fmt::Display for Track {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let start = self.start.map(|start| format!(", from {start}")).unwrap_or_default();
        write!(f, "Samples: {}{start}. The first and the last:\n{}", self.samples.len(), Sample::csv_heading())?;
        if let Some(first) = self.samples.first()
            && let Some(last) = self.samples.last()
        {
            write!(f, "\n{}\n{}", first.csv_line(), last.csv_line())?;
        }
        Ok(())
    }
}
