//! Changes to the faults of outgoing streams.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::units::NumberOrText;
use crate::{Error, Span, StreamFaults, TimeEvent};

/// A time jump in seconds, which may be negative. It has the same text form as a [`Span`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "NumberOrText")]
pub struct TimeStep(pub f64);

impl TryFrom<NumberOrText> for TimeStep {
    type Error = &'static str;

    fn try_from(value: NumberOrText) -> Result<Self, Self::Error> {
        let text = value.text();
        let (sign, magnitude) =
            text.strip_prefix('-').map_or((1.0, text.trim_start_matches('+')), |magnitude| (-1.0, magnitude));
        magnitude.parse::<Span>().map(|span| Self(sign * span.0.as_secs_f64()))
    }
}

/// A change to [`StreamFaults`]. A field that is `None` leaves its fault unchanged.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct StreamChange {
    #[schemars(range(min = 0, max = 100))]
    pub loss_percent: Option<f64>,
    #[schemars(range(min = 0, max = 100))]
    pub repeat_percent: Option<f64>,
    #[schemars(range(min = 0, max = 100))]
    pub reorder_percent: Option<f64>,
    #[schemars(range(min = 0, max = 100))]
    pub bad_checksum_percent: Option<f64>,
    #[schemars(range(min = 0, max = 100))]
    pub bad_header_percent: Option<f64>,
    pub silent_channels: Option<BTreeSet<u16>>,
    /// A time jump that is added to the earlier jumps.
    pub time_step: Option<TimeStep>,
    pub time_event: Option<TimeEvent>,
}

impl StreamChange {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_percentage = |percent: Option<f64>| percent.is_none_or(|percent| (0.0..=100.0).contains(&percent));
        let is_valid = is_percentage(self.loss_percent)
            && is_percentage(self.repeat_percent)
            && is_percentage(self.reorder_percent)
            && is_percentage(self.bad_checksum_percent)
            && is_percentage(self.bad_header_percent);
        if is_valid { Ok(()) } else { Err(Error::Invalid("a stream's percentages are from 0 to 100")) }
    }

    pub(crate) fn apply_to(&self, faults: &mut StreamFaults) {
        faults.loss_percent = self.loss_percent.unwrap_or(faults.loss_percent);
        faults.repeat_percent = self.repeat_percent.unwrap_or(faults.repeat_percent);
        faults.reorder_percent = self.reorder_percent.unwrap_or(faults.reorder_percent);
        faults.bad_checksum_percent = self.bad_checksum_percent.unwrap_or(faults.bad_checksum_percent);
        faults.bad_header_percent = self.bad_header_percent.unwrap_or(faults.bad_header_percent);
        if let Some(channels) = &self.silent_channels {
            faults.silent_channels.clone_from(channels);
        }
        faults.time_step += self.time_step.unwrap_or_default().0;
        if let Some(event) = self.time_event {
            faults.time_event = event;
            faults.time_events += 1;
        }
    }
}
