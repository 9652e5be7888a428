//! A change to a module's faults and stream faults, in the form that the API and scenario files use.

use std::fmt;
use std::time::Duration;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeSeed, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::{Change, Error, StreamChange, StreamFaults};

const STREAM_KEY: &str = "stream";

/// A [`Change`] plus an optional change to the stream faults. `stream` cannot be added to `Change`, since that would
/// break programs that list all of its fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Step {
    pub change: Change,
    pub stream: Option<StreamChange>,
}

impl From<Change> for Step {
    fn from(change: Change) -> Self {
        Self { change, stream: None }
    }
}

impl From<StreamChange> for Step {
    fn from(stream: StreamChange) -> Self {
        Self { change: Change::default(), stream: Some(stream) }
    }
}

impl Step {
    /// When the step is due, from the start of its scenario.
    pub fn time(&self) -> Duration {
        self.change.at.unwrap_or_default().0
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        self.change.check()?;
        if let Some(stream) = &self.stream {
            stream.check()?;
        }
        Ok(())
    }

    /// Applies this step to the stream `faults` and returns the result.
    pub fn applied_to(&self, mut faults: StreamFaults) -> StreamFaults {
        if self.change.clear == Some(true) {
            let old = std::mem::take(&mut faults);
            faults.seed = old.seed;
            faults.time_events = old.time_events + 1;
        }
        if let Some(seed) = self.change.seed {
            faults.seed = (seed, faults.seed.1 + 1);
        }
        if let Some(change) = &self.stream {
            change.apply_to(&mut faults);
        }
        faults
    }

    /// Returns each key that the step sets, with its value.
    #[doc(hidden)]
    pub fn entries(&self) -> Vec<(String, Value)> {
        let mut entries = Vec::new();
        let mut add = |prefix: &str, part: serde_json::Result<Value>| {
            let Ok(Value::Object(fields)) = part else { return };
            for (key, value) in fields {
                if !value.is_null() {
                    entries.push((format!("{prefix}{key}"), value));
                }
            }
        };
        add("", serde_json::to_value(&self.change));
        add("stream.", serde_json::to_value(&self.stream));
        entries
    }

    /// The step in one line, for the transcript.
    pub(crate) fn summary(&self) -> String {
        self.entries().iter().map(|(key, value)| format!("{key} = {value}")).collect::<Vec<_>>().join(", ")
    }
}

impl<'de> Deserialize<'de> for Step {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(StepVisitor)
    }
}

struct StepVisitor;

impl<'de> Visitor<'de> for StepVisitor {
    type Value = Step;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of faults")
    }

    /// Deserializes a `Change` and the `stream` key from one map. serde's `flatten` would accept a mistyped key.
    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Step, A::Error> {
        let mut stream = None;
        let change = Change::deserialize(MapAccessDeserializer::new(WithoutStream { map, stream: &mut stream }))?;
        Ok(Step { change, stream })
    }
}

/// A map adapter that hides the `stream` key from its reader and stores its value in `stream`.
struct WithoutStream<'a, A> {
    map: A,
    stream: &'a mut Option<StreamChange>,
}

/// Deserializes a map key with the wrapped seed. If the key is `stream`, returns the unused seed as `Err`.
struct NonStreamKey<K>(K);

impl<'de, K: DeserializeSeed<'de>> DeserializeSeed<'de> for NonStreamKey<K> {
    type Value = Result<K::Value, K>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        match String::deserialize(deserializer)? {
            key if key == STREAM_KEY => Ok(Err(self.0)),
            key => (self.0.deserialize(key.into_deserializer()).map(Ok))
                .map_err(|error: de::value::Error| de::Error::custom(format_args!("{error}, `{STREAM_KEY}`"))),
        }
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for WithoutStream<'_, A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, A::Error> {
        match self.map.next_key_seed(NonStreamKey(seed))?.transpose() {
            Ok(key) => Ok(key),
            Err(_) if self.stream.is_some() => Err(de::Error::duplicate_field(STREAM_KEY)),
            Err(seed) => {
                *self.stream = Some(self.map.next_value()?);
                self.next_key_seed(seed)
            }
        }
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.map.next_value_seed(seed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_key_is_refused_in_either_part() {
        let error = |text| toml::from_str::<Step>(text).unwrap_err().to_string();
        assert!(
            error("seed = 1\nstraem = 1").contains("line 2") && error("straem = 1").contains("`busy_count`, `stream`")
        );
        assert!(error("stream.los = 1").contains("unknown field `los`, expected one of `loss_percent`"));
    }

    #[test]
    fn steps_of_time_add_up_until_all_is_cleared() {
        let apply = |faults, text| toml::from_str::<Step>(text).unwrap().applied_to(faults);
        let faults =
            apply(apply(StreamFaults::default(), "stream.time_step = '-1 min'\nseed = 4"), "stream.time_step = 2.5");
        assert_eq!((faults.time_step, faults.seed), (-57.5, (4, 1)));
        let faults = apply(faults, "stream.loss_percent = 5\nclear = true");
        assert_eq!((faults.time_step, faults.loss_percent, faults.seed), (0.0, 5.0, (4, 1)));
    }
}
