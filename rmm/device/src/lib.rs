//! The module itself, as parts that each guard their own state: the [`Media`], [`Settings`], [`Setups`],
//! [`Clock`] and [`HealthMonitor`]. A [`Device`] puts them together.
//!
//! Every service reaches the media through its one owner, so "no media", "busy" and "read-only"
//! are decided in one place, and a change made through one service shows in all. Start reading at
//! [`Media`]. Methods may wait for a disk unless they say otherwise.

mod clock;
mod compat;
mod device;
mod dialect;
mod error;
mod health;
mod identity;
mod kept;
mod media;
pub mod recorder;
mod records;
mod settings;
mod setups;
mod simulated;
mod spool;
mod state;
mod station;
mod status;
mod token;

pub use clock::Clock;
pub use compat::*;
pub use device::{Device, DeviceConfig, Options, RESET_GRACE};
pub use dialect::Dialect;
pub use error::{Error, OpenError, Refusal};
pub use health::{Health, HealthMonitor};
pub use identity::{Identity, Label, LabelError};
#[doc(hidden)]
pub use media::{Acceptance, ClearKind, MediaEvent, Operation, SanitizedMedium, StartedSanitize};
pub use media::{
    Added, Borrower, Disk, Download, Epoch, Job, Loan, Media, MediaOptions, Recording, RemovalLock, Running, Writer,
};
pub use records::ReportFiles;
#[doc(hidden)]
pub use records::ReportReceiver;
pub use settings::{Advertised, Ports, Profile, Settings};
pub use setups::{Setups, Slot};
pub use simulated::Simulated;
pub use spool::{MAX_TEXT, Spool, Text, Uploads};
pub use state::{StateError, StateFolder};
pub use station::Station;
#[doc(hidden)]
pub use station::{ReportStage, SignedRecord};
pub use status::{Progress, State, Status};
pub use token::{MIN_TOKEN, Token};
