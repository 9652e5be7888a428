//! The jobs that the command line, the API and the dot commands share, each written once.
//!
//! A job prints nothing. It tells a [`Progress`] how far it has come, and returns a typed result, from which its
//! caller makes text, JSON or an exit code.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

pub mod add;
pub mod checks;
pub mod copy_out;
mod counted;
pub mod dating;
pub mod edit;
pub mod export;
pub mod file_kind;
pub mod flight_model;
pub mod format;
pub mod listing;
mod progress;
mod read_back;
pub mod recover;
#[cfg(test)]
mod tests;
mod text;
pub mod text_file;
pub mod tmats_file;

pub use counted::counted;
pub use progress::{Progress, Silent, reading};
pub use read_back::confirm_directory;
pub use text::printable;
