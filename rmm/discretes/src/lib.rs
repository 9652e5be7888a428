//! The five switches and five lamps (10.7.10 to 10.7.15 of the 2009 edition): what they mean, and their GPIO lines.

#![cfg_attr(windows, allow(dead_code, reason = "a part of the logic is only for GPIO lines"))]

mod contacts;
#[cfg(unix)]
mod gpio;
mod interlock;
mod lamps;
mod wiring;

use std::sync::Arc;

use rmm_device::recorder::Action;
use rmm_device::{Error, Media};
use rmm_journal::{Host, Journal};

#[cfg(unix)]
pub use gpio::{Lines, Running};
pub use interlock::Interlock;
pub use lamps::lamps;
pub use wiring::Wiring;

/// Runs a switch's `action`, and notes the result in the journal. `set_recording` starts or stops a recording.
pub fn carry_out(
    action: Action,
    media: &Arc<Media>,
    journal: &Journal,
    set_recording: impl FnOnce(bool) -> Result<(), Error>,
) -> Result<(), Error> {
    let result = match action {
        Action::Stop | Action::Record => set_recording(action == Action::Record),
        Action::Bit => media.self_test().map(drop),
        Action::Erase => media.erase().map(drop),
        Action::Declassify => media.sanitize(Default::default()).map(drop),
    };
    note_outcome(action, result, journal)
}

/// Like [`carry_out`] for ERASE and DECLASSIFY, but refuses if the media has changed since `ticket`.
#[doc(hidden)]
pub fn clear_if_unchanged(action: Action, ticket: &str, media: &Arc<Media>, journal: &Journal) -> Result<(), Error> {
    let clear = || {
        if action == Action::Declassify {
            media.sanitize_as(Default::default(), &Default::default(), media.check_unchanged(ticket)?)
        } else {
            media.erase_if_unchanged(ticket, &Host::default())
        }
    };
    note_outcome(action, clear().map(drop), journal)
}

fn note_outcome(action: Action, result: Result<(), Error>, journal: &Journal) -> Result<(), Error> {
    match &result {
        Ok(()) => journal.note(format_args!("discrete {action:?}: done")),
        Err(error) => journal.note(format_args!("discrete {action:?}: refused: {error}")),
    }
    result
}
