//! The module's networking: its address, and the sockets of its services.
//!
//! A [`Network`] is either the kernel's stack or a user-space stack over a TAP device. Services never name a socket
//! type, so the same code runs on both. The limits that all of them share are enforced here: who may connect, how many
//! connections a service holds, and how long a peer may refuse to read.

mod address;
mod compat;
mod datagram;
mod kernel;
#[cfg(unix)]
mod linux;
mod listener;
mod network;
mod pieces;
mod shaper;
mod stream;
mod tap;
#[cfg(windows)]
mod windows;

#[cfg(unix)]
use linux as system;
#[cfg(windows)]
use windows as system;

pub use address::{MAX_TIME_SERVERS, Manager, NamedProfile, Profile};
pub use compat::*;
pub use datagram::{Datagrams, MAX_DATAGRAM, Received, STREAM_BUFFER};
pub use listener::{Admission, Listener};
pub use network::{AttachError, Network};
pub use shaper::{ConnectionShaper, Shaper};
pub use stream::Stream;
#[doc(hidden)]
pub use system::{open_packet_socket, unacknowledged_bytes};

/// A module's Telnet port (10.9.4.2).
pub const TELNET_PORT: u16 = 923;
/// A recorder's Telnet port (10.4.3).
pub const RECORDER_TELNET_PORT: u16 = 10_610;
/// A module's FTP port (10.9.3.4).
pub const FTP_PORT: u16 = 921;
/// The iSCSI port (RFC 3720).
pub const ISCSI_PORT: u16 = 3260;
/// The offset added to a standard port that the user may not bind. A host tries the offset port too.
pub const UNPRIVILEGED_OFFSET: u16 = 10_000;

/// The pause after a socket error. A socket keeps failing while the process is out of descriptors or memory, so
/// retrying at once would only spin.
const ERROR_PAUSE: std::time::Duration = std::time::Duration::from_millis(100);

/// Runs blocking `work`, such as disk I/O, outside the threads that serve the network.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> std::io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(std::io::Error::other)
}

/// `address` with another port. Unlike a new address, this keeps the zone of a link-local IPv6 address.
pub fn at_port(mut address: std::net::SocketAddr, port: u16) -> std::net::SocketAddr {
    address.set_port(port);
    address
}

/// A random number for transaction identifiers, ports and delays, which need to differ but not to be secret.
pub fn random() -> u32 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::time::Instant::now()) as u32
}
