//! Analyzes recordings from their packets alone. [`inspect`] describes a recording, [`recover`] finds the recordings on
//! a medium, and [`look_past`] finds whether a recording continues past its directory entry.
//!
//! All three only read, in one pass, and in memory that does not grow with the medium.

mod compat;
mod history;
mod inspection;
mod overrun;
mod reading;
mod recording;
mod setup_text;
mod sorter;

pub use compat::*;
pub use inspection::{Channel, Fault, FaultKind, Inspection, TypeCount, inspect};
#[doc(hidden)]
pub use inspection::{Check, Circumstances, EntryTimes, Waived, Waiver, Warning, WarningKind, inspect_in};
pub use overrun::{Depth, SearchArea, Stray, look_past};
pub use reading::Reading;
pub use recording::{Certainty, Kind, Note, NoteKind, Recording};
pub use setup_text::write_setup;
pub use sorter::{Output, recover};

/// A second, in ticks of the counter.
const SECOND: i64 = rmm_packet::TICKS_PER_SECOND as i64;
