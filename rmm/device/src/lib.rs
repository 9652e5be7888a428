//! The module itself: its identity, state, health, clock, long jobs and saved settings.
//!
//! Every service reaches the media through the one [`Device`], so "no media", "busy" and
//! "read-only" are decided in one place, and a change made through one service shows in all.
//! Methods may wait for a disk unless they say otherwise.

mod addressing;
mod claims;
mod compat;
mod condition;
mod configuration;
mod device;
mod disk;
mod error;
mod files;
mod flush;
mod health;
mod identity;
mod jobs;
mod physical;
mod recording;
mod records;
mod sanitize;
mod setups;
mod simulated;
mod spool;
mod state;
mod token;

pub use addressing::Ports;
pub use claims::{Borrower, Loan};
pub use compat::*;
pub use condition::{Epoch, Progress, State};
pub use device::{Cartridge, Device, Options, RESET_GRACE, RemovalLock, Status};
pub use disk::Disk;
pub use error::{Error, OpenError, Refusal};
pub use files::Download;
pub use flush::Writer;
pub use health::Health;
pub use identity::{Identity, Label, LabelError};
pub use jobs::Job;
pub use recording::{Recording, Running};
pub use records::ReportFiles;
pub use setups::Slot;
pub use simulated::Simulated;
pub use spool::{MAX_TEXT, Spool, Text};
pub use state::{StateError, StateFolder};
pub use token::{MIN_TOKEN, Token};
