//! The naming rules of 10.5.3.4, and safe stand-ins for names that break them.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::str::FromStr;

use crate::Fault;
use crate::layout::NAME_LEN;

/// The characters that table 10-8 prohibits in names.
const PROHIBITED: &[u8] = b"\"'*/:;<=>?\\[]|";
const VOLUME_NAME_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("it is empty")]
    Empty,
    #[error("it is longer than {0} characters")]
    TooLong(usize),
    #[error("it has the prohibited character {}", [*.0].escape_ascii())]
    Character(u8),
    #[error("it has a character that is not ASCII")]
    NotAscii,
    #[error("it begins or ends with a space")]
    Space,
    #[error("it begins with a period")]
    Period,
}

fn is_allowed(byte: u8) -> bool {
    (0x20..=0x7E).contains(&byte) && !PROHIBITED.contains(&byte)
}

pub(crate) fn check(name: &[u8], limit: usize) -> Result<(), NameError> {
    match (name, name.iter().find(|&&byte| !is_allowed(byte))) {
        ([], _) => Err(NameError::Empty),
        (_, Some(0x80..)) => Err(NameError::NotAscii),
        (_, Some(&byte)) => Err(NameError::Character(byte)),
        _ if name.len() > limit => Err(NameError::TooLong(limit)),
        ([b' ', ..] | [.., b' '], _) => Err(NameError::Space),
        ([b'.', ..], _) => Err(NameError::Period),
        _ => Ok(()),
    }
}

/// Returns `name` with an underscore for each byte that breaks a rule.
fn replace_forbidden_bytes(name: &[u8]) -> String {
    let replace_byte = |(at, &byte): (usize, &u8)| {
        let at_edge = (at == 0 && b" .".contains(&byte)) || (at + 1 == name.len() && byte == b' ');
        if at_edge || !is_allowed(byte) { '_' } else { char::from(byte) }
    };
    name.iter().enumerate().map(replace_byte).collect()
}

pub(crate) fn until_nul(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or(field)
}

fn padded<const N: usize>(name: &str) -> [u8; N] {
    std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or(0))
}

/// A file name that keeps the rules, and so is safe in a path, a reply or a log.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Box<str>);

impl Name {
    /// The default name of a volume's nth file (10.5.2.d).
    pub fn numbered(n: u64) -> Self {
        Self(n.to_string().into())
    }

    pub(crate) fn recovered(n: u64) -> Self {
        Self(format!("recovered-{n}").into())
    }

    /// Returns a distinct, allowed name for each of `wanted`. A name that is allowed already is kept at its first
    /// occurrence. A name that is too long loses its middle, since names of a series differ at their ends.
    pub fn safe_for(wanted: &[&[u8]]) -> Vec<Self> {
        const KEPT_AT_END: usize = 24;
        let shortened = |name: &&[u8]| match name.len().checked_sub(NAME_LEN) {
            // The asterisk is prohibited, so the shortened name never displaces a file that really has that name.
            Some(1..) => [&name[..NAME_LEN - KEPT_AT_END - 1], b"*", &name[name.len() - KEPT_AT_END..]].concat(),
            _ => name.to_vec(),
        };
        let wanted: Vec<_> = wanted.iter().map(shortened).collect();
        let mut namer = Namer::new(wanted.iter().map(Vec::as_slice));
        wanted.iter().map(|name| namer.name(name).0).collect()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn field(&self) -> [u8; NAME_LEN] {
        padded(&self.0)
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(name: &str) -> Result<Self, NameError> {
        check(name.as_bytes(), NAME_LEN)?;
        Ok(Self(name.into()))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Whether `name` fits `pattern`. `*` and `?` cannot be part of a name (table 10-8), so they are always wildcards, as
/// in `mget *`.
pub fn name_matches(pattern: &str, name: &str) -> bool {
    let pattern = pattern.as_bytes();
    let name = name.as_bytes();
    // Only another maker's FTP server has such names.
    if name.len() > NAME_LEN {
        return pattern == name || pattern == b"*";
    }
    // Bit n is set while the pattern so far can stand for the name's first n characters.
    let all_prefixes = (2u64 << name.len()) - 1;
    let mut matched_prefixes = 1u64;
    for &symbol in pattern {
        matched_prefixes = match symbol {
            b'*' => all_prefixes & !((1 << matched_prefixes.trailing_zeros()) - 1),
            _ => (0..name.len())
                .filter(|&n| symbol == b'?' || symbol == name[n])
                .map(|n| (matched_prefixes & 1 << n) << 1)
                .sum(),
        };
        if matched_prefixes == 0 {
            return false;
        }
    }
    matched_prefixes >> name.len() == 1
}

/// Gives each entry of a directory a safe name of its own. The first file with an allowed name
/// keeps it, wherever it stands.
pub(crate) struct Namer<'a> {
    /// Every stored name, and whether a file has it yet.
    stored: HashMap<&'a [u8], bool>,
    generated: HashSet<String>,
    /// The last suffix number used. All names share it: a count per name would let crafted names make this quadratic.
    suffix: usize,
}

impl<'a> Namer<'a> {
    pub fn new(stored: impl Iterator<Item = &'a [u8]>) -> Self {
        let stored = stored.map(|name| (name, false)).collect();
        Self { stored, generated: HashSet::new(), suffix: 1 }
    }

    pub fn name(&mut self, stored: &'a [u8]) -> (Name, Option<Fault>) {
        let validity = check(stored, NAME_LEN);
        let base = if stored.is_empty() { "unnamed".to_owned() } else { replace_forbidden_bytes(stored) };
        if validity.is_ok() && self.stored.insert(stored, true) != Some(true) {
            return (Name(base.into()), None);
        }
        let mut shown = base.clone();
        while self.stored.contains_key(shown.as_bytes()) || !self.generated.insert(shown.clone()) {
            self.suffix += 1;
            let suffix = format!("~{}", self.suffix);
            shown = format!("{base:.*}{suffix}", NAME_LEN - suffix.len());
        }
        let name = Name(shown.as_str().into());
        let stored = stored.escape_ascii().to_string();
        let fault = match validity {
            Ok(()) => Fault::DuplicateName { stored, shown },
            Err(cause) => Fault::BadName { stored, cause, shown },
        };
        (name, Some(fault))
    }
}

/// The VolName field, as stored. It may be empty. It is shown with an underscore for each byte that breaks a rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VolumeName(pub(crate) [u8; VOLUME_NAME_LEN]);

impl VolumeName {
    /// Cuts `name` to fit the field, and replaces each byte that breaks a rule.
    pub fn safe_for(name: &[u8]) -> Self {
        Self(padded(&replace_forbidden_bytes(&name[..name.len().min(VOLUME_NAME_LEN)])))
    }
}

impl FromStr for VolumeName {
    type Err = NameError;

    fn from_str(name: &str) -> Result<Self, NameError> {
        match check(name.as_bytes(), VOLUME_NAME_LEN) {
            Ok(()) | Err(NameError::Empty) => Ok(Self(padded(name))),
            Err(error) => Err(error),
        }
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = until_nul(&self.0);
        let length = name.iter().rposition(|byte| !b" \xFF".contains(byte)).map_or(0, |at| at + 1);
        f.pad(&replace_forbidden_bytes(&name[..length]))
    }
}

/// The recorder configuration files of 10.3.8.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConfigurationFile {
    /// A file that the recorder stores in this setup slot, 0 to 15.
    Save(u8),
    /// The file from which the recorder configures itself. An erase keeps this file.
    SetupRmm,
}

impl ConfigurationFile {
    pub fn named(name: &str) -> Option<Self> {
        (0..16).map(Self::Save).chain([Self::SetupRmm]).find(|file| file.name().as_str() == name)
    }

    pub fn name(self) -> Name {
        Name(match self {
            Self::Save(slot) => format!("recorder_configuration_file_SAVE_{slot}").into(),
            Self::SetupRmm => "recorder_configuration_file_SETUP_RMM".into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn shown_names(stored: &[&[u8]]) -> Vec<String> {
        let mut namer = Namer::new(stored.iter().copied());
        stored.iter().map(|name| namer.name(name).0.to_string()).collect()
    }

    #[test]
    fn each_rule_is_enforced() {
        let error = |name: &str| name.parse::<Name>().err();
        for byte in [0x22, 0x27, 0x2A, 0x2F, 0x3A, 0x3B, 0x3C, 0x3D, 0x3E, 0x3F, 0x5B, 0x5C, 0x5D, 0x7C, 0x1F, 0x7F] {
            assert_eq!(error(&format!("a{}b", char::from(byte))), Some(NameError::Character(byte)));
        }
        assert_eq!(error("é"), Some(NameError::NotAscii));
        assert_eq!(error(" a"), Some(NameError::Space));
        assert_eq!(error("a "), Some(NameError::Space));
        assert_eq!(error(".a"), Some(NameError::Period));
        assert_eq!(error(&"n".repeat(57)), Some(NameError::TooLong(56)));
        assert_eq!(error(&"n".repeat(56)), None);
    }

    #[test]
    fn a_stand_in_never_takes_a_later_files_own_name() {
        let names = shown_names(&[b"../x", b"_._x", b"a", b"a", b"a~3", b"", b"A", b"b\r\n"]);
        assert_eq!(names, ["_._x~2", "_._x", "a", "a~4", "a~3", "unnamed", "A", "b__"]);
    }

    #[test]
    fn only_the_standards_names_are_configuration_files() {
        let named = |end| ConfigurationFile::named(&format!("recorder_configuration_file_{end}"));
        assert_eq!(named("SAVE_15"), Some(ConfigurationFile::Save(15)));
        assert_eq!(named("SETUP_RMM"), Some(ConfigurationFile::SetupRmm));
        for end in ["SAVE_16", "SAVE_01", "setup_rmm"] {
            assert_eq!(named(end), None, "{end}");
        }
    }

    #[test]
    fn wildcards_match_as_in_a_shell() {
        for pattern in ["*", "*.c10", "p?m*", "pcm.c10", "*m*0"] {
            assert!(name_matches(pattern, "pcm.c10"), "{pattern}");
        }
        for pattern in ["pcm", "*.ch10", "pcm.c10?", "PCM*"] {
            assert!(!name_matches(pattern, "pcm.c10"), "{pattern}");
        }
    }

    proptest! {
        #[test]
        fn names_of_any_length_get_allowed_and_distinct_ones(wanted in prop::collection::vec("[a_. é]{0,3}|a{54,60}[ab ]", 0..40)) {
            let names = Name::safe_for(&wanted.iter().map(String::as_bytes).collect::<Vec<_>>());
            prop_assert!(names.iter().all(|name| name.as_str().parse::<Name>().is_ok()));
            prop_assert_eq!(names.iter().collect::<HashSet<_>>().len(), wanted.len());
        }

        #[test]
        fn shown_names_are_allowed_and_distinct(stored in prop::collection::vec("[a_./ ~2\n]{0,3}|a{55}[a/]", 0..40)) {
            let names = shown_names(&stored.iter().map(String::as_bytes).collect::<Vec<_>>());
            prop_assert!(names.iter().all(|name| name.parse::<Name>().is_ok()));
            prop_assert_eq!(names.iter().collect::<HashSet<_>>().len(), stored.len());
        }
    }
}
