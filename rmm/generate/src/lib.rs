//! Generated recordings. Any byte of a [`Flight`] is computed from its offset, so a flight takes no space.
//!
//! A flight is a setup record and some streams. A stream is the packets of one data type on one channel. They all have
//! the same length and come at a constant rate, so the number of bytes before any moment is a short sum. The packets
//! of all streams stand in the order of their counters, which start at 0. Clause numbers are those of the 2009 Chapter 10.

#![doc(hidden)]

mod channel;
mod content;
mod data;
mod defect;
mod demo;
mod error;
mod flight;
mod index;
mod layout;
mod measure;
mod model;
mod pcm_format;
mod rate;
mod setup_record;
mod sized;
mod stream;
#[cfg(test)]
mod tests;

pub use defect::Defect;
pub use error::Error;
pub use flight::Flight;
pub use model::{ChannelSummary, Model};
