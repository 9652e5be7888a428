//! Dot commands: from the bytes that a host sends to the bytes of the reply.
//!
//! Each connection has its own [`Interpreter`]. This crate knows no transport, and its calls may
//! wait for a disk.

mod conduct;
mod execute;
mod interpreter;
mod lines;
mod parse;
mod physical;
mod recorder;
mod refused;
mod reply;
mod tmats;

pub use execute::unasked_status;
pub use interpreter::{Framing, Interpreter, Settings, is_one_request};
pub use reply::Reply;
