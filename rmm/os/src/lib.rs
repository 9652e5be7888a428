//! The calls that differ from one operating system to the next, each behind a function that says what it is for.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

pub mod block;
pub mod child;
pub mod descriptors;
pub mod direct;
pub mod dirty;
pub mod errors;
pub mod file;
pub mod heap;
pub mod interrupt;
pub mod lock;
pub mod placing;
pub mod process;
pub mod signals;
pub mod user;
