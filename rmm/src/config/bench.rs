//! The bench file: a list of modules, each with the keys of a configuration file.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rmm_wire::Assignment;
use serde::Deserialize;

use super::Config;
use crate::text_file;

const MAX_MODULES: usize = 1000;
/// Modules that name no address take theirs from here up.
pub const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);
/// In a module with a `count`, stands for each copy's number.
const NUMBER: &str = "{n}";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    ready_file: Option<PathBuf>,
    #[serde(default)]
    module: Vec<Config>,
}

pub struct Bench {
    /// By name.
    pub modules: Vec<(String, Arc<Config>)>,
    pub ready_file: Option<PathBuf>,
}

impl Bench {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let file: File = text_file::read_toml(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let modules = expand(file.module, folder).with_context(|| path.display().to_string())?;
        Ok(Self { modules, ready_file: file.ready_file.map(|file| folder.join(file)) })
    }
}

fn expand(entries: Vec<Config>, folder: &Path) -> anyhow::Result<Vec<(String, Arc<Config>)>> {
    let total: usize = entries.iter().map(|entry| entry.count.map_or(1, |count| count.get().into())).sum();
    ensure!((1..=MAX_MODULES).contains(&total), "a bench has 1 to {MAX_MODULES} modules, each under [[module]]");
    let mut modules = Vec::new();
    for (entry, number) in entries.into_iter().zip(1..) {
        let context = || format!("[[module]] number {number}");
        ensure!(entry.ready_file.is_none(), "ready_file is for the whole bench, and goes above the first [[module]]");
        match entry.count {
            None => modules.push(entry),
            Some(count) => modules.extend(
                (1..=count.get())
                    .map(|n| copy(&entry, n, number, folder))
                    .collect::<Result<Vec<_>, _>>()
                    .with_context(context)?,
            ),
        }
    }
    let taken: HashSet<_> = modules.iter().filter_map(|module| module.bind).collect();
    let mut free =
        (0..).map(|step| IpAddr::from(after(FIRST_ADDRESS, step))).filter(|address| !taken.contains(address));
    let mut seen = HashSet::new();
    let finish = |(mut module, number): (Config, usize)| {
        let name = module.name.take().map_or_else(|| number.to_string(), |name| name.to_string());
        if module.bind.is_none() && !module.is_appliance() {
            module.bind = free.next();
        }
        module.settle(folder).with_context(|| format!("module {name}"))?;
        module.scenario.as_deref().map(super::load_scenario).transpose().with_context(|| format!("module {name}"))?;
        let files = module.outputs().map(|file| format!("the file {}", file.display()));
        let place = module.bind.filter(|_| module.ports() == [None; 3]).map(|address| format!("the address {address}"));
        let devices =
            [&module.tap, &module.interface].into_iter().flatten().map(|device| format!("the interface {device}"));
        for claim in files.chain(devices).chain(place).chain([format!("the name {name}")]) {
            ensure!(
                seen.insert(claim.clone()),
                "two modules have {claim}; with a count, a path or a name needs {NUMBER} in it"
            );
        }
        Ok((name, Arc::new(module)))
    };
    modules.into_iter().zip(1..).map(finish).collect()
}

fn after(address: Ipv4Addr, steps: u16) -> Ipv4Addr {
    Ipv4Addr::from_bits(address.to_bits().wrapping_add(steps.into()))
}

/// Copy `n` of the bench's entry `number`, with its own name, serial number and address.
fn copy(entry: &Config, n: u16, number: usize, folder: &Path) -> anyhow::Result<Config> {
    let mut copy = Config { count: None, ..entry.clone() };
    let filled = |text: &str| text.replace(NUMBER, &n.to_string());
    let distinct = |text: &str| if text.contains(NUMBER) { filled(text) } else { format!("{text}-{n}") };
    for path in copy.paths() {
        *path = filled(&path.to_string_lossy()).into();
    }
    for name in [&mut copy.tap, &mut copy.interface].into_iter().flatten() {
        *name = filled(name);
    }
    copy.name = entry.name.as_ref().map(|name| distinct(name.as_str()).parse()).transpose().context("name")?;
    // Copies that share an image would share the serial number in its state folder.
    let shares_state = !entry.media.is_empty() && (&copy.media, &copy.state) == (&entry.media, &entry.state);
    let paths: Vec<_> = copy.media.iter().map(|path| folder.join(path)).collect();
    let is_laid_over = crate::media::files::are_files(&paths, copy.state.as_ref().map(|it| folder.join(it)).as_deref());
    ensure!(
        entry.read_only || entry.media.is_empty() || is_laid_over || copy.media != entry.media || n == 1,
        "its copies cannot all write one medium; set read_only, or put {NUMBER} in media"
    );
    let serial =
        entry.identity.serial.as_ref().map(ToString::to_string).or(shares_state.then(|| format!("BENCH{number}")));
    copy.identity.serial = serial.map(|serial| distinct(&serial).parse()).transpose().context("identity.serial")?;
    if let Some(IpAddr::V4(first)) = entry.bind {
        copy.bind = Some(after(first, n - 1).into());
        ensure!(
            first.is_loopback() == after(first, n - 1).is_loopback() && !first.is_unspecified(),
            "bind cannot count up from {first}"
        );
    }
    let next = |first: Assignment| Assignment::new(after(first.address(), n - 1), first.prefix(), first.gateway());
    copy.static_address = entry.static_address.map(next).transpose().context("static_address")?;
    Ok(copy)
}
