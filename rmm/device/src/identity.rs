//! The names by which the module identifies itself in `.IDENTIFY`, INQUIRY and its iSCSI name.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Up to `MAX` printable ASCII characters that mean nothing special in any reply.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub struct Label<const MAX: usize>(pub(crate) String);

#[derive(Debug, thiserror::Error)]
#[error("expected 1 to {0} printable ASCII characters, with no comma, colon or asterisk")]
pub struct LabelError(usize);

impl<const MAX: usize> Label<MAX> {
    /// A label made of the allowed characters in `text`, if it has any.
    pub fn lossy(text: &str) -> Option<Self> {
        text.chars().filter(|&c| is_allowed(c)).take(MAX).collect::<String>().parse().ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

fn is_allowed(c: char) -> bool {
    (' '..='~').contains(&c) && !",:*".contains(c)
}

impl<const MAX: usize> FromStr for Label<MAX> {
    type Err = LabelError;

    fn from_str(text: &str) -> Result<Self, LabelError> {
        let text = text.trim();
        let valid = (1..=MAX).contains(&text.len()) && text.chars().all(is_allowed);
        if valid { Ok(Self(text.to_owned())) } else { Err(LabelError(MAX)) }
    }
}

impl<const MAX: usize> TryFrom<String> for Label<MAX> {
    type Error = LabelError;

    fn try_from(text: String) -> Result<Self, LabelError> {
        text.parse()
    }
}

impl<const MAX: usize> fmt::Display for Label<MAX> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The module's names and versions. The lengths of vendor and product are those of their INQUIRY fields.
#[derive(Clone, Debug)]
pub struct Identity {
    pub vendor: Label<8>,
    pub product: Label<16>,
    pub serial: Label<32>,
    pub firmware: &'static str,
    pub media_firmware: Option<Label<32>>,
}
