//! The five switches and five lamps of table 10-10 in the 2009 edition.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
#[schemars(bound = "T: JsonSchema + Default + Serialize")]
pub struct Switches<T = bool> {
    pub record: T,
    pub erase: T,
    pub declassify: T,
    pub enable: T,
    pub bit: T,
}

impl<T> From<[T; 5]> for Switches<T> {
    fn from([record, erase, declassify, enable, bit]: [T; 5]) -> Self {
        Self { record, erase, declassify, enable, bit }
    }
}

impl<T> From<Switches<T>> for [T; 5] {
    fn from(Switches { record, erase, declassify, enable, bit }: Switches<T>) -> Self {
        [record, erase, declassify, enable, bit]
    }
}

/// The action that pressing a switch requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Stop,
    Declassify,
    Erase,
    Bit,
    Record,
}

/// New positions for the switches. A switch that is `None` stays as it is.
pub type SwitchChange = Switches<Option<bool>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Lamp {
    Off,
    On,
    Flash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize)]
pub struct Lamps {
    pub erase: Lamp,
    pub record: Lamp,
    pub fault: Lamp,
    pub bit: Lamp,
    pub declassify: Lamp,
}

#[derive(JsonSchema, Serialize)]
pub struct Discretes {
    pub switches: Switches,
    pub lamps: Lamps,
}
