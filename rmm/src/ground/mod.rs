//! The host's side on the command line: each command's arguments, and what it prints.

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
