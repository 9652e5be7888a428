//! Strict mode, in which chosen parts of the module offer only the features that the standard demands.

use std::str::FromStr;

use crate::Rule;

/// A service, or a command set that several services carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    Iscsi,
    Sbp2,
    Ftp,
    Telnet,
    Serial,
    /// The SCSI commands, over iSCSI and SBP-2.
    Scsi,
    /// The dot commands, over Telnet, serial ports and SCSI.
    Commands,
    Slp,
    Clock,
    /// Format 3 datagrams for a recorder. It has no strict form, and so no name.
    Stream,
}

impl Part {
    /// The names that `--strict` takes. A service has the same name here as in its sessions.
    const NAMES: [(&str, Self); 9] = [
        ("iscsi", Self::Iscsi),
        ("sbp2", Self::Sbp2),
        ("ftp", Self::Ftp),
        ("telnet", Self::Telnet),
        ("serial", Self::Serial),
        ("scsi", Self::Scsi),
        ("commands", Self::Commands),
        ("slp", Self::Slp),
        ("clock", Self::Clock),
    ];

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find_map(|(known, part)| known.eq_ignore_ascii_case(name).then_some(part))
    }

    pub(crate) const fn bit(self) -> u32 {
        1 << self as u32
    }
}

/// Which parts are limited to the standard's minimum, and which rules the module enforces by a refusal. The default is
/// none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Strictness {
    parts: u32,
    rules: u32,
    waived: u32,
}

impl Strictness {
    pub const ALL: Self = Self { parts: u32::MAX, rules: 0, waived: 0 };

    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self { parts: self.parts | other.parts, rules: self.rules | other.rules, waived: self.waived | other.waived }
    }

    #[must_use]
    pub fn waiving(self, rule: Rule) -> Self {
        Self { waived: self.waived | rule.bit(), ..self }
    }

    /// The strictness that holds for a session of `service`. A strict service is strict in all that it carries.
    #[must_use]
    pub fn on(self, service: &str) -> Self {
        let is_strict = Part::named(service).is_some_and(|part| self.has(part));
        Self { parts: self.parts | if is_strict { Part::Scsi.bit() | Part::Commands.bit() } else { 0 }, ..self }
    }

    pub fn has(self, part: Part) -> bool {
        self.parts & part.bit() != 0
    }

    /// Whether `rule` itself was asked for, and is not waived.
    pub fn names(self, rule: Rule) -> bool {
        self.rules & !self.waived & rule.bit() != 0
    }

    pub fn enforces(self, rule: Rule) -> bool {
        self.parts | self.rules != 0 && (self.names(rule) || (self.has(rule.part()) && self.waived & rule.bit() == 0))
    }

    /// The parts and the rules that were asked for.
    pub fn listed(self) -> Vec<&'static str> {
        let parts = Part::NAMES.into_iter().filter(|(_, part)| self.has(*part)).map(|(name, _)| name);
        parts.chain(Rule::ALL.iter().filter(|rule| self.names(**rule)).map(|rule| rule.name)).collect()
    }
}

/// Reads `all`, or the names of parts and rules, with commas between them.
impl FromStr for Strictness {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let mut strictness = Self::default();
        for name in list.split(',').map(str::trim) {
            if name.eq_ignore_ascii_case("all") {
                strictness = strictness.and(Self::ALL);
            } else if let Some(part) = Part::named(name) {
                strictness.parts |= part.bit();
            } else {
                let explain = |error| format!("{error}; or name a service: {}", Self::ALL.listed().join(", "));
                strictness.rules |= name.parse::<Rule>().map_err(explain)?.bit();
            }
        }
        Ok(strictness)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_brings_what_it_carries_and_a_waiver_wins() {
        let chosen = "iSCSI, ftp-not-binary".parse::<Strictness>().unwrap().waiving(Rule::SCSI_LUN);
        let enforced = |service| {
            let rules = [Rule::ISCSI_DIGEST, Rule::SCSI_COMMAND, Rule::SCSI_LUN, Rule::FTP_TYPE, Rule::FTP_EXTENSION];
            rules.map(|rule| chosen.on(service).enforces(rule))
        };
        assert_eq!(enforced("iscsi"), [true, true, false, true, false]);
        assert_eq!(enforced("sbp2"), [true, false, false, true, false]);
        assert_eq!(chosen.listed(), ["iscsi", "ftp-not-binary"]);
        assert!("ftp,".parse::<Strictness>().is_err());
    }
}
