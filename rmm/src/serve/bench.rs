//! `rmm bench`: many modules in one process.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use futures_util::future::join_all;
use rmm_jobs::checks::{Output, OutputKind, Requirements};
use serde::Serialize;
use tracing::Instrument;

use super::announce::{ReadyFile, ReadyInfo};
use super::{Instance, run_until_signal, with_watchdog};
use crate::config::{Bench, Config};
use crate::output;
use crate::platform::Guardian;

#[derive(Serialize)]
struct ModuleEntry<'a> {
    name: &'a str,
    #[serde(flatten)]
    ready: ReadyInfo,
}

/// Announces the bench once every module listens, and again whenever a module's endpoints change.
struct BenchAnnouncer<'a> {
    modules: &'a [(String, Arc<Config>)],
    /// Each module's ready information, or `None` while the module has no address.
    ready: Vec<Option<ReadyInfo>>,
    file: ReadyFile<'a>,
    has_printed_banner: bool,
}

impl BenchAnnouncer<'_> {
    fn update(&mut self, index: usize, ready: Option<&ReadyInfo>) -> anyhow::Result<()> {
        self.ready[index] = ready.cloned();
        if self.ready.contains(&None) {
            self.file.withdraw();
            return Ok(());
        }
        let mut entries = Vec::new();
        for ((name, _), ready) in self.modules.iter().zip(self.ready.iter().flatten()) {
            entries.push(ModuleEntry { name, ready: ready.clone() });
        }
        if !self.has_printed_banner {
            self.has_printed_banner = true;
            check_serials(&entries)?;
            for (entry, (_, config)) in entries.iter().zip(self.modules) {
                entry.ready.warn_if_exposed(config);
            }
            // The modules matter more than this text, so a closed stdout does not stop them.
            let _ = print(&entries);
        }
        self.file.write(&HashMap::from([("modules", entries)]))
    }
}

fn check_serials(entries: &[ModuleEntry<'_>]) -> anyhow::Result<()> {
    let mut names_by_serial = HashMap::new();
    for ModuleEntry { name, ready } in entries {
        if let Some(first) = names_by_serial.insert(&ready.serial, name) {
            bail!("{first} and {name} have the same serial number; give each its own identity.serial or state folder");
        }
    }
    Ok(())
}

fn print(entries: &[ModuleEntry<'_>]) -> std::io::Result<()> {
    let row = |ModuleEntry { name, ready }: &ModuleEntry<'_>| {
        let link = ready.link().unwrap_or_default();
        [(*name).into(), ready.serial.clone(), ready.for_hosts().at(ready.for_hosts().telnet).to_string(), link]
    };
    output::print(format_args!("Serving {}. Ctrl-C stops.\n", output::counted(entries.len(), "module")))?;
    output::print_table(["MODULE", "SERIAL", "TELNET", "FRONT PANEL"], entries.iter().map(row))
}

/// Serves the modules of the bench `file`. If one module fails, all stop.
pub fn run(file: &Path, ready_file: Option<&Path>) -> anyhow::Result<()> {
    let Bench { modules, ready_file: configured } = Bench::load(file)?;
    let ready_file = ready_file.or(configured.as_deref());
    if let Some(path) = ready_file {
        let output = Output { kind: OutputKind::ReadyFile, path: path.to_owned() };
        Requirements { outputs: vec![output], ..Requirements::default() }.check()?;
    }
    let uses_configfs = modules.iter().any(|(_, config)| config.uses_configfs());
    let _guardian = if uses_configfs { Guardian::start()? } else { None };
    let file = ReadyFile::new(ready_file);
    let announcer = RefCell::new(BenchAnnouncer {
        modules: &modules,
        ready: vec![None; modules.len()],
        file,
        has_printed_banner: false,
    });
    run_until_signal(async |stop| {
        let stop = &stop;
        let announcer = &announcer;
        let runs = modules.iter().enumerate().map(|(index, (name, config))| async move {
            if stop.is_cancelled() {
                return Ok(());
            }
            let run = async {
                let instance = Instance::open(config.clone(), None).await?;
                instance.run(stop, |ready| announcer.borrow_mut().update(index, ready)).await
            };
            let result = run.instrument(tracing::warn_span!("module", %name)).await;
            stop.cancel();
            result.with_context(|| format!("module {name}"))
        });
        with_watchdog(async {}, join_all(runs)).await.into_iter().collect()
    })
}
