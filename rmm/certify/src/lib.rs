//! Sanitizing and verifying the media that a user names, with signed evidence of both.
//!
//! The passes and the reading are those of `rmm-sanitize`, and a run is a job of `rmm-device`. This crate checks the
//! media first, follows the runs, judges reports, and places the signed files. It prints nothing and asks nothing.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

pub mod sanitize;
mod signed;
pub mod verify;
