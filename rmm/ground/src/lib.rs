//! The host's side, for any Chapter 10 RMM: finding it, commanding it, downloading from it, and
//! checking it against section 10.9.
//!
//! The clients keep to what the standard demands of every module, and use more only where the
//! module says that it has it. Every call blocks, with a time limit.

mod address;
mod console;
mod discover;
mod download;
mod error;
mod ftp;
mod ftp_folders;
mod ftp_transfer;
mod iscsi;
mod logical_disk;
mod probe;
mod remote_disk;
mod sbp2;
mod scsi;
mod source;
mod telnet;

pub use address::{Address, Endpoint};
pub use console::{Console, error_code};
pub use discover::{Found, Search, discover};
pub use download::{Download, Downloaded, Observer, Outcome, Selection};
pub use error::Error;
#[doc(hidden)]
pub use logical_disk::{DiskFacts, LogicalDisk, read_every_file};
pub use probe::{Finding, Probe, Verdict};
pub use remote_disk::open_disk;

/// How long to wait for a module's reply, or for its next data.
const REPLY_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

/// A device's text, made safe to print.
pub fn printable(text: &str) -> String {
    rmm_jobs::printable(text)
}
