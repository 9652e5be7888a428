//! The faults by which the module behaves as another maker's may: it is busy, slow to erase, or speaks a dialect.

use std::collections::BTreeSet;
use std::time::Duration;

use rmm_device::Simulated;
use rmm_net::Shaper;
use schemars::JsonSchema;
use serde::de::{self, MapAccess};
use serde::{Deserialize, Serialize};

use crate::{Dialect, Error, Span};

const MAX_ERASE_DURATION: Duration = Duration::from_secs(24 * 60 * 60);

/// The active faults of the module's behavior.
#[derive(Clone, Debug, Default, JsonSchema, Serialize)]
#[non_exhaustive]
pub struct BehaviorFaults {
    /// The number of replies to `.STATUS` that are still to show state 09.
    pub busy_state_count: u64,
    /// The number of READs that are still to be cut short.
    pub short_read_count: u64,
    pub erase_duration: Span,
    pub erase_fails: bool,
    pub reply_pieces: u64,
    pub dialects: BTreeSet<Dialect>,
}

impl BehaviorFaults {
    pub(crate) fn of(simulated: &Simulated, shaper: &Shaper) -> Self {
        Self {
            busy_state_count: simulated.busy_state_count(),
            short_read_count: simulated.short_read_count(),
            erase_duration: Span(simulated.erase_duration()),
            erase_fails: simulated.erase_fails(),
            reply_pieces: shaper.piece_size(),
            dialects: simulated.dialects(),
        }
    }
}

/// A change to [`BehaviorFaults`]. Begin with the default, and set fields. A field that is `None` leaves its fault
/// unchanged.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BehaviorChange {
    /// How many of the next replies to hosts' `.STATUS` show state 09, "busy".
    pub busy_state_count: Option<u64>,
    /// How many of the next READs of more than one block end with GOOD after half of their blocks.
    pub short_read_count: Option<u64>,
    /// The least time that an erase or a sanitize takes.
    pub erase_duration: Option<Span>,
    /// Whether an erase changes nothing, and ends in state 00.
    pub erase_fails: Option<bool>,
    /// The size in bytes of the TCP segments in which each reply begins, or 0 for whole replies.
    pub reply_pieces: Option<u64>,
    /// Replaces the list of dialects.
    pub dialects: Option<BTreeSet<Dialect>>,
}

impl BehaviorChange {
    /// Reads the value of `key` from `map`, into the field of that name.
    pub(crate) fn read_field<'de, A: MapAccess<'de>>(&mut self, key: &str, map: &mut A) -> Result<(), A::Error> {
        match key {
            "busy_state_count" => self.busy_state_count = map.next_value()?,
            "short_read_count" => self.short_read_count = map.next_value()?,
            "erase_duration" => self.erase_duration = map.next_value()?,
            "erase_fails" => self.erase_fails = map.next_value()?,
            "reply_pieces" => self.reply_pieces = map.next_value()?,
            "dialects" => self.dialects = map.next_value()?,
            _ => return Err(de::Error::unknown_field(key, &[])),
        }
        Ok(())
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.erase_duration.is_some_and(|span| span.0 > MAX_ERASE_DURATION) {
            return Err(Error::Invalid("erase_duration is at most 24 h"));
        }
        Ok(())
    }

    /// Fills in "off" for every fault that the change leaves out.
    pub(crate) fn or_off(self) -> Self {
        Self {
            busy_state_count: Some(self.busy_state_count.unwrap_or_default()),
            short_read_count: Some(self.short_read_count.unwrap_or_default()),
            erase_duration: Some(self.erase_duration.unwrap_or_default()),
            erase_fails: Some(self.erase_fails.unwrap_or_default()),
            reply_pieces: Some(self.reply_pieces.unwrap_or_default()),
            dialects: Some(self.dialects.unwrap_or_default()),
        }
    }

    pub(crate) fn apply_to(self, simulated: &Simulated, shaper: &Shaper) {
        if let Some(count) = self.busy_state_count {
            simulated.set_busy_state_count(count);
        }
        if let Some(count) = self.short_read_count {
            simulated.set_short_read_count(count);
        }
        if let Some(fails) = self.erase_fails {
            simulated.set_erase_fails(fails);
        }
        if let Some(Span(duration)) = self.erase_duration {
            simulated.set_erase_duration(duration);
        }
        if let Some(size) = self.reply_pieces {
            shaper.set_piece_size(size);
        }
        if let Some(dialects) = self.dialects {
            simulated.set_dialects(dialects);
        }
    }
}
