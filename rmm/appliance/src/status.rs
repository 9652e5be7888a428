//! Fetches a running module's status over HTTP. A dot command is not used, since it would count as a host's activity.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::Context;
use serde::Deserialize;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY: u64 = 64 << 10;

#[derive(Deserialize)]
pub struct Status {
    pub state: u8,
    pub state_name: String,
    /// How many of the health word's critical bits are set.
    pub critical: u32,
    /// The running job's progress in percent, or `None` if no job is running.
    pub progress: Option<u32>,
    pub media: MediaStatus,
}

#[derive(Deserialize)]
pub struct MediaStatus {
    pub present: bool,
    /// Why hosts cannot use the media, if they cannot.
    pub why_not: Option<String>,
    pub warning: Option<String>,
}

/// Fetches the status from the module's API at `address`, which is `HOST:PORT`.
pub fn fetch(address: &str) -> anyhow::Result<Status> {
    let socket_address = address.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).context("it has no address")?;
    // This leaves out an IPv6 zone, which means nothing at the other end.
    let host = SocketAddr::new(socket_address.ip(), socket_address.port());
    let mut stream = TcpStream::connect_timeout(&socket_address, TIMEOUT)?;
    let mut reply = String::new();
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(format!("GET /api/status HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes())?;
    stream.take(MAX_REPLY).read_to_string(&mut reply)?;
    let body = reply.split_once("\r\n\r\n").map_or("", |(_, body)| body);
    let first_line: String = reply.lines().next().unwrap_or_default().chars().take(60).collect();
    serde_json::from_str(body).ok().with_context(|| format!("it says {first_line:?}, and gives no status"))
}
