//! The source or destination of a stream: a UDP address, a TCP address or a pcap file.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

#[derive(Clone)]
pub enum Endpoint {
    Udp(SocketAddr),
    Tcp(SocketAddr),
    File(PathBuf),
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    // Video players write an @ before an address that they listen at.
    let text = text.trim_start_matches('@').trim_end_matches('/');
    if let Some(port) = text.strip_prefix(':')
        && let Ok(port) = port.parse()
    {
        return Ok((Ipv4Addr::UNSPECIFIED, port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or(format!("cannot find {text:?}; expected HOST:PORT"))
}

/// Shows the address or the file's name, without the scheme.
impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Udp(address) | Self::Tcp(address) => write!(f, "{address}"),
            Self::File(path) => write!(f, "{}", path.display()),
        }
    }
}

impl std::str::FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("udp") => parse_address(rest).map(Self::Udp),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("tcp") => parse_address(rest).map(Self::Tcp),
            Some(_) => Err("expected udp://HOST:PORT, tcp://HOST:PORT or a pcap file".into()),
            None if text.parse::<SocketAddr>().is_ok() => Err(format!("write udp://{text} or tcp://{text}")),
            None => Ok(Self::File(text.into())),
        }
    }
}
