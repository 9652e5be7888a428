//! A configuration file laid over a file of defaults, which is how an appliance works with no configuration.

use std::path::Path;

use anyhow::{Context, ensure};
use rmm_jobs::text_file;
use toml::{Table, Value};

use super::Config;

/// The keys that choose a module's network, of which only one may be set.
const NETWORK_KEYS: [&str; 4] = ["bind", "interface", "tap", "gadget"];

impl Config {
    /// Loads `path` over `defaults`. One of the two files may be missing. Relative paths start from the folder of
    /// `path`.
    pub fn load_over(path: &Path, defaults: &Path) -> anyhow::Result<Self> {
        if !defaults.exists() {
            return Self::load(path);
        }
        // Each file is first loaded alone, so that a mistake is reported with its file and line.
        let read = |path: &Path| {
            Self::load(path)?;
            text_file::read_toml::<Table>(path)
        };
        let misnamed = path.with_added_extension("txt");
        let overrides = match path.try_exists() {
            Ok(false) => {
                ensure!(!misnamed.exists(), "rename {} to {}", misnamed.display(), path.display());
                Table::new()
            }
            _ => read(path)?,
        };
        let mut table = read(defaults)?;
        if NETWORK_KEYS.iter().any(|&key| overrides.contains_key(key)) {
            table.retain(|key, _| !NETWORK_KEYS.contains(&key));
        }
        merge(&mut table, overrides);
        let context = || format!("{} with {}", path.display(), defaults.display());
        let merged: Self = table.try_into().with_context(context)?;
        merged.resolve_standalone(path.parent().unwrap_or(Path::new(""))).with_context(context)
    }
}

fn merge(table: &mut Table, overrides: Table) {
    for (key, value) in overrides {
        match (table.get_mut(&key), value) {
            (Some(Value::Table(inner)), Value::Table(overrides)) => merge(inner, overrides),
            (_, value) => {
                table.insert(key, value);
            }
        }
    }
}
