//! The STANAG 4575 volume of section 10.5: reading, changing, checking and repairing its
//! directory, and the transfer and directory files of 10.11.
//!
//! Reading never fails on damage. It lists what is intact and names each [`Fault`].

mod catalog;
mod chain;
mod download;
mod edit;
mod error;
mod fault;
mod layout;
mod name;
mod open_file;
mod repair;
mod salvage;
mod space;
#[cfg(test)]
mod tests;
mod times;
pub mod transfer;
mod volume;

pub use catalog::{Catalog, File};
pub use download::{download_folder, download_name};
pub use edit::{Editor, Erasure, format, lone_file_directory, room_for};
pub use error::Error;
pub use fault::Fault;
pub use layout::Edition;
pub use name::{ConfigurationFile, Name, NameError, VolumeName};
pub use open_file::{OpenFile, close_abandoned};
pub use repair::{Repair, repair};
pub use times::{TimeType, Times};
pub use volume::{Volume, find_block_size};

/// The most directory entries, and the most directory blocks, that we read or write.
pub const MAX_ENTRIES: usize = 1_000_000;
