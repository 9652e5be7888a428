//! `rmm qualify`: that it catches bugs, accuses no sound station, and reports truly.

pub mod clients;
mod manual;
mod planted_bugs;
mod reports;
mod running;
mod verdicts;

use std::collections::BTreeMap;

use serde_json::Value;

use crate::support::*;

/// The scenario whose 4 GiB take too long to try with every station.
const LARGEST: &str = "size-past-32-bits";
/// A shell command that downloads over iSCSI, given [`shell_station`]'s environment.
const DOWNLOAD: &str = r#""$0" download "iscsi://$RMM_HOST:$RMM_ISCSI" "$RMM_OUT""#;

/// A finished run, as its JSON tells it.
struct Qualified {
    code: Option<i32>,
    json: Value,
}

impl Qualified {
    fn of(ran: &Ran) -> Self {
        Self { code: ran.code, json: ran.json() }
    }

    fn results(&self) -> &[Value] {
        self.json["scenarios"].as_array().unwrap()
    }

    fn result(&self, name: &str) -> &Value {
        self.results().iter().find(|result| result["name"] == name).unwrap()
    }

    /// A scenario's verdict and reason, as in "pass: It got every file."
    fn said(&self, name: &str) -> String {
        let result = self.result(name);
        format!("{}: {}", result["verdict"].as_str().unwrap(), result["reason"].as_str().unwrap())
    }

    /// The verdict of each scenario that is lost or failed.
    fn findings(&self) -> BTreeMap<&str, &str> {
        let verdicts = self.results().iter().map(|it| (it["name"].as_str().unwrap(), it["verdict"].as_str().unwrap()));
        verdicts.filter(|(_, verdict)| ["lost", "fail"].contains(verdict)).collect()
    }
}

fn qualify(scratch: &Scratch, options: &[&str], command: &[&str]) -> Qualified {
    Qualified::of(&scratch.rmm([&["qualify", "--json"], options, &["--"], command].concat()))
}

/// The options that choose these scenarios.
fn only<'a>(names: &[&'a str]) -> Vec<&'a str> {
    names.iter().flat_map(|name| ["--only", name]).collect()
}

/// Qualifies a shell `script`, in which `$0` is `rmm`.
fn shell_station(names: &[&str], script: &str) -> Qualified {
    qualify(&Scratch::new(), &only(names), &["sh", "-c", script, RMM])
}
