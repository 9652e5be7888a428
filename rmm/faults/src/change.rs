//! The faults that can be switched on and off, and requests to change them.

use std::time::Duration;

use rmm_media::{BlockFault, FaultKind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Bytes, Error, Rate, Span};

/// The longest delay of a reply, which is longer than any host waits.
const MAX_DELAY: Duration = Duration::from_secs(600);
const MAX_DRIFT_PPM: f64 = 100_000.0;
pub(crate) const MAX_FAULTY_BLOCKS: usize = 16_384;

/// The faults that are currently active.
#[derive(Clone, Debug, Default, JsonSchema, Serialize)]
pub struct Faults {
    pub seed: u64,
    pub blocks: Vec<BlockFault>,
    pub pulled: bool,
    pub low_battery: bool,
    pub bit_fails: bool,
    pub clock_drift_ppm: f64,
    pub reply_delay: Span,
    pub reply_jitter: Span,
    pub rate_limit: Rate,
    pub drop_after_bytes: Bytes,
    /// The number of connections that are still to be dropped.
    pub drop_count: u64,
    pub busy_percent: f64,
    /// The number of commands that are still to get BUSY.
    pub busy_count: u64,
}

/// A request to give `fault` to `count` randomly chosen blocks.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub struct RandomBlocks {
    #[schemars(range(max = MAX_FAULTY_BLOCKS))]
    pub count: usize,
    pub fault: FaultKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clears_after: Option<u64>,
}

/// A change to the active faults. A field that is `None` leaves its fault unchanged.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Change {
    /// The time of this change, measured from the start of its scenario.
    #[serde(skip_serializing)]
    pub at: Option<Span>,
    /// Switches every fault off before the other fields are applied.
    pub clear: Option<bool>,
    /// Reseeds every random number generator.
    pub seed: Option<u64>,
    /// Replaces the list of faulty blocks.
    #[serde(alias = "block")]
    pub blocks: Option<Vec<BlockFault>>,
    /// Adds randomly chosen blocks to the list of faulty blocks.
    pub random_blocks: Option<RandomBlocks>,
    pub pulled: Option<bool>,
    pub low_battery: Option<bool>,
    pub bit_fails: Option<bool>,
    #[schemars(range(min = -MAX_DRIFT_PPM, max = MAX_DRIFT_PPM))]
    pub clock_drift_ppm: Option<f64>,
    /// How late each reply begins, in seconds. At most 600.
    pub reply_delay: Option<Span>,
    /// Up to this much more delay, at random.
    pub reply_jitter: Option<Span>,
    pub rate_limit: Option<Rate>,
    pub drop_after_bytes: Option<Bytes>,
    /// How many connections are dropped. The default is 1.
    pub drop_count: Option<u64>,
    #[schemars(range(min = 0, max = 100))]
    pub busy_percent: Option<f64>,
    /// How many of the next SCSI commands get BUSY.
    pub busy_count: Option<u64>,
}

impl Change {
    /// Checks the limits that do not depend on the medium.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_within_max_delay = |span: Option<Span>| span.is_none_or(|span| span.0 <= MAX_DELAY);
        let blocks =
            self.blocks.as_ref().map_or(0, Vec::len).saturating_add(self.random_blocks.map_or(0, |it| it.count));
        if !is_within_max_delay(self.reply_delay) || !is_within_max_delay(self.reply_jitter) {
            return Err(Error::Invalid("reply_delay and reply_jitter are at most 600 s"));
        }
        if self.clock_drift_ppm.is_some_and(|ppm| !(-MAX_DRIFT_PPM..=MAX_DRIFT_PPM).contains(&ppm)) {
            return Err(Error::Invalid("clock_drift_ppm is within ±100000"));
        }
        if self.busy_percent.is_some_and(|percent| !(0.0..=100.0).contains(&percent)) {
            return Err(Error::Invalid("busy_percent is from 0 to 100"));
        }
        if self.drop_count.is_some_and(|n| n > 0) && self.drop_after_bytes.is_none() {
            return Err(Error::Invalid("drop_count needs drop_after_bytes"));
        }
        if blocks > MAX_FAULTY_BLOCKS {
            return Err(Error::Invalid("at most 16384 blocks can be faulty"));
        }
        Ok(())
    }

    /// If `clear` is set, fills in "off" for every fault that the change leaves out.
    pub(crate) fn expand_clear(self) -> Self {
        if self.clear != Some(true) {
            return self;
        }
        fn or_off<T: Default>(value: Option<T>) -> Option<T> {
            Some(value.unwrap_or_default())
        }
        Self {
            blocks: or_off(self.blocks),
            pulled: or_off(self.pulled),
            low_battery: or_off(self.low_battery),
            bit_fails: or_off(self.bit_fails),
            clock_drift_ppm: or_off(self.clock_drift_ppm),
            reply_delay: or_off(self.reply_delay),
            reply_jitter: or_off(self.reply_jitter),
            rate_limit: or_off(self.rate_limit),
            drop_after_bytes: or_off(self.drop_after_bytes),
            busy_percent: or_off(self.busy_percent),
            busy_count: or_off(self.busy_count),
            ..self
        }
    }
}
