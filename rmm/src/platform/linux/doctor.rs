//! `rmm doctor`: reading the configuration, and printing the findings.

use std::io;
use std::path::Path;

use anyhow::ensure;
use rmm_appliance::StartSettings;
use rmm_appliance::doctor::{self, Installation, Level, Report};

use crate::cli;
use crate::config::Config;
use crate::output::{self, Verdict};

/// The separator that aligns the lines of one finding under each other.
const INDENT: &str = "\n                     ";

pub fn run(arguments: &cli::Doctor) -> anyhow::Result<Verdict> {
    let installation = match &arguments.config {
        Some(file) => Installation::for_current_user(file),
        None => Installation::service()?,
    };
    let report = doctor::examine(&installation, load(&installation))?;
    if arguments.json {
        output::print_json(&report)?;
    } else {
        print(&report)?;
    }
    Ok(Verdict::good_if(report.ok))
}

fn load(installation: &Installation) -> anyhow::Result<StartSettings> {
    let file = &installation.config_file;
    let config = if installation.is_service() {
        let mut config = Config::load_over(file, Path::new(rmm_appliance::DEFAULTS))?;
        // The service's flag wins over this key.
        config.ready_file = None;
        config
    } else {
        Config::load(file)?
    };
    ensure!(config.named_scenario()?.is_none(), "media names a scenario of `rmm qualify`, which has no disk to check");
    let settings = config.start_settings()?;
    if let Some(advertise) = &config.advertise {
        advertise.address()?;
    }
    Ok(settings)
}

fn print(report: &Report) -> io::Result<()> {
    if let Some((first, others)) = report.links.split_first() {
        output::print(format_args!("Front panel: {first}"))?;
        for link in others {
            output::print(format_args!("          or {link}"))?;
        }
        output::print("")?;
    }
    for finding in &report.findings {
        let level = match finding.level {
            Level::Ok => "ok",
            Level::Warning => "WARNING",
            Level::Problem => "PROBLEM",
        };
        let subject: &str = finding.subject.into();
        let lines: Vec<_> = finding.text.lines().chain(finding.remedy.as_deref()).map(rmm_jobs::printable).collect();
        output::print(format_args!("{level:9}{subject:12}{}", lines.join(INDENT)))?;
    }
    match report.findings.iter().filter(|finding| finding.is_problem()).count() {
        0 => output::print("\nNo problem was found."),
        problems => output::print(format_args!("\nFound {}.", output::counted(problems, "problem"))),
    }
}
