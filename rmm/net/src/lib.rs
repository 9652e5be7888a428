//! Listeners and streams for the module's services.
//!
//! Services never name a socket type of their own, so that the network stack beneath them is this
//! crate's choice. The limits that all of them share are enforced here: how many connections a
//! service holds, and how long a peer may stay silent or refuse to read.

mod listener;
mod queue;
mod stream;

pub use listener::{Admission, Listener};
pub use stream::{STALL_TIMEOUT, Stream};

/// Runs work that may wait for a disk off the threads that serve the network.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> std::io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(std::io::Error::other)
}
