//! The host's tools.

mod download;
mod tools;
