//! The subcommands that act as a host of an RMM: their arguments and their output.

mod command;
mod discover;
mod download;
mod probe;
mod subscribe;

pub use command::Commands;
pub use discover::Discover;
pub use download::Download;
pub use probe::Probe;
pub use subscribe::Subscribe;
