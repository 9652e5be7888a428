//! Sanitizing by Appendix 10-B, checking the result, and reporting it.
//!
//! A [`Record`] holds a medium's bad-block table and its latest run. [`advance`] takes that run as
//! far as it can go, from wherever it stood. The verdict is not stored: [`Record::verdict`] works it
//! out from the bytes that each step counted. [`verify`] shares no pass logic with any of that.

mod bad_blocks;
mod certificate;
mod compat;
mod completion;
mod engine;
mod record;
mod report;
mod signing;
mod sweep;
mod table;
#[cfg(test)]
mod tests;
mod traces;
pub mod verify;

pub use certificate::certificate;
pub use compat::*;
pub use completion::is_completion_volume;
pub use engine::{Halt, RunOwner, Work, advance};
pub use record::{DriveEraseResult, Evidence, Interruption, Method, Module, Record, Request, Run, Step, Verdict};
pub use report::{Report, ReportedBlock};
pub use signing::{PublicKey, ReportError, SigningKey};
pub use table::{BadBlock, Circumstance, MAX_BAD_BLOCKS, Standing, Table};
