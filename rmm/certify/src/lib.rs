//! Sanitizing and verifying the media that a user names, with signed evidence of both.
//!
//! `rmm-sanitize` does the overwriting and reading, and each run is a job of `rmm-device`. This crate checks the media
//! first, monitors the runs, checks reports, and writes the signed files. It prints nothing and never prompts.
//!
//! This crate is not part of the stable library interface.

#![doc(hidden)]

pub mod filing;
pub mod keys;
pub mod power_cycle;
pub mod review;
pub mod sanitize;
pub mod signed;
pub mod verify;
