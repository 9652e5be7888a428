//! Where the host's clock, which dates reports, has its time from.

use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Where the machine's clock has its time from.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum TimeOrigin {
    TimeServer,
    HardwareClock,
    /// An operator has set it since the machine started, and no time server has corrected that.
    FrontPanel,
    /// A board with no clock counts on from the time of its last shutdown.
    None,
}

impl TimeOrigin {
    /// Whether it is a time server or a hardware clock.
    pub fn is_a_source(self) -> bool {
        matches!(self, Self::TimeServer | Self::HardwareClock)
    }
}

/// Whether the host's clock was set by a time server or a hardware clock.
pub fn is_host_time_known() -> bool {
    crate::host_time_origin().is_a_source()
}

/// Whether the hardware clock that has this `folder` in sysfs knows a time.
#[doc(hidden)]
pub fn has_hardware_clock_time(folder: &Path) -> bool {
    hardware_clock_seconds(folder).is_some()
}

/// The time of that clock in seconds since 1970. One with no battery, as on a Pi 5, counts from 1970 or 2000 or cannot be
/// read, and gives `None`.
pub(crate) fn hardware_clock_seconds(folder: &Path) -> Option<i64> {
    let seconds = std::fs::read_to_string(folder.join("since_epoch")).ok()?.trim().parse().ok()?;
    (seconds >= crate::YEAR_2025).then_some(seconds)
}
