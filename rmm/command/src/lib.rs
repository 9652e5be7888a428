//! Dot commands: from the bytes that a host sends to the bytes of the reply.
//!
//! Each connection has its own [`Interpreter`]. This crate knows no transport, and its calls may
//! wait for a disk. The table in `commands/mod.rs` defines every command.

mod attributes;
mod commands;
mod definition;
mod interpreter;
mod journaling;
mod keys;
mod lines;
mod refused;
mod reply;
mod words;

pub use commands::unasked_status;
pub use interpreter::{Framing, Interpreter, Settings, is_one_request};
pub use keys::Key;
pub use reply::Reply;
