//! The SCSI core: a removable disk on LUN 0, and a processor device for dot commands on LUN 1.
//!
//! It knows no transport. A transport opens a [`Nexus`] for each host, hands it each command, and
//! carries out the [`Plan`] that it gets back. CHECK CONDITION is an ordinary [`Outcome`].

mod blocks;
mod cdb;
mod conformance;
mod control;
mod inquiry;
mod mode;
mod nexus;
mod operations;
mod plan;
mod processor;
mod read;
mod sanitize;
mod sense;
mod sessions;
mod write;

pub use nexus::{Lun, Nexus, Request, Settings, Target};
pub use plan::{Failure, Outcome, Plan, WRITE_CHUNK, Work};
pub use read::{Piece, Read};
pub use sense::Sense;
pub use sessions::{CurrentTarget, Session, Sessions};
