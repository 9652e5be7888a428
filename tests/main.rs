//! End-to-end tests of the `rmm` binary, over loopback.
//!
//! Tests that need other programs, root (`as_root` in their name) or files that environment
//! variables name (`outside_data`) are ignored by plain `cargo test`, and run by `scripts/test`.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "failing loudly is a test's job")]

mod advertise;
mod api;
mod appliance_as_root;
mod as_root;
mod bare_cable_as_root;
mod bench;
mod clients;
mod commands;
mod compatibility;
mod conformance;
mod cut;
mod discovery;
mod discretes;
mod doctor;
mod download;
mod editing;
mod faults;
mod folder;
mod ftp;
mod guard;
mod handling;
mod host_disk_as_root;
mod host_tools;
mod image;
mod inspect;
mod interleaving;
mod irig168;
mod iscsi;
mod limits;
mod live;
mod manual;
mod one_volume;
mod operator;
mod outside_data;
mod ownership;
mod panel;
mod play;
mod python;
mod record;
mod record_start;
mod recover;
mod replay;
mod sanitize;
mod sanitize_drives_as_root;
mod sanitize_evidence;
mod sanitize_hands;
mod sanitize_service;
mod saved_files;
mod sbp2;
mod sbp2_hosts;
mod scsi;
mod serial;
mod serve;
mod slow_media;
mod stalls;
mod stream_faults;
mod stream_loss;
mod strict;
mod support;
mod transcript;
mod transport;
mod verdicts;
