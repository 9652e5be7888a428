//! End-to-end tests of the `rmm` binary, over loopback.
//!
//! Tests that need other programs, root (`as_root` in their name) or files that environment
//! variables name (`outside_data`) are ignored by plain `cargo test`, and run by `scripts/test`.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "failing loudly is a test's job")]

mod audit;
mod hardship;
mod hosts;
mod jobs;
mod manual;
mod network;
mod outside_data;
mod protocols;
mod qualify;
mod recorder;
mod running;
mod sanitize;
mod sealed;
mod stations;
mod support;
mod volumes;
mod web;
mod windows;
