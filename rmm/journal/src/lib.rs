//! What hosts did to the module, and where they strayed from the standard.
//!
//! Each connection has a [`Host`], through which its service writes to the module's [`Journal`].
//! Callers pass no password and no recorded data. Nothing here waits for a disk, and all that is
//! kept in memory is bounded.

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
pub use rules::Rule;
pub use strictness::{Part, Strictness};
pub use verdicts::{Note, Try, Verdict, Waived, Work};

/// The `name:` for an error that is logged as mere information, since it is a host's. The program's log counts the
/// repeats of such a line, as it does those of every warning and error.
#[doc(hidden)]
pub const HOST_ERROR: &str = "host error";
