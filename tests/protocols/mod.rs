//! What hosts see on each wire.

mod clients;
mod commands;
pub mod conformance;
mod editing;
mod ftp;
pub mod irig168;
mod iscsi;
mod one_volume;
mod sbp2;
pub mod sbp2_hosts;
mod scsi;
mod serial;
