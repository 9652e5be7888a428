//! What hosts did to the module, and where they strayed from the standard.
//!
//! Each connection has a [`Host`], through which its service writes to the module's [`Journal`].
//! Callers pass no password and no recorded data. Nothing here waits for a disk, and all that is
//! kept in memory is bounded.

mod deviations;
mod host;
mod journal;
mod redacted;
mod rules;
mod sink;

pub use deviations::{Deviation, junit};
pub use host::{Host, Session};
pub use journal::{Event, Journal, Kind, Traffic};
pub use rules::Rule;
