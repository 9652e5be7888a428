//! Finding and opening the media that a user names, with the state folder and the history that belong to it.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

mod attached;
pub mod backup;
pub mod bay;
mod disks;
pub mod flight_plan;
pub mod history;
pub mod image;
mod kinds;
mod opened;
mod request;
pub mod state_checks;
pub mod state_home;
pub mod usb;

pub use attached::{AttachedMedia, ModuleSettings};
pub use disks::{ListedDisk, list_disks};
pub use kinds::{Kind, is_selector};
pub use opened::OpenedMedium;
pub use request::{MediaRequest, Purpose};
