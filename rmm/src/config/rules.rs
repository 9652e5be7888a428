//! Which rules a module enforces, and which it waives.

use std::str::FromStr;

use rmm_journal::{Rule, Strictness};
use serde::{Deserialize, Deserializer};

use super::Remark;

/// Deserializes the `strict` key: `true`, `false`, or the names of services and rules.
pub fn strictness<'a, D: Deserializer<'a>>(value: D) -> Result<Strictness, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected true, false, or a list of services and rules")]
    enum StrictValue {
        All(bool),
        One(String),
        Some(Vec<String>),
    }
    let names = match StrictValue::deserialize(value)? {
        StrictValue::All(is_strict) => return Ok(if is_strict { Strictness::ALL } else { Strictness::default() }),
        StrictValue::One(name) => vec![name],
        StrictValue::Some(names) => names,
    };
    let mut strictness = Strictness::default();
    for name in names {
        strictness = strictness.and(name.parse().map_err(serde::de::Error::custom)?);
    }
    Ok(strictness)
}

#[derive(Clone)]
pub struct Waiver {
    pub rule: Rule,
    pub reason: Remark,
}

impl FromStr for Waiver {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (rule, reason) = text.split_once('=').ok_or("expected RULE=REASON; the JUnit file shows the reason")?;
        Ok(Self { rule: rule.parse()?, reason: reason.parse().map_err(|error| format!("the reason: {error}"))? })
    }
}

/// Deserializes the `waive` key: a table that maps each waived rule to the reason.
pub fn waivers<'a, D: Deserializer<'a>>(value: D) -> Result<Vec<Waiver>, D::Error> {
    let table = std::collections::BTreeMap::<String, Remark>::deserialize(value)?;
    let mut waivers = Vec::new();
    for (rule, reason) in table {
        waivers.push(Waiver { rule: rule.parse().map_err(serde::de::Error::custom)?, reason });
    }
    Ok(waivers)
}
