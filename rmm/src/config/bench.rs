//! The bench file: a list of modules, each with the keys of a configuration file.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rmm_cartridge::Kind;
use rmm_jobs::text_file;
use rmm_wire::Assignment;
use serde::Deserialize;

use super::Config;

const MAX_MODULES: usize = 1000;
/// The first address that is assigned to modules with no `bind` key.
pub const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);
/// The placeholder for each copy's number, in a module with a `count`.
const NUMBER_PLACEHOLDER: &str = "{n}";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BenchFile {
    ready_file: Option<PathBuf>,
    #[serde(default)]
    module: Vec<Config>,
}

pub struct Bench {
    /// Each module's name and configuration.
    pub modules: Vec<(String, Arc<Config>)>,
    pub ready_file: Option<PathBuf>,
}

impl Bench {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let file: BenchFile = text_file::read_toml(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let modules = expand(file.module, folder).with_context(|| path.display().to_string())?;
        Ok(Self { modules, ready_file: file.ready_file.map(|file| folder.join(file)) })
    }
}

/// Makes the copies of each entry, and gives every module a name and an address of its own.
fn expand(entries: Vec<Config>, folder: &Path) -> anyhow::Result<Vec<(String, Arc<Config>)>> {
    let modules = with_copies(entries, folder)?;
    let used_addresses: HashSet<_> = modules.iter().filter_map(|module| module.bind).collect();
    let mut free_addresses = (0..)
        .map(|step| IpAddr::from(offset_address(FIRST_ADDRESS, step)))
        .filter(|address| !used_addresses.contains(address));
    let mut used_resources = HashSet::new();
    let mut named_modules = Vec::new();
    for (index, mut module) in modules.into_iter().enumerate() {
        let name = match module.name.take() {
            Some(name) => name.to_string(),
            None => (index + 1).to_string(),
        };
        if module.bind.is_none() && !module.manages_own_address() {
            module.bind = free_addresses.next();
        }
        module.resolve(folder).with_context(|| format!("module {name}"))?;
        if let Some(scenario) = &module.scenario {
            super::load_scenario(scenario).with_context(|| format!("module {name}"))?;
        }
        for resource in exclusive_resources(&module, &name) {
            ensure!(
                used_resources.insert(resource.clone()),
                "two modules have {resource}; with a count, a path or a name needs {NUMBER_PLACEHOLDER} in it"
            );
        }
        named_modules.push((name, Arc::new(module)));
    }
    Ok(named_modules)
}

/// Replaces each entry that has a `count` with that many copies.
fn with_copies(entries: Vec<Config>, folder: &Path) -> anyhow::Result<Vec<Config>> {
    let total: usize = entries.iter().map(|entry| entry.count.map_or(1, |count| count.get().into())).sum();
    ensure!((1..=MAX_MODULES).contains(&total), "a bench has 1 to {MAX_MODULES} modules, each under [[module]]");
    let mut modules = Vec::new();
    for (entry, number) in entries.into_iter().zip(1..) {
        ensure!(entry.ready_file.is_none(), "ready_file is for the whole bench, and goes above the first [[module]]");
        let Some(count) = entry.count else {
            modules.push(entry);
            continue;
        };
        for n in 1..=count.get() {
            modules
                .push(numbered_copy(&entry, n, number, folder).with_context(|| format!("[[module]] number {number}"))?);
        }
    }
    Ok(modules)
}

/// Lists the files, interface, address and name that no other module may share, worded for an error message.
fn exclusive_resources(module: &Config, name: &str) -> Vec<String> {
    let mut resources: Vec<_> =
        module.output_paths().iter().map(|file| format!("the file {}", file.display())).collect();
    if let Some(interface) = module.tap.as_ref().or(module.interface.as_ref()) {
        resources.push(format!("the interface {interface}"));
    }
    if let Some(address) = module.bind
        && module.ports() == [None; 3]
    {
        resources.push(format!("the address {address}"));
    }
    resources.push(format!("the name {name}"));
    resources
}

fn offset_address(address: Ipv4Addr, steps: u16) -> Ipv4Addr {
    Ipv4Addr::from_bits(address.to_bits().wrapping_add(steps.into()))
}

/// Makes copy `n` of the bench's entry `number`, with its own name, serial number and address.
fn numbered_copy(entry: &Config, n: u16, number: usize, folder: &Path) -> anyhow::Result<Config> {
    let mut copy = Config { count: None, ..entry.clone() };
    let with_number = |text: &str| text.replace(NUMBER_PLACEHOLDER, &n.to_string());
    let make_unique =
        |text: &str| if text.contains(NUMBER_PLACEHOLDER) { with_number(text) } else { format!("{text}-{n}") };
    for path in copy.paths_mut() {
        *path = with_number(&path.to_string_lossy()).into();
    }
    copy.tap = entry.tap.as_deref().map(with_number);
    copy.interface = entry.interface.as_deref().map(with_number);
    if let Some(name) = &entry.name {
        copy.name = Some(make_unique(name.as_str()).parse().context("name")?);
    }
    // Copies that share an image would share the serial number in its state folder.
    let shares_state = !entry.media.is_empty() && copy.media == entry.media && copy.state == entry.state;
    let paths: Vec<_> = copy.media.iter().map(|path| folder.join(path)).collect();
    let state = copy.state.as_ref().map(|state| folder.join(state));
    let is_overlay = matches!(Kind::of(&paths, state.as_deref()), Kind::Files | Kind::Plan);
    ensure!(
        entry.read_only || entry.media.is_empty() || is_overlay || copy.media != entry.media || n == 1,
        "its copies cannot all write one medium; set read_only, or put {NUMBER_PLACEHOLDER} in media"
    );
    let serial = match &entry.identity.serial {
        Some(serial) => Some(serial.to_string()),
        None if shares_state => Some(format!("BENCH{number}")),
        None => None,
    };
    if let Some(serial) = serial {
        copy.identity.serial = Some(make_unique(&serial).parse().context("identity.serial")?);
    }
    if let Some(IpAddr::V4(first)) = entry.bind {
        copy.bind = Some(offset_address(first, n - 1).into());
        ensure!(
            first.is_loopback() == offset_address(first, n - 1).is_loopback() && !first.is_unspecified(),
            "bind cannot count up from {first}"
        );
    }
    if let Some(first) = entry.static_address {
        let assignment = Assignment::new(offset_address(first.address(), n - 1), first.prefix(), first.gateway());
        copy.static_address = Some(assignment.context("static_address")?);
    }
    Ok(copy)
}
