//! `rmm setup`: shows the plan, asks for confirmation, and reports the result.

use std::io::{self, BufRead, Read};
use std::path::Path;

use anyhow::{bail, ensure};
use rmm_appliance::setup::{self, Outcome, Plan, UndoOutcome};

use crate::cli;
use crate::config::Config;
use crate::output::{self, Verdict};

pub fn run(arguments: &cli::Setup) -> anyhow::Result<Verdict> {
    let saved = setup::saved_plan()?;
    if arguments.undo {
        undo(saved, arguments)?;
        return Ok(Verdict::Good);
    }
    if saved.is_some() {
        bail!("this machine is set up already; `sudo rmm doctor` checks it, and `sudo rmm setup --undo` puts it back");
    }
    set_up(arguments)
}

fn set_up(arguments: &cli::Setup) -> anyhow::Result<Verdict> {
    setup::check_packaged()?;
    let config = Config::load(Path::new(rmm_appliance::CONFIG))?;
    let plan = Plan::for_this_machine(arguments.interface.as_deref(), &config.network_setting())?;
    print_steps("The set-up will", &plan.steps())?;
    output::print(format_args!(
        "\nThe module takes {0} for itself. Connections through {0}, such as SSH, end, and its address may change.\n\
         Anyone on that network can then read and erase the disk that is served. No disk is formatted.",
        plan.interface
    ))?;
    if arguments.dry_run {
        return Ok(Verdict::Good);
    }
    confirm(arguments)?;
    match setup::set_up(&plan)? {
        Outcome::Running => {
            output::note(
                "The module runs, and starts with the machine. `sudo rmm doctor` shows the link to its front panel.",
            );
            Ok(Verdict::Good)
        }
        Outcome::Failed { error, service_error } => {
            output::note(format_args!("error: {error:#}"));
            if let Some(why) = service_error {
                output::note(format_args!("The service's last error: {why}"));
            }
            report_undo(&setup::undo(&plan)?)?;
            Ok(Verdict::Bad)
        }
    }
}

fn undo(saved: Option<Plan>, arguments: &cli::Setup) -> anyhow::Result<()> {
    let Some(plan) = saved else { return Ok(output::print("There is no set-up to undo.")?) };
    print_steps("Undoing the set-up will", &plan.undo_steps())?;
    if arguments.dry_run {
        return Ok(());
    }
    confirm(arguments)?;
    report_undo(&setup::undo(&plan)?)
}

fn print_steps(title: &str, steps: &[String]) -> io::Result<()> {
    output::print(format_args!("{title}:"))?;
    for step in steps {
        output::print(format_args!("  - {step}"))?;
    }
    Ok(())
}

/// Asks the user to confirm, unless `--yes` was given. Fails on any answer but "yes".
fn confirm(arguments: &cli::Setup) -> anyhow::Result<()> {
    if !arguments.yes {
        output::note("\nType yes to go on:");
        let mut answer = String::new();
        io::stdin().lock().take(100).read_line(&mut answer)?;
        ensure!(answer.trim().eq_ignore_ascii_case("yes"), "nothing was changed");
    }
    Ok(())
}

fn report_undo(UndoOutcome { failures }: &UndoOutcome) -> anyhow::Result<()> {
    for error in failures {
        output::note(format_args!("error: {error:#}"));
    }
    ensure!(failures.is_empty(), "the set-up is not wholly undone; mend that, and run `sudo rmm setup --undo` again");
    output::note("The set-up is undone.");
    Ok(())
}
