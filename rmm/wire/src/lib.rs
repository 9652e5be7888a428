//! The codecs, constants and addresses that both ends of a connection share.
//!
//! The module's services and the host's tools are both built on this, so neither needs the other.
//! Nothing here does I/O.

mod assignment;
pub mod chap;
#[doc(hidden)]
pub mod html;
pub mod iscsi;
pub mod sbp2;
pub mod telnet;

use std::time::Duration;

pub use assignment::{Assignment, AssignmentError};

/// The FTP user and password of 10.9.3.4.
pub const FTP_LOGIN: (&str, &str) = ("IRIG:CH10", "RMM:FTP");

/// How long a peer may stall, by not reading sent data or by not sending data that are due.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(120);
