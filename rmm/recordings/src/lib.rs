//! The jobs that work on one recording or one stream, with no module: `cut`, `play`, `capture` and `generate`.
//!
//! Each job reports warnings to a [`rmm_jobs::Progress`], and returns a summary with any losses.
//!
//! This crate is not part of the stable library interface.

#![doc(hidden)]

mod capture;
mod capture_file;
mod cut;
mod damage;
mod datagrams;
mod destination;
mod diagnostics;
mod endpoint;
mod generate;
mod input;
mod loop_retimer;
pub mod output_file;
mod play;
mod tcp;

pub use capture::{CaptureOptions, Captured, capture};
pub use cut::{Cut, cut};
pub use datagrams::is_capture;
pub use endpoint::Endpoint;
pub use generate::FlightFile;
pub use input::Input;
pub use play::{FaultChange, PlayOptions, Played, play};
