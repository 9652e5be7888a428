//! Checks whether the host's clock has been set from a time source. No safe wrapper covers `adjtimex`.
#![allow(unsafe_code)]

use std::path::Path;

use jiff::Timestamp;

use crate::YEAR_2025;

/// Whether the host's clock was set by a time server or a hardware clock. A board with neither counts on from the time
/// of its last shutdown.
pub fn is_host_time_known() -> bool {
    let mut clocks = std::fs::read_dir("/sys/class/rtc").into_iter().flatten().flatten();
    is_synchronized() || clocks.any(|clock| confirms_host_time(&clock.path(), Timestamp::now()))
}

/// Whether the hardware clock at `folder` has set the host's clock, and agrees with it. A clock with no battery, as on
/// a Pi 5, also sets the host's clock, but counts from 1970 or 2000.
fn confirms_host_time(folder: &Path, now: Timestamp) -> bool {
    /// How many seconds the two clocks may differ by, since the hardware clock may keep local time.
    const MAX_DIFFERENCE_SECONDS: u64 = 15 * 3600;
    let read_number = |name| std::fs::read_to_string(folder.join(name)).ok()?.trim().parse::<i64>().ok();
    let is_plausible =
        |rtc_seconds: i64| rtc_seconds >= YEAR_2025 && rtc_seconds.abs_diff(now.as_second()) <= MAX_DIFFERENCE_SECONDS;
    read_number("hctosys") == Some(1) && read_number("since_epoch").is_some_and(is_plausible)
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
