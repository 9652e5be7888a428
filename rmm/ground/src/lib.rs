//! The host's side, for any Chapter 10 RMM: finding it, commanding it, downloading from it, and
//! checking it against section 10.9.
//!
//! The clients keep to what the standard demands of every module, and use more only where the
//! module says that it has it. Every call blocks, with a time limit.

mod address;
mod commands;
mod console;
mod discover;
mod download;
mod error;
mod ftp;
mod ftp_folders;
mod ftp_transfer;
mod iscsi;
mod logical_disk;
mod patience;
mod probe;
mod remote_disk;
mod sbp2;
mod scsi;
mod source;
mod status;
mod telnet;

pub use address::{Address, Endpoint};
#[doc(hidden)]
pub use commands::{Commands, Identity, text_of};
pub use console::{Console, error_code};
pub use discover::{Found, Search, discover};
#[doc(hidden)]
pub use download::Link;
pub use download::{Download, Downloaded, Observer, Outcome, Selection};
pub use error::Error;
#[doc(hidden)]
pub use logical_disk::{DiskFacts, LogicalDisk, read_every_file};
#[doc(hidden)]
pub use patience::Patience;
#[doc(hidden)]
pub use probe::{Acceptance, Destructive, ProbeOptions, Throughput};
pub use probe::{Finding, Probe, Verdict};
pub use remote_disk::open_disk;
#[doc(hidden)]
pub use source::Wire;
#[doc(hidden)]
pub use status::{Ending, Status, Waiting, is_long_command, note_each_tenth, wait_for};

/// How long to wait for a module's reply, or for its next data.
const REPLY_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

/// A device's text, made safe to print.
pub fn printable(text: &str) -> String {
    rmm_jobs::printable(text)
}
