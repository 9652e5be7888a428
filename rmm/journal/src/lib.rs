//! Records the hosts' requests to the module, and their deviations from the standard.
//!
//! Each connection has a [`Host`], through which its service writes to the module's [`Journal`].
//! Callers pass no password and no recorded data. Nothing here waits for a disk, and all that is
//! kept in memory is bounded.

mod compat;
mod deviations;
mod host;
mod journal;
mod junit;
mod redacted;
mod rules;
mod sink;
mod strictness;
mod verdicts;

pub use deviations::Deviation;
pub use host::{Host, Session};
pub use journal::{Event, Journal, Kind, Traffic};
pub use junit::junit;
#[doc(hidden)]
pub use junit::well_formed_xml;
pub use rules::Rule;
pub use strictness::{Part, Strictness};
pub use verdicts::{Note, Try, Verdict, Waived, Work};

/// The `tracing` event name for a host's error, which is logged only at the info level. The program's log counts the
/// repeats of such a line, as it does for every warning and error.
#[doc(hidden)]
pub const HOST_ERROR: &str = "host error";
