//! `rmm setup`: making a stock Debian or Raspberry Pi OS an appliance, and undoing that.
//!
//! The plan is saved before its first step, and each step of its undoing may be made twice. So a set-up that is cut
//! off can be undone, and one that fails is undone at once: the user may have no other way into the machine.

mod edit;
mod plan;

use std::io::{self, BufRead, Read, Write};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use tokio::signal::unix::{SignalKind, signal};

use super::{SERVICE, system};
use crate::output::{self, Verdict};
use crate::{cli, text_file};
use edit::Edit;
use plan::{Command, Plan};

/// Not in the state folder: root does what this says, and the service can write there.
const RECORD: &str = "/etc/rmm/setup.json";

pub fn run(arguments: &cli::Setup) -> anyhow::Result<Verdict> {
    ensure!(rustix::process::geteuid().is_root(), "only root can change the machine; run `sudo rmm setup`");
    let recorded = Path::new(RECORD).exists().then(|| text_file::read(Path::new(RECORD))).transpose()?;
    let recorded = recorded.map(|text| serde_json::from_str::<Plan>(&text).context(RECORD)).transpose()?;
    match (recorded, arguments.undo) {
        (Some(plan), true) => {
            show("Undoing the set-up will", &plan.stop, plan.edits.iter().map(Edit::reverse_shown), &plan.restore)?;
            if is_agreed(arguments)? { undo(&plan) } else { Ok(Verdict::Good) }
        }
        (None, true) => output::print("There is no set-up to undo.").map(|()| Verdict::Good).map_err(Into::into),
        (Some(_), false) => {
            bail!(
                "this machine is set up already; `sudo rmm doctor` checks it, and `sudo rmm setup --undo` puts it back"
            )
        }
        (None, false) => {
            let plan = Plan::for_this_machine(arguments.interface.as_deref())?;
            show("The set-up will", &plan.prepare, plan.edits.iter().map(Edit::shown), &plan.start)?;
            output::print(format_args!(
                "\nThe module takes {0} for itself. Connections through {0}, such as SSH, end, and its address may change.\n\
                 Anyone on that network can then read and erase the disk that is served. No disk is formatted.",
                plan.interface
            ))?;
            if is_agreed(arguments)? { set_up(&plan) } else { Ok(Verdict::Good) }
        }
    }
}

fn show(title: &str, first: &[Command], edits: impl Iterator<Item = String>, last: &[Command]) -> io::Result<()> {
    let line = |command: &Command| format!("run `{}`", command.join(" "));
    output::print(format_args!("{title}:"))?;
    let mut steps = first.iter().map(line).chain(edits).chain(last.iter().map(line));
    steps.try_for_each(|step| output::print(format_args!("  - {step}")))
}

/// `false` for a dry run.
fn is_agreed(arguments: &cli::Setup) -> anyhow::Result<bool> {
    if !arguments.dry_run && !arguments.yes {
        output::note("\nType yes to go on:");
        let mut answer = String::new();
        io::stdin().lock().take(100).read_line(&mut answer)?;
        ensure!(answer.trim().eq_ignore_ascii_case("yes"), "nothing was changed");
    }
    // The terminal may go away with the port. A handler stays for as long as the process does.
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(async { signal(SignalKind::hangup()).map(drop) })?;
    Ok(!arguments.dry_run)
}

fn set_up(plan: &Plan) -> anyhow::Result<Verdict> {
    let write = |file: &mut std::fs::File| writeln!(file, "{}", serde_json::to_string_pretty(plan)?);
    rmm_media::replace_file(Path::new(RECORD), 0o600, write).context("cannot save the plan, so nothing was changed")?;
    let run_all = |commands: &[Command]| commands.iter().try_for_each(|command| system::run(command).map(drop));
    let made = run_all(&plan.prepare).and_then(|()| plan.edits.iter().try_for_each(Edit::make)).and_then(|()| {
        run_all(&plan.start)?;
        ensure!(system::is_active(SERVICE), "the service has not started");
        Ok(())
    });
    if let Err(error) = made {
        output::note(format_args!("error: {error:#}"));
        for why in system::last_error().iter() {
            output::note(format_args!("The service's last error: {why}"));
        }
        return undo(plan).map(|_| Verdict::Bad);
    }
    output::note("The module runs, and starts with the machine. `sudo rmm doctor` shows the link to its front panel.");
    Ok(Verdict::Good)
}

/// Goes on past what fails, so that the port comes back if it can.
fn undo(plan: &Plan) -> anyhow::Result<Verdict> {
    let run = |command: &Command| system::run(command).map(drop);
    let steps =
        plan.stop.iter().map(run).chain(plan.edits.iter().rev().map(Edit::reverse)).chain(plan.restore.iter().map(run));
    let failures: Vec<_> = steps.filter_map(Result::err).collect();
    for error in failures.iter() {
        output::note(format_args!("error: {error:#}"));
    }
    ensure!(failures.is_empty(), "the set-up is not wholly undone; mend that, and run `sudo rmm setup --undo` again");
    std::fs::remove_file(RECORD).context(RECORD)?;
    output::note("The set-up is undone.");
    Ok(Verdict::Good)
}
