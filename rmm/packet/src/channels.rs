//! A choice of channels.

use std::collections::BTreeSet;
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Channels {
    Only(BTreeSet<u16>),
    AllBut(BTreeSet<u16>),
}

impl Channels {
    pub const ALL: Self = Self::AllBut(BTreeSet::new());

    pub fn has(&self, channel: u16) -> bool {
        match self {
            Self::Only(listed) => listed.contains(&channel),
            Self::AllBut(listed) => !listed.contains(&channel),
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Only(listed) if listed.is_empty())
    }

    fn complement(&self) -> Self {
        match self.clone() {
            Self::Only(listed) => Self::AllBut(listed),
            Self::AllBut(listed) => Self::Only(listed),
        }
    }

    /// The union of the two sets of channels.
    pub fn with(&self, more: &Self) -> Self {
        match (self, more) {
            (Self::Only(a), Self::Only(b)) => Self::Only(a | b),
            (Self::AllBut(a), Self::AllBut(b)) => Self::AllBut(a & b),
            (Self::AllBut(but), Self::Only(only)) | (Self::Only(only), Self::AllBut(but)) => Self::AllBut(but - only),
        }
    }

    /// These channels, except those in `fewer`.
    pub fn without(&self, fewer: &Self) -> Self {
        self.complement().with(fewer).complement()
    }
}

impl fmt::Display for Channels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut words, listed) = match self {
            Self::Only(listed) => (Vec::new(), listed),
            Self::AllBut(listed) if listed.is_empty() => return f.write_str("ALL"),
            Self::AllBut(listed) => (vec!["ALL BUT".to_owned()], listed),
        };
        words.extend(listed.iter().map(u16::to_string));
        f.write_str(&words.join(" "))
    }
}
