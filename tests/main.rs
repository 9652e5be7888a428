//! End-to-end tests of the `rmm` binary, over loopback.
//!
//! Three groups are ignored by plain `cargo test`, and run by `scripts/test`: `clients` needs
//! programs that we did not write, `as_root` needs root, and `outside_data` needs files that
//! environment variables name.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "failing loudly is a test's job")]

mod as_root;
mod clients;
mod commands;
mod ftp;
mod image;
mod iscsi;
mod one_volume;
mod outside_data;
mod scsi;
mod serve;
mod slow_media;
mod support;
