//! Free text that the operator adds to a report.

use std::str::FromStr;

use serde::Deserialize;

/// A text of 1 to `MAX` characters. It may have several lines only if `MAX` is above 200.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Remark<const MAX: usize = 200>(pub String);

pub type Notes = Remark<4000>;

impl<const MAX: usize> FromStr for Remark<MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().replace("\r\n", "\n").replace('\t', " ");
        if !(1..=MAX).contains(&text.chars().count()) {
            return Err(format!("expected 1 to {MAX} characters"));
        }
        match text.chars().find(|&c| c.is_control() && !(c == '\n' && MAX > 200)) {
            Some(control) => Err(format!("it has the control character {}", control.escape_debug())),
            None => Ok(Self(text)),
        }
    }
}

impl<const MAX: usize> TryFrom<String> for Remark<MAX> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
