//! Registers a descriptor with the tokio runtime, which has no safe function for that.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Types that own one descriptor, the same for their whole life.
pub(crate) trait OwnsDescriptor: AsRawFd {}

impl OwnsDescriptor for socket2::Socket {}
impl OwnsDescriptor for tun_tap::Iface {}

/// Registers `owner` with the runtime for read readiness. A write to either kind of descriptor never waits.
pub(crate) fn register_for_reading<T: OwnsDescriptor>(owner: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: the descriptor stays open and the same for as long as its owner, which the result holds.
    Ok(unsafe { AsyncFd::register_with_interest(owner, Interest::READABLE) }?)
}
