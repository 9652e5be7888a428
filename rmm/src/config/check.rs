//! `rmm config check`.

use std::path::Path;

use rmm_cartridge::flight_plan::FlightPlan;
use rmm_jobs::{Silent, text_file};
use rmm_media::FaultPlan;

use super::{Bench, Config, load_scenario, load_track};
use crate::cli::FileKind;
use crate::output;
use crate::times::format_time;

pub fn check_file(file: &Path, kind: FileKind) -> anyhow::Result<()> {
    match kind {
        FileKind::Config => warn_of_obstacles(&Config::load(file)?, "without flags, `rmm serve` refuses this file"),
        FileKind::Bench => {
            for (name, config) in Bench::load(file)?.modules {
                warn_of_obstacles(&config, &format!("`rmm bench` refuses module {name}"));
            }
        }
        FileKind::Scenario => {
            load_scenario(file)?;
        }
        FileKind::Track => output::print(load_track(file)?)?,
        FileKind::Plan => check_plan(file)?,
        FileKind::Faults => {
            text_file::read_toml::<FaultPlan>(file)?;
        }
    }
    Ok(output::print(format_args!("{} is valid", file.display()))?)
}

/// Lists the flights of a plan.
fn check_plan(file: &Path) -> anyhow::Result<()> {
    let volume = FlightPlan::load(file, |source| source.load(&Silent))?;
    for warning in &volume.warnings {
        output::warn(warning);
    }
    let rows = volume.flights.iter().map(|(name, flight)| {
        let [start, end] = [flight.start(), flight.end()].map(format_time);
        [name.to_string(), flight.len().to_string(), start, end, flight.seed().to_string()]
    });
    Ok(output::print_table(["Name", "Bytes", "Start", "End", "Seed"], rows)?)
}

/// Prints a warning for each problem that would keep the module from starting on this machine. These are not errors,
/// since the file may be meant for another machine, or for use with flags.
fn warn_of_obstacles(config: &Config, prefix: &str) {
    let obstacles = match config.start_settings() {
        Ok(settings) => settings.obstacles(),
        Err(error) => vec![error],
    };
    for error in obstacles {
        output::warn(format_args!("{prefix}: {error:#}"));
    }
}
