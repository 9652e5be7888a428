//! Free text that the operator adds to a report.

use std::borrow::Cow;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

/// A text of 1 to `MAX` characters. It may have several lines only if `MAX` is above 200.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Remark<const MAX: usize = 200>(pub String);

pub type Notes = Remark<4000>;

impl<const MAX: usize> JsonSchema for Remark<MAX> {
    fn schema_name() -> Cow<'static, str> {
        format!("Remark{MAX}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "minLength": 1, "maxLength": MAX })
    }
}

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
