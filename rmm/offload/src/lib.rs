//! A download station: it copies cartridges, checks the copies, erases the cartridges, and keeps a log of each.
//!
//! The copying itself is `rmm_jobs::copy_out`. This crate decides whether a cartridge may be erased, in `erase.rs`. It
//! prints nothing and never prompts.
//!
//! This crate is not part of the stable library interface.

#![doc(hidden)]

mod cartridge;
mod control;
mod erase;
mod filing;
mod log;
mod order;
mod page;
mod station;

pub use log::{Erasure, Log, LoggedFile};
pub use order::{EraseOrder, Order};
pub use station::{DownloadStation, Preview};
