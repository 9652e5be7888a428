//! `rmm qualify`.

mod modules;
mod panel;
mod prompt;

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, ensure};
use rmm_jobs::text_file;
use rmm_qualify::{Report, Scenario, ScenarioResult, StationCommand, Suite, Wire};
use serde_json::json;

use crate::cli::Qualify;
use crate::output::{self, Verdict};
use modules::ScenarioModules;
use panel::ManualPanel;
use prompt::Prompt;

pub fn run(arguments: &Qualify) -> anyhow::Result<Verdict> {
    let wire = arguments.wire.map(Wire::from);
    let mut scenarios = rmm_qualify::select(&arguments.only, &arguments.skip)?;
    if arguments.list {
        scenarios.retain(|scenario| wire.is_none_or(|wire| scenario.applies_to(wire)));
        list(&scenarios, arguments.json)?;
        return Ok(Verdict::Good);
    }
    // A mistyped path must show now, and not after a run of minutes.
    for path in arguments.junit.iter().chain(&arguments.report) {
        text_file::check_can_replace(path).with_context(|| format!("cannot write {}", path.display()))?;
    }
    ensure!(arguments.junit.is_none() || arguments.junit != arguments.report, "--junit and --report name one file");
    let stop_request = rmm_os::signals::stop_flag()?;
    let panel = if arguments.manual { Some(ManualPanel::listen(arguments, scenarios.len())?) } else { None };
    let modules = ScenarioModules::new(arguments, panel.as_ref());
    let suite = Suite {
        scenarios,
        wire,
        start_module: &|scenario| modules.start(scenario),
        on_result: &|result| {
            print_result(result, arguments);
            if let Some(panel) = &panel {
                panel.add_result(result);
            }
        },
        stop_request: &stop_request,
    };
    let report = match arguments.command.split_first() {
        Some((program, rest)) => suite.run(&StationCommand {
            program: program.clone(),
            arguments: rest.to_vec(),
            timeout: Duration::from_secs(arguments.timeout.into()),
        })?,
        None => suite.run_manually(&Prompt::new(&stop_request, panel.as_ref())?, arguments.out.as_deref())?,
    };
    if let Some(path) = &arguments.junit {
        text_file::replace(path, "JUnit file", |file| file.write_all(report.junit()?.as_bytes()))?;
    }
    if let Some(path) = &arguments.report {
        text_file::replace(path, "report", |file| file.write_all(report.html().as_bytes()))?;
    }
    if arguments.json {
        output::print_json(&report)?;
    } else {
        print_conclusion(&report)?;
    }
    if let Some(panel) = panel {
        panel.conclude(&report);
    }
    Ok(Verdict::good_if(report.has_passed()))
}

fn list(scenarios: &[&Scenario], as_json: bool) -> std::io::Result<()> {
    if as_json {
        return output::print_json(&json!({ "scenarios": scenarios }));
    }
    let row = |scenario: &&Scenario| {
        let wires = match scenario.wires {
            [only] => only.to_string(),
            _ => "both".into(),
        };
        [scenario.name.into(), wires, scenario.clause.into(), scenario.summary.into()]
    };
    output::print_table(["SCENARIO", "WIRES", "CLAUSE", "WHAT IT DOES"], scenarios.iter().map(row))
}

/// Prints a scenario's result as soon as it is known. With `--json`, only a person at a manual run needs that.
fn print_result(result: &ScenarioResult, arguments: &Qualify) {
    let name = result.scenario.name;
    let mut text = if result.verdict.is_bad() {
        let verdict = result.verdict.to_string().to_uppercase();
        format!("{verdict:8}{name}: {}\n        {}", result.reason, result.details().join("\n        "))
    } else if result.verdict == rmm_qualify::Verdict::Skipped || arguments.manual {
        format!("{:8}{name}: {}", result.verdict, result.reason)
    } else {
        format!("{:8}{name}", result.verdict)
    };
    if arguments.manual && !result.evidence.is_empty() {
        text += &format!("\n        Evidence: {}.", result.evidence_text());
    }
    if !arguments.json {
        // A closed stdout does not stop the run, whose files are still wanted.
        _ = output::print(text);
    } else if arguments.manual {
        output::note(text);
    }
}

fn print_conclusion(report: &Report) -> std::io::Result<()> {
    output::print("")?;
    for note in report.notes() {
        output::print(format_args!("note: {note}"))?;
    }
    output::print(format_args!("{}. {}", report.counts_text(), report.headline()))?;
    for limit in report.limits() {
        output::print(limit)?;
    }
    Ok(())
}
