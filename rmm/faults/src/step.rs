//! A change to a module's faults and stream faults, in the form that the API and scenario files use.

use std::fmt;
use std::time::Duration;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeSeed, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::{BehaviorChange, Change, Error, StreamChange, StreamFaults};

const STREAM_KEY: &str = "stream";
/// The keys of a step that are not those of a [`Change`].
const OTHER_KEYS: [&str; 7] =
    [STREAM_KEY, "busy_state_count", "short_read_count", "erase_duration", "erase_fails", "reply_pieces", "dialects"];

/// A [`Change`] plus changes to the faults of the streams and of the module's behavior. Those cannot be added to
/// `Change`, since that would break programs that list all of its fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Step {
    pub change: Change,
    pub stream: Option<StreamChange>,
    #[doc(hidden)]
    pub behavior: BehaviorChange,
}

impl From<Change> for Step {
    fn from(change: Change) -> Self {
        Self { change, ..Self::default() }
    }
}

impl From<StreamChange> for Step {
    fn from(stream: StreamChange) -> Self {
        Self { stream: Some(stream), ..Self::default() }
    }
}

impl From<BehaviorChange> for Step {
    fn from(behavior: BehaviorChange) -> Self {
        Self { behavior, ..Self::default() }
    }
}

impl Step {
    /// When the step is due, from the start of its scenario.
    pub fn time(&self) -> Duration {
        self.change.at.unwrap_or_default().0
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        self.change.check()?;
        self.behavior.check()?;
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
        add("", serde_json::to_value(&self.behavior));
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

    /// Deserializes a `Change` and the other keys from one map. serde's `flatten` would accept a mistyped key.
    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Step, A::Error> {
        let mut step = Step::default();
        let keys_of_change = KeysOfChange { map, step: &mut step, seen: Vec::new() };
        step.change = Change::deserialize(MapAccessDeserializer::new(keys_of_change))?;
        Ok(step)
    }
}

/// A map adapter that hides the [`OTHER_KEYS`] from its reader, and stores their values in `step`.
struct KeysOfChange<'a, A> {
    map: A,
    step: &'a mut Step,
    /// The other keys that have come so far.
    seen: Vec<&'static str>,
}

/// Deserializes a map key with the wrapped seed. Returns one of the [`OTHER_KEYS`] as `Err`, with the unused seed.
struct KeyOfChange<K>(K);

impl<'de, K: DeserializeSeed<'de>> DeserializeSeed<'de> for KeyOfChange<K> {
    type Value = Result<K::Value, (&'static str, K)>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        let key = String::deserialize(deserializer)?;
        if let Some(other) = OTHER_KEYS.into_iter().find(|other| *other == key) {
            return Ok(Err((other, self.0)));
        }
        let unknown =
            |error: de::value::Error| de::Error::custom(format_args!("{error}, `{}`", OTHER_KEYS.join("`, `")));
        self.0.deserialize(key.into_deserializer()).map(Ok).map_err(unknown)
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for KeysOfChange<'_, A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, A::Error> {
        let (key, seed) = match self.map.next_key_seed(KeyOfChange(seed))?.transpose() {
            Ok(key) => return Ok(key),
            Err(other) => other,
        };
        if self.seen.contains(&key) {
            return Err(de::Error::duplicate_field(key));
        }
        self.seen.push(key);
        if key == STREAM_KEY {
            self.step.stream = Some(self.map.next_value()?);
        } else {
            self.step.behavior.read_field(key, &mut self.map)?;
        }
        self.next_key_seed(seed)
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
    fn the_keys_of_the_behavior_stand_beside_the_others() {
        let text = "erase_duration = '3s'\npulled = true\ndialects = ['scsi-lun-32', 'ftp-bare-pasv']\n\
                    reply_pieces = 2\nerase_fails = true\nbusy_state_count = 4";
        let summary = toml::from_str::<Step>(text).unwrap().summary();
        let expected = "pulled = true, busy_state_count = 4, dialects = [\"ftp-bare-pasv\",\"scsi-lun-32\"], \
                        erase_duration = 3.0, erase_fails = true, reply_pieces = 2";
        let sorted = |list: &str| list.split(", ").map(str::to_owned).collect::<std::collections::BTreeSet<_>>();
        assert_eq!(sorted(&summary), sorted(expected));
        let error = |text| serde_json::from_str::<Step>(text).unwrap_err().to_string();
        assert!(error(r#"{"dialects": ["ftp"]}"#).contains("unknown variant `ftp`, expected one of `ftp-multiline`"));
        assert!(error(r#"{"erase_fails": true, "erase_fails": false}"#).contains("duplicate field `erase_fails`"));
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
