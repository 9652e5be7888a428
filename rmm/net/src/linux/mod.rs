//! What only Linux has, or has in its own way. `windows.rs` has the same names.

mod frames;
mod netlink;
mod queue;
pub(crate) mod runs;
pub(crate) mod sockets;
mod tap_device;
mod watch;

pub(crate) use frames::FrameSocket;
pub use frames::open_packet_socket;
pub(crate) use netlink::Interface;
pub use queue::unacknowledged_bytes;
pub(crate) use queue::{dropped_packets, has_backlog, lending_depth};
pub(crate) use tap_device::Tap;
