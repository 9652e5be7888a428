//! `rmm play`.

use std::num::NonZeroU64;
use std::path::Path;

use anyhow::ensure;
use bytesize::ByteSize;
use rmm_jobs::counted;
use rmm_recordings::{FaultChange, PlayOptions};

use crate::cli::Play;
use crate::config;
use crate::output::{self, Terminal, Verdict};

pub fn run(arguments: &Play) -> anyhow::Result<Verdict> {
    let input = super::open(&arguments.file, &arguments.part, arguments.port)?;
    let scenario = match &arguments.scenario {
        Some(path) => load_scenario(path)?,
        None => Vec::new(),
    };
    let options = PlayOptions {
        destination: arguments.destination.clone(),
        selection: arguments.part.selection(),
        speed: arguments.speed,
        passes: arguments.passes.unwrap_or(Some(NonZeroU64::MIN)),
        begins_now: arguments.now,
        format: arguments.format,
        bind: arguments.bind,
        ttl: arguments.ttl,
    };
    let played = rmm_recordings::play(&input, &options, scenario, &Terminal::new())?;
    let verdict = super::report_losses(&played.losses);
    let packets = counted(played.sent.packets as usize, "packet");
    let size = ByteSize(played.sent.bytes);
    let seconds = played.time.as_secs_f64();
    let loss_note = if arguments.scenario.is_some() { ", less what the scenario has lost on the way" } else { "" };
    output::print(format_args!("Sent {packets}, {size}, to {} in {seconds:.1} s{loss_note}.", arguments.destination))?;
    Ok(verdict)
}

fn load_scenario(path: &Path) -> anyhow::Result<Vec<FaultChange>> {
    let mut changes = Vec::new();
    for step in config::load_scenario(path)?.into_steps() {
        for (key, _) in step.entries() {
            ensure!(
                key.starts_with("stream.") || key == "seed" || key == "clear",
                "{}: {key} is a fault of a module, and `rmm play` has only a stream",
                path.display()
            );
        }
        changes.push(FaultChange { at: step.time(), apply: Box::new(move |faults| step.applied_to(faults)) });
    }
    Ok(changes)
}
