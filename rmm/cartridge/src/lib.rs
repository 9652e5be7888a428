//! Finding and opening the media that a user names, with the state folder and the history that belong to it.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

pub mod history;
pub mod image;
mod opened;
pub mod state_home;
pub mod usb;

pub use opened::Opened;
