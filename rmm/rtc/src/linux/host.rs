//! Checks whether the host's clock has been set from a time source. No safe wrapper covers `adjtimex`.
#![allow(unsafe_code)]

use std::path::Path;

use jiff::Timestamp;

use crate::TimeOrigin;
use crate::origin::hardware_clock_seconds;

/// The file that `images/helpers/machine` makes when it sets the clock for the front panel.
const SET_FROM_PANEL: &str = "/run/rmm-clock-set-from-panel";

#[doc(hidden)]
pub fn host_time_origin() -> TimeOrigin {
    let mut clocks = std::fs::read_dir("/sys/class/rtc").into_iter().flatten().flatten();
    // Setting the clock ends its synchronization, so a time server that is heeded now has come later.
    if is_synchronized() {
        TimeOrigin::TimeServer
    } else if Path::new(SET_FROM_PANEL).exists() {
        TimeOrigin::FrontPanel
    } else if clocks.any(|clock| confirms_host_time(&clock.path(), Timestamp::now())) {
        TimeOrigin::HardwareClock
    } else {
        TimeOrigin::None
    }
}

/// Whether the hardware clock at `folder` has set the host's clock, and agrees with it.
fn confirms_host_time(folder: &Path, now: Timestamp) -> bool {
    /// How many seconds the two clocks may differ by, since the hardware clock may keep local time.
    const MAX_DIFFERENCE_SECONDS: u64 = 15 * 3600;
    let has_set_it = std::fs::read_to_string(folder.join("hctosys")).is_ok_and(|flag| flag.trim() == "1");
    let agrees = |seconds: i64| seconds.abs_diff(now.as_second()) <= MAX_DIFFERENCE_SECONDS;
    has_set_it && hardware_clock_seconds(folder).is_some_and(agrees)
}

fn is_synchronized() -> bool {
    /// The kernel's maximum clock error, in microseconds, while the clock is not synchronized. Not every time service
    /// clears the kernel's flag, but each lowers the maximum error.
    const UNSYNCHRONIZED_ERROR: i64 = 16_000_000;
    // SAFETY: all zeros is a valid `timex`, and with its `modes` 0 the call only fills it in.
    let (result, state) = unsafe {
        let mut state: libc::timex = std::mem::zeroed();
        (libc::adjtimex(&raw mut state), state)
    };
    result >= 0 && (state.maxerror as i128) < UNSYNCHRONIZED_ERROR.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_with_no_battery_vouches_for_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let confirms = |hctosys: &str, rtc_seconds: i64, host: i64| {
            std::fs::write(folder.path().join("hctosys"), hctosys).unwrap();
            std::fs::write(folder.path().join("since_epoch"), format!("{rtc_seconds}\n")).unwrap();
            confirms_host_time(folder.path(), Timestamp::from_second(host).unwrap())
        };
        let now = 1_800_000_000;
        assert!(confirms("1\n", now - 3600, now));
        assert!(!confirms("0\n", now, now));
        assert!(!confirms("1\n", 40, now));
        assert!(!confirms("1\n", 40, 40));
        assert!(!confirms("1\n", now - 86_400, now));
    }
}
