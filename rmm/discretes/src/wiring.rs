//! Which line each switch and lamp is on: the `[gpio]` table of the configuration.

use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;

const MAX_DEBOUNCE_MS: u16 = 1000;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wiring {
    pub chip: PathBuf,
    pub(crate) debounce_ms: u16,
    pub(crate) switches: SwitchLines,
    pub(crate) lamps: LampLines,
}

impl Default for Wiring {
    fn default() -> Self {
        Self { chip: "/dev/gpiochip0".into(), debounce_ms: 20, switches: Default::default(), lamps: Default::default() }
    }
}

/// The level of a closed switch, or of a lit lamp. The standard specifies low.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Active {
    #[default]
    Low,
    High,
}

impl TryFrom<String> for Active {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim().to_ascii_lowercase().as_str() {
            "low" => Ok(Self::Low),
            "high" => Ok(Self::High),
            _ => Err("expected \"low\" or \"high\""),
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash, Deserialize)]
#[serde(untagged, expecting = "expected a line's number on its chip, or its name, such as \"GPIO17\"")]
pub(crate) enum Line {
    Offset(u32),
    Name(String),
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Offset(offset) => offset.fmt(f),
            Self::Name(name) => write!(f, "{name:?}"),
        }
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SwitchLines {
    pub active: Active,
    record: Option<Line>,
    erase: Option<Line>,
    declassify: Option<Line>,
    enable: Option<Line>,
    bit: Option<Line>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LampLines {
    pub active: Active,
    erase: Option<Line>,
    record: Option<Line>,
    fault: Option<Line>,
    bit: Option<Line>,
    declassify: Option<Line>,
}

impl SwitchLines {
    /// The lines, in the order of the fields of `Switches`.
    pub fn all(&self) -> [Option<&Line>; 5] {
        [&self.record, &self.erase, &self.declassify, &self.enable, &self.bit].map(Option::as_ref)
    }
}

impl LampLines {
    /// The lines, in the order of the fields of `Lamps`.
    pub fn all(&self) -> [Option<&Line>; 5] {
        [&self.erase, &self.record, &self.fault, &self.bit, &self.declassify].map(Option::as_ref)
    }
}

impl Wiring {
    /// Checks the rules that involve more than one key.
    pub fn check(&self) -> Result<(), String> {
        let SwitchLines { erase, declassify, enable, .. } = &self.switches;
        let mut seen = HashSet::new();
        for line in self.switches.all().into_iter().chain(self.lamps.all()).flatten() {
            if !seen.insert(line) {
                return Err(format!("gpio has the line {line} twice"));
            }
        }
        if seen.is_empty() {
            return Err("gpio names no line, in gpio.switches or gpio.lamps".into());
        }
        if enable.is_none() && (erase.is_some() || declassify.is_some()) {
            return Err("erase and declassify act only together with enable, so gpio.switches needs that too".into());
        }
        if self.debounce_ms > MAX_DEBOUNCE_MS {
            return Err(format!("gpio.debounce_ms is at most {MAX_DEBOUNCE_MS}"));
        }
        Ok(())
    }
}
