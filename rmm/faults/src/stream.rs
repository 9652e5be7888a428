//! A change to the faults of the streams that go out.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::units::Written;
use crate::{Error, Span, StreamFaults, TimeEvent};

/// In seconds, which may be negative. It is written as a [`Span`] is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "Written")]
pub struct TimeStep(pub f64);

impl TryFrom<Written> for TimeStep {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let text = written.text();
        let (sign, size) = text.strip_prefix('-').map_or((1.0, text.trim_start_matches('+')), |size| (-1.0, size));
        size.parse::<Span>().map(|span| Self(sign * span.0.as_secs_f64()))
    }
}

/// What is left out stays as it is. See [`StreamFaults`].
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct StreamChange {
    pub loss_percent: Option<f64>,
    pub repeat_percent: Option<f64>,
    pub reorder_percent: Option<f64>,
    pub bad_checksum_percent: Option<f64>,
    pub bad_header_percent: Option<f64>,
    pub silent_channels: Option<BTreeSet<u16>>,
    /// Adds to the steps so far.
    pub time_step: Option<TimeStep>,
    pub time_event: Option<TimeEvent>,
}

impl StreamChange {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let shares = [
            self.loss_percent,
            self.repeat_percent,
            self.reorder_percent,
            self.bad_checksum_percent,
            self.bad_header_percent,
        ];
        let is_sound = shares.into_iter().flatten().all(|share| (0.0..=100.0).contains(&share));
        if is_sound { Ok(()) } else { Err(Error::Invalid("a stream's percentages are from 0 to 100")) }
    }

    pub(crate) fn apply_to(&self, faults: &mut StreamFaults) {
        macro_rules! take {
            ($($field:ident)*) => { $(self.$field.iter().for_each(|new| faults.$field.clone_from(new));)* };
        }
        take!(loss_percent repeat_percent reorder_percent bad_checksum_percent bad_header_percent silent_channels time_event);
        faults.time_step += self.time_step.unwrap_or_default().0;
        faults.time_events += u64::from(self.time_event.is_some());
    }
}
