//! Sanitizing and verifying any maker's module from the host's side.
//!
//! The module erases itself, and nothing that it says counts as evidence. A pass needs a read of every block that the
//! host can reach, in which each sector is accounted for. This crate prints nothing and never prompts.
//!
//! This crate is not part of the stable library interface.

#![doc(hidden)]

mod certificate;
mod contents;
mod directory;
mod disks;
mod erase;
mod judgement;
mod look;
mod markers;
mod module;
mod report;
mod sanitize;
mod verify;

pub use contents::Contents;
pub use erase::FailedBlock;
pub use judgement::{Judgement, Verdict};
pub use look::{Seen, SeenDisk};
pub use module::Module;
pub use report::{Report, Said};
pub use rmm_ground::Identity;
pub use sanitize::{Operator, Order, Sanitized, sanitize};
pub use verify::{Check, Verification, verify};
