//! The STANAG 4575 volume of section 10.5: reading, changing, checking and repairing its
//! directory, and the transfer and directory files of 10.11.
//!
//! Reading never fails on damage. It lists what is intact and names each [`Fault`].

mod catalog;
mod chain;
mod choice;
mod compat;
mod directory_file;
mod download;
mod edit;
mod error;
mod fault;
mod fields;
mod layout;
mod name;
mod open_file;
mod partition;
mod repair;
mod salvage;
mod saved;
mod space;
#[cfg(test)]
mod tests;
mod times;
pub mod transfer;
mod unlisted;
mod volume;

pub use catalog::{Catalog, File};
pub use choice::{Choice, Dates, Numbers};
pub use directory_file::read_directory_file;
#[doc(hidden)]
pub use download::{FolderSeries, dated_copies_in};
pub use download::{Names, Naming, download_folder, download_name};
pub use edit::{Editor, Erasure, MARGIN, format, lone_file_directory, room_for};
pub use error::Error;
pub use fault::Fault;
pub use layout::Edition;
pub use name::{ConfigurationFile, Name, NameError, VolumeName, name_matches};
pub use open_file::{OpenFile, close_abandoned, close_cut_off};
pub use partition::{in_partition, locate_volume, other_volumes};
pub use repair::{Mended, Repair, mend, repair};
pub use saved::{Record, Restored, SavedDirectory, begins_as_directory};
pub use times::{TimeType, Times};
pub use unlisted::Unlisted;
pub use volume::{Volume, find_block_size};

/// The most directory entries, and the most directory blocks, that we read or write.
pub const MAX_ENTRIES: usize = 1_000_000;
