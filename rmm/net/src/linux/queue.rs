//! Statistics of a socket's queues: the sent bytes that may not have reached the peer's program yet, and the received
//! packets that the kernel has dropped.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::LazyLock;
use std::{fs, io};

use tokio::net::{TcpStream, UdpSocket};

/// The most that a send buffer and, on loopback, the peer's receive buffer hold together.
static MAX_BUFFERED_BYTES: LazyLock<u64> = LazyLock::new(|| {
    let read_sysctl = |name: &str| {
        let text = fs::read_to_string(format!("/proc/sys/net/{name}")).unwrap_or_default();
        text.split_whitespace().last().and_then(|n| n.parse().ok()).unwrap_or(32u64 << 20)
    };
    // The kernel doubles a size that a program sets for itself.
    read_sysctl("ipv4/tcp_wmem") + read_sysctl("ipv4/tcp_rmem").max(2 * read_sysctl("core/rmem_max"))
});

/// How many further bytes must be sent before the peer has its own copy of a file's pages, where those can be lent.
pub(crate) fn lending_depth() -> Option<u64> {
    Some(*MAX_BUFFERED_BYTES)
}

/// The count of bytes written to `stream` that the peer's TCP has not acknowledged.
pub fn unacknowledged_bytes(stream: &std::net::TcpStream) -> io::Result<usize> {
    unacknowledged(stream.as_fd())
}

/// Whether the peer's TCP may not have acknowledged all that was sent.
pub(crate) fn has_backlog(socket: &TcpStream) -> bool {
    unacknowledged(socket.as_fd()).map_or(true, |count| count > 0)
}

/// No safe wrapper covers `SIOCOUTQ`.
#[allow(unsafe_code)]
fn unacknowledged(socket: BorrowedFd<'_>) -> io::Result<usize> {
    let mut count: c_int = 0;
    // SAFETY: this request writes one int, and `count` outlives the call.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(count as usize),
    }
}

/// The number of incoming packets that the kernel has dropped for `socket`. No safe wrapper covers `SO_MEMINFO`.
#[allow(unsafe_code)]
pub(crate) fn dropped_packets(socket: &UdpSocket) -> Option<u32> {
    let mut counts = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let counts_ptr = counts.as_mut_ptr().cast();
    let mut length = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, and `counts` outlives the call.
    match unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, counts_ptr, &raw mut length)
    } {
        -1 => None,
        _ => Some(counts[libc::SK_MEMINFO_DROPS as usize]),
    }
}
