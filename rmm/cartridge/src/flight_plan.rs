//! A flight plan: a TOML file that lists the generated flights of a cartridge.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use jiff::SignedDuration;
use jiff::civil::DateTime;
use rmm_faults::{Bytes, Span};
use rmm_generate::{Defect, Flight, Model};
use rmm_jobs::flight_model::{EXPECTED_START, ModelSource, parse_start};
use rmm_jobs::text_file;
use rmm_volume::{Name, VolumeName};
use serde::Deserialize;

const MAX_TABLES: usize = 1000;
const MAX_FLIGHTS: u64 = 100_000;
/// The time from the end of one flight to the start of the next.
const PAUSE: SignedDuration = SignedDuration::from_mins(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlightPlan {
    name: Option<String>,
    #[serde(default)]
    flight: Vec<FlightTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FlightTable {
    name: Option<String>,
    count: Option<u64>,
    like: Option<PathBuf>,
    tmats: Option<PathBuf>,
    duration: Option<Span>,
    size: Option<Bytes>,
    seed: Option<u64>,
    start: Option<Start>,
    #[serde(default)]
    defects: Vec<Defect>,
}

/// A date and a time, which TOML may give with or without quotes.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
struct Start(DateTime);

impl TryFrom<toml::Value> for Start {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        match value {
            toml::Value::String(text) => parse_start(&text).map(Self),
            toml::Value::Datetime(time) => parse_start(&time.to_string()).map(Self),
            _ => Err(EXPECTED_START),
        }
    }
}

/// The volume that a plan describes.
#[derive(Default)]
pub struct PlannedVolume {
    pub name: VolumeName,
    pub flights: Vec<(Name, Flight)>,
    pub warnings: Vec<String>,
}

impl FlightPlan {
    /// Reads the plan at `path` and makes its flights. `load` is called once for each of their models.
    pub fn load(path: &Path, load: impl Fn(&ModelSource) -> anyhow::Result<Model>) -> anyhow::Result<PlannedVolume> {
        let plan: Self = text_file::read_toml(path)?;
        plan.into_volume(path.parent().unwrap_or(Path::new("")), load).with_context(|| path.display().to_string())
    }

    /// Makes the flights. Relative paths in the plan are taken from `folder`.
    pub fn into_volume(
        self,
        folder: &Path,
        load: impl Fn(&ModelSource) -> anyhow::Result<Model>,
    ) -> anyhow::Result<PlannedVolume> {
        ensure!(!self.flight.is_empty(), "a flight plan needs a [[flight]] table");
        ensure!(self.flight.len() <= MAX_TABLES, "a flight plan has at most {MAX_TABLES} [[flight]] tables");
        let name = self.name.as_deref().unwrap_or("GENERATED").parse().context("name")?;
        let mut volume = PlannedVolume { name, ..PlannedVolume::default() };
        let mut models = HashMap::new();
        for (number, table) in (1..).zip(&self.flight) {
            let mut add = || {
                let in_folder = |path: &Option<PathBuf>| path.as_ref().map(|path| folder.join(path));
                let source = ModelSource::of(in_folder(&table.like), in_folder(&table.tmats))?;
                if !models.contains_key(&source) {
                    let model = load(&source)?;
                    volume.warnings.extend(model.warnings.iter().map(|text| format!("[[flight]] {number}: {text}")));
                    models.insert(source.clone(), model);
                }
                table.add_flights(&models[&source], &mut volume.flights)
            };
            add().with_context(|| format!("[[flight]] {number}"))?;
        }
        let mut names = HashMap::new();
        for (number, (name, _)) in (1..).zip(&volume.flights) {
            if let Some(earlier) = names.insert(name.as_str().to_ascii_lowercase(), number) {
                bail!("the files {earlier} and {number} both have the name \"{name}\"");
            }
        }
        Ok(volume)
    }
}

impl FlightTable {
    fn add_flights(&self, model: &Model, flights: &mut Vec<(Name, Flight)>) -> anyhow::Result<()> {
        let count = self.count.unwrap_or(1);
        ensure!(count > 0, "count must be 1 or more");
        ensure!(count <= MAX_FLIGHTS - flights.len() as u64, "a flight plan has at most {MAX_FLIGHTS} flights");
        for index in 0..count {
            let number = flights.len() as u64 + 1;
            let seed = self.seed.map_or(number, |first| first.wrapping_add(index));
            let previous = flights.last().map(|(_, flight)| flight);
            let start = match (self.start, previous) {
                (Some(Start(start)), _) if index == 0 => start,
                (_, Some(previous)) => previous.end().saturating_add(PAUSE),
                (_, None) => Flight::DEFAULT_START,
            };
            let flight = match (self.exact_size(), previous) {
                (Some(size), _) => Flight::of_size(seed, start, size)?,
                (None, Some(previous)) if index > 0 => previous.again(seed, start)?,
                (None, _) => model.flight(seed, start, self.duration(model)?, &self.defects)?,
            };
            let name = match &self.name {
                None => Name::numbered(number),
                Some(name) if count == 1 => name.parse().context("name")?,
                Some(name) => format!("{name}{}", index + 1).parse().context("name")?,
            };
            flights.push((name, flight));
        }
        Ok(())
    }

    /// The size, if the table asks nothing else of its flights' contents.
    fn exact_size(&self) -> Option<u64> {
        let asks_more =
            self.like.is_some() || self.tmats.is_some() || self.duration.is_some() || !self.defects.is_empty();
        if asks_more { None } else { self.size.map(|size| size.0) }
    }

    fn duration(&self, model: &Model) -> anyhow::Result<Duration> {
        match (self.duration, self.size) {
            (Some(duration), None) => Ok(duration.0),
            (None, Some(size)) => Ok(model.duration_within(size.0)?),
            _ => bail!("give either a duration or a size"),
        }
    }
}
