//! The types and constants of IEEE 1394 and SBP-2, and the frames of the virtual bus.

pub mod bus;
pub mod frame;
pub mod orb;
pub mod rom;
pub mod status;
