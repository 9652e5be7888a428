//! Recordings by their packets alone: what one holds ([`inspect`]), which ones a medium holds
//! ([`recover`]), and whether one goes on past its directory entry ([`look_past`]).
//!
//! All of it only reads, in one pass, and in memory that does not grow with the medium.

mod activity;
mod compat;
mod history;
mod inspection;
mod overrun;
mod reading;
mod recording;
mod sorter;

pub use compat::*;
pub use inspection::{Channel, Fault, FaultKind, Inspection, TypeCount, inspect, write_setup};
pub use overrun::{Depth, SearchArea, Stray, look_past};
pub use reading::Reading;
pub use recording::{Certainty, Kind, Note, NoteKind, Recording};
pub use sorter::{Output, recover};

/// A second, in ticks of the counter.
const SECOND: i64 = rmm_packet::TICKS_PER_SECOND as i64;
