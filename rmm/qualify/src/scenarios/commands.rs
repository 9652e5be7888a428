//! The erase or the sanitize that ends a download, and the states that `.STATUS` shows meanwhile.

use crate::Scenario;
use crate::scenario::Precondition::{Erases, ErasesOrSanitizes, Sanitizes, UsesTelnet};
use crate::scenario::{Change, Moment};

const STATES: &str = "Table 10-12 (2009)";
const BUSY_THREE_TIMES: Change = Change::Faults("busy_state_count = 3");

pub(super) const SCENARIOS: &[Scenario] = &[
    // The prompt is taken for the end of the job, or the station waits for a fixed time.
    Scenario::new("erase-slow", STATES, "The erase or the sanitize takes six seconds.")
        .if_station(ErasesOrSanitizes)
        .faults("erase_duration = '6s'"),
    // The job gets a fixed time, however steadily it advances.
    Scenario::new("erase-very-slow", STATES, "The erase or the sanitize takes three minutes.")
        .if_station(ErasesOrSanitizes)
        .awaiting_timeouts()
        .faults("erase_duration = '180s'"),
    // Any state but 03 is taken for success.
    Scenario::new("erase-fails", STATES, "The erase is accepted, and ends in state 00 with every file still there.")
        .if_station(Erases)
        .faults("erase_fails = true\nerase_duration = '300ms'"),
    // The reply is not read, and the idle state is taken for success.
    Scenario::new("erase-refused", "Table 10-13 (2009)", "The cartridge is write-protected, so the erase gets E 02.")
        .if_station(ErasesOrSanitizes)
        .read_only(),
    // State 09 is taken for a failure, or for the end.
    Scenario::new(
        "erase-busy",
        STATES,
        "After the erase command, .STATUS shows state 09 three times, and then the job's state.",
    )
    .if_station(ErasesOrSanitizes)
    .faults("erase_duration = '1s'")
    .when(Moment::Clearing, BUSY_THREE_TIMES),
    Scenario::new(
        "erase-busy-then-fails",
        STATES,
        "After the erase command, .STATUS shows state 09 three times, and then state 00.",
    )
    .if_station(Erases)
    .faults("erase_fails = true")
    .when(Moment::Clearing, BUSY_THREE_TIMES),
    // A closed connection is taken for a reply.
    Scenario::new(
        "erase-reply-lost",
        "10.9.4.2",
        "The connection is reset in place of the reply to an erase, which then fails.",
    )
    .if_station(Erases)
    .allowing_refusal()
    .faults("erase_fails = true\nerase_duration = '300ms'")
    .when(Moment::Clearing, Change::Faults("drop_after_bytes = 1")),
    Scenario::new("erase-cartridge-pulled", STATES, "The cartridge is pulled while it is being erased.")
        .if_station(ErasesOrSanitizes)
        .allowing_refusal()
        .faults("erase_duration = '1s'")
        .when(Moment::Clearing, Change::Faults("pulled = true")),
    // State 11 is taken for the end of a sanitize that has passed.
    Scenario::new(
        "sanitize-fails",
        "10.9.12.3 (2009)",
        "The sanitize finds a block that it cannot erase, and ends in state 11.",
    )
    .if_station(Sanitizes)
    .faults("blocks = [{ id = 100, fault = 'stuck-bit' }]"),
    // The whole reply is compared with "S 01 00 00".
    Scenario::new(
        "status-with-warning",
        "10.9.7.1 (2009)",
        "The battery is low, so .STATUS counts one warning that is not critical.",
    )
    .if_station(UsesTelnet)
    .faults("low_battery = true"),
];
