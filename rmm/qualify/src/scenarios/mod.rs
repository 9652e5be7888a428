//! Every scenario, by the part of a download that it is about.
//!
//! Each scenario is fair: over the wires that it names, a station can learn by the standard's own means all that it is
//! expected to do. The comment above a scenario names the mistake that the scenario is meant to show.

mod blocks;
mod changes;
mod commands;
mod damage;
mod entries;
mod names;
mod times;
mod wires;

use anyhow::{Context, ensure};
use rmm_volume::name_matches;

use crate::Scenario;

/// What stands before a scenario's name where media are named, as in `rmm serve qualify:ordinary`.
pub const MEDIA_PREFIX: &str = "qualify:";
/// The name of the first scenario, which any station should pass.
pub(crate) const ORDINARY: &str = "ordinary";

const BASICS: &[Scenario] = &[
    Scenario::new(ORDINARY, "10.5", "Three short flights are on a healthy module."),
    // The last file is left out, or the first.
    Scenario::new("one-file", "10.5.1", "The cartridge has a single flight.").cartridge(|it| {
        it.add_flight(90_004);
    }),
    // No files is taken for an error, or the loop over them runs once.
    Scenario::new("no-files", "10.5.2", "The directory is sound, and has no entries.").cartridge(|_| {}),
];

pub(crate) fn all() -> impl Iterator<Item = &'static Scenario> {
    [
        BASICS,
        blocks::SCENARIOS,
        entries::SCENARIOS,
        names::SCENARIOS,
        times::SCENARIOS,
        damage::SCENARIOS,
        changes::SCENARIOS,
        wires::SCENARIOS,
        commands::SCENARIOS,
    ]
    .into_iter()
    .flatten()
}

pub fn named(name: &str) -> anyhow::Result<&'static Scenario> {
    let found = all().find(|scenario| scenario.name == name);
    found.with_context(|| format!("there is no scenario {name:?}; `rmm qualify --list` names them all"))
}

/// The scenarios whose names fit a pattern of `only`, or all if it is empty, less those that fit a pattern of `skip`.
pub fn select(only: &[String], skip: &[String]) -> anyhow::Result<Vec<&'static Scenario>> {
    for pattern in only.iter().chain(skip) {
        ensure!(
            all().any(|scenario| name_matches(pattern, scenario.name)),
            "no scenario's name fits {pattern:?}; `rmm qualify --list` names them all"
        );
    }
    let fits = |patterns: &[String], name| patterns.iter().any(|pattern| name_matches(pattern, name));
    Ok(all().filter(|it| (only.is_empty() || fits(only, it.name)) && !fits(skip, it.name)).collect())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rmm_media::{ComputedBytes, Storage};
    use rmm_volume::Volume;

    use super::*;
    use crate::LoadedScenario;
    use crate::scenario::Change;

    #[test]
    fn names_are_distinct_and_every_fault_is_one_that_a_module_knows() {
        let mut names = HashSet::new();
        for scenario in all() {
            assert!(names.insert(scenario.name), "{}", scenario.name);
            toml::from_str::<rmm_faults::Step>(scenario.faults).expect(scenario.name);
            if let Some((_, Change::Faults(faults) | Change::FaultsFor(faults, _))) = scenario.change {
                toml::from_str::<rmm_faults::Step>(faults).expect(scenario.name);
            }
        }
    }

    #[test]
    fn a_cartridge_that_must_be_read_is_lawful_and_lists_what_it_holds() {
        for scenario in all().filter(|scenario| !scenario.may_refuse) {
            let loaded = LoadedScenario::new(scenario).unwrap();
            let cartridge = loaded.medium.current();
            let catalog = Volume::read(&cartridge.overlay, cartridge.block_size).unwrap().unwrap().catalog;
            assert_eq!(catalog.faults, [], "{}", scenario.name);
            for file in &cartridge.required {
                let listed = catalog.find(&file.name).expect(scenario.name);
                let expected = file.bytes.start..file.bytes.end + file.allowed_excess;
                assert_eq!(listed.bytes, expected, "{}", scenario.name);
            }
        }
    }

    #[test]
    fn no_file_lies_over_another_and_each_begins_differently() {
        for scenario in all() {
            let loaded = LoadedScenario::new(scenario).unwrap();
            let cartridges = &loaded.medium.cartridges;
            for cartridge in cartridges {
                assert_eq!(cartridge.overlay.size(), cartridges[0].overlay.size(), "{}", scenario.name);
                let mut heads = HashSet::new();
                for file in &cartridge.required {
                    let length = file.size().min(4 << 20) as usize;
                    let mut expected = vec![0; length];
                    let mut found = vec![0; length];
                    file.data.read_at(&mut expected, 0);
                    cartridge.overlay.read_at(&mut found, file.bytes.start).unwrap();
                    assert!(found == expected, "{} of {}", file.name, scenario.name);
                    expected.truncate(200);
                    assert!(heads.insert(expected), "{} of {}", file.name, scenario.name);
                }
            }
        }
    }
}
