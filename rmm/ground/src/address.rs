//! How a user names a module, or one of its services.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rmm_net::at_port;

use crate::PATIENCE;
use crate::error::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct Endpoint {
    pub host: String,
    /// `None` for the standard's.
    pub port: Option<u16>,
    /// The user, and the password or CHAP secret.
    pub login: Option<(String, String)>,
    /// The parts of the URL's path.
    pub path: Vec<String>,
}

#[derive(Clone)]
pub enum Address {
    /// By its Telnet service.
    Module(Endpoint),
    Ftp(Endpoint),
    Iscsi(Endpoint),
    /// The socket of a virtual IEEE 1394 bus.
    Sbp2(PathBuf),
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        if let Some((_, path)) = text.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("sbp2")) {
            return if path.is_empty() { Err("the path of the bus is missing") } else { Ok(Self::Sbp2(path.into())) };
        }
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("telnet", text.trim()));
        let endpoint = rest.parse()?;
        match scheme.to_ascii_lowercase().as_str() {
            "ftp" => Ok(Self::Ftp(endpoint)),
            "iscsi" => Ok(Self::Iscsi(endpoint)),
            scheme if scheme == "telnet" || scheme.starts_with("service:rmm") => Ok(Self::Module(endpoint)),
            _ => Err("expected HOST[:PORT], ftp://HOST[:PORT], iscsi://HOST[:PORT] or sbp2:PATH"),
        }
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (authority, path) = text.split_once('/').unwrap_or((text, ""));
        let (login, place) =
            authority.rsplit_once('@').map_or((None, authority), |(login, place)| (Some(login), place));
        let login = login.map(|login| login.split_once(':').unwrap_or((login, "")));
        let is_bare_ipv6 =
            place.ends_with(']') || place.split('%').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok());
        let (host, port) = match place.rsplit_once(':').filter(|_| !is_bare_ipv6) {
            Some((host, port)) => {
                (host, Some(port.parse().ok().filter(|&port| port > 0).ok_or("a port is 1 to 65535")?))
            }
            None => (place, None),
        };
        Ok(Self {
            host: Some(host.trim_matches(['[', ']']))
                .filter(|host| !host.is_empty())
                .ok_or("the host is missing")?
                // A URL writes the zone of fe80::1%eth0 as %25eth0.
                .replacen("%25", "%", usize::from(place.starts_with('['))),
            port,
            login: login.map(|(user, secret)| (decoded(user), decoded(secret))),
            path: path.split('/').filter(|part| !part.is_empty()).map(decoded).collect(),
        })
    }
}

/// Without the login.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') { write!(f, "[{}]", self.host) } else { f.write_str(&self.host) }?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl Endpoint {
    pub(crate) fn with_port(&self, port: Option<u16>) -> Self {
        Self { port, ..self.clone() }
    }

    /// Where a service with the port `standard` may be, the likeliest first.
    pub(crate) fn candidates(&self, standard: u16) -> Result<Vec<SocketAddr>> {
        if self.host.parse().is_ok_and(|address: Ipv6Addr| address.is_unicast_link_local()) {
            return Err(Error::Refused(format!(
                "{0} is link-local, so name the interface too, as in {0}%eth0",
                self.host
            )));
        }
        let found = (self.host.as_str(), self.port.unwrap_or(standard)).to_socket_addrs();
        let mut found: Vec<_> =
            found.map_err(|cause| Error::Refused(format!("cannot find {}: {cause}", self.host)))?.collect();
        if self.port.is_none() && standard < 1024 {
            found.extend(found.clone().into_iter().map(|at| at_port(at, standard + rmm_net::UNPRIVILEGED_OFFSET)));
        }
        Ok(found)
    }

    pub(crate) fn connect(&self, service: &str, standard: u16) -> Result<TcpStream> {
        let mut first_failure = None;
        for at in self.candidates(standard)? {
            match connect(at) {
                Ok(stream) => return Ok(stream),
                Err(cause) => first_failure.get_or_insert(format!("cannot reach {service} at {at}: {cause}")),
            };
        }
        Err(Error::Unreachable(first_failure.unwrap_or_else(|| format!("{} has no address", self.host))))
    }
}

pub(crate) fn connect(to: SocketAddr) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&to, CONNECT_TIMEOUT)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.set_nodelay(true).map(|()| stream)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read_and_none_shows_its_password() {
        let Ok(Address::Ftp(ftp)) = "FTP://IRIG%3ACH10:a%40b@[::1]:21/x/".parse() else { unreachable!() };
        assert_eq!(
            (ftp.to_string(), ftp.login, ftp.path),
            ("[::1]:21".into(), Some(("IRIG:CH10".into(), "a@b".into())), vec!["x".into()])
        );
        for (text, shown) in [
            ("rmm.local", "rmm.local"),
            ("::1", "[::1]"),
            ("fe80::1%eth0", "[fe80::1%eth0]"),
            ("[fe80::1%25eth0]:5", "[fe80::1%eth0]:5"),
            ("service:RMM:IRIG106://10.9.3.2:5", "10.9.3.2:5"),
        ] {
            assert!(matches!(text.parse(), Ok(Address::Module(found)) if found.to_string() == shown), "{text}");
        }
        assert!(["", "http://a", "a:0", "a:b", "ftp://:1"].iter().all(|text| text.parse::<Address>().is_err()));
    }
}
