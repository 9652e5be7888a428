//! Compares a recording on a volume with its directory entry, which may show that the file lacks its end.

use jiff::SignedDuration;
use rmm_packet::ticks_in;

use super::WarningKind;
use super::findings::{Findings, Occurrence, Topic};
use super::place::{Place, in_seconds};

/// How much longer than its packets a file may be by times that are those of its time packets, and by a clock that
/// ran from the command to record until the file was closed.
const EXACT_ALLOWANCE: SignedDuration = SignedDuration::from_secs(3);
const CLOCK_ALLOWANCE: SignedDuration = SignedDuration::from_secs(30);

const CLOSED_LATER: Topic = Topic::new(WarningKind::Entry, "closed later");
const GOES_ON: Topic =
    Topic::new(WarningKind::Entry, "the next packet stands right after the file's end, so its entry is too short");

/// What a directory entry says of its file's times.
#[derive(Clone, Copy, Debug)]
pub struct EntryTimes {
    /// From the create time to the close time.
    pub length: SignedDuration,
    pub are_of_time_packets: bool,
}

impl EntryTimes {
    /// Checks a recording whose packets last for `length`, and reach the place `end`.
    pub(super) fn check(&self, length: SignedDuration, end: Place, findings: &mut Findings<'_>) {
        findings.judge([WarningKind::Entry]);
        let missing = self.length.saturating_sub(length);
        let allowance = if self.are_of_time_packets { EXACT_ALLOWANCE } else { CLOCK_ALLOWANCE };
        if missing > allowance && !length.is_negative() {
            let text = format_args!(
                "by its directory entry it lasted {} longer than its packets do",
                in_seconds(ticks_in(missing))
            );
            findings.warn_apart(CLOSED_LATER, Occurrence::at(0, end).on_no_channel(), text);
        }
    }
}

/// Warns that the recording goes on, on the medium, after the file's `end`.
pub(super) fn warn_that_it_goes_on(end: Place, findings: &mut Findings<'_>) {
    findings.warn(GOES_ON, Occurrence::at(0, end).on_no_channel());
}
