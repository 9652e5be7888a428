//! The TCP ports that programs listen on, from the kernel's tables. Trying a port would take it from a starting module.

use std::net::{IpAddr, SocketAddr};
use std::{fs, io};

/// The state of a listening socket in those tables.
const LISTENING: &str = "0A";

pub(super) fn all() -> io::Result<Vec<SocketAddr>> {
    let mut tables = fs::read_to_string("/proc/net/tcp")?;
    // A kernel without IPv6 has no such table.
    tables += &fs::read_to_string("/proc/net/tcp6").unwrap_or_default();
    Ok(tables.lines().filter_map(parse_listener).collect())
}

fn parse_listener(row: &str) -> Option<SocketAddr> {
    let [_, local, _, LISTENING, ..] = row.split_whitespace().collect::<Vec<_>>()[..] else { return None };
    let (address, port) = local.split_once(':')?;
    // The address is printed as words of 32 bits, in the machine's byte order.
    let mut bytes = Vec::new();
    for start in (0..address.len()).step_by(8) {
        bytes.extend(u32::from_str_radix(address.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let address = match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(short) => IpAddr::from(short),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
    };
    Some(SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?))
}
