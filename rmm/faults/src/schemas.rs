//! The JSON schemas of the types whose form is not that of their fields.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use crate::stream::TimeStep;
use crate::{BehaviorChange, Bytes, Change, Rate, Span, Step, StreamChange};

/// Describes a quantity that is written as a number, and read as a number or as a text with its unit.
macro_rules! quantity {
    ($type:ty, $unit:literal, $example:literal) => {
        impl JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(generator: &mut SchemaGenerator) -> Schema {
                if generator.contract().is_serialize() {
                    json_schema!({ "type": "number", "description": $unit })
                } else {
                    json_schema!({ "type": ["number", "string"], "description": $unit, "examples": [$example] })
                }
            }
        }
    };
}

quantity!(Bytes, "Bytes. 0 is off.", "1MiB");
quantity!(Rate, "Bits per second. 0 is no limit.", "100 Mbit/s");
quantity!(Span, "Seconds.", "250ms");
quantity!(TimeStep, "Seconds.", "-2s");

/// A change to the faults. What is left out stays as it is.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
struct StepFields {
    #[schemars(flatten)]
    _change: Change,
    #[schemars(flatten)]
    _behavior: BehaviorChange,
    /// The faults of the streams that a recorder sends.
    #[schemars(rename = "stream")]
    _stream: Option<StreamChange>,
}

impl JsonSchema for Step {
    fn schema_name() -> Cow<'static, str> {
        "Change".into()
    }

    fn schema_id() -> Cow<'static, str> {
        "rmm_faults::Step".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        StepFields::json_schema(generator)
    }
}
