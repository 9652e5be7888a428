//! `rmm health`, for a container's health check. A dot command would do too, but would count as a host's.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::Context;
use serde::Deserialize;

use crate::output;

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_REPLY: u64 = 64 << 10;

#[derive(Deserialize)]
pub struct Status {
    pub state: u8,
    state_name: String,
    /// How many of the health word's critical bits are set.
    pub critical: u32,
    pub progress: Option<u32>,
    pub media: Media,
}

#[derive(Deserialize)]
pub struct Media {
    pub present: bool,
    pub why_not: Option<String>,
    pub warning: Option<String>,
}

/// A module that is busy, or has no media, is well: a restart would mend neither.
pub fn run(at: &str) -> anyhow::Result<()> {
    let Status { state, state_name, media, .. } = ask(at).with_context(|| format!("no module answers at {at}"))?;
    let media = media.why_not.unwrap_or("the media is ready".into());
    Ok(output::print(format!("State {state:02}, {state_name}; {media}").replace(char::is_control, " "))?)
}

pub fn ask(place: &str) -> anyhow::Result<Status> {
    let at = place.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).context("it has no address")?;
    // With no zone, which means nothing at the other end.
    let host = SocketAddr::new(at.ip(), at.port());
    let mut stream = TcpStream::connect_timeout(&at, PATIENCE)?;
    let mut reply = String::new();
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET /api/status HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes())?;
    stream.take(MAX_REPLY).read_to_string(&mut reply)?;
    let body = reply.split_once("\r\n\r\n").map_or("", |(_, body)| body);
    let first: String = reply.lines().next().unwrap_or_default().chars().take(60).collect();
    serde_json::from_str(body).ok().with_context(|| format!("it says {first:?}, and gives no status"))
}
