//! How a user names a module, or one of its services.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rmm_net::at_port;

use crate::REPLY_TIMEOUT;
use crate::error::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct Endpoint {
    pub host: String,
    /// The port, or `None` for the service's standard port.
    pub port: Option<u16>,
    /// The user, and the password or CHAP secret.
    pub login: Option<(String, String)>,
    /// The parts of the URL's path.
    pub path: Vec<String>,
}

#[derive(Clone)]
pub enum Address {
    /// A whole module, named by its Telnet service.
    Module(Endpoint),
    Ftp(Endpoint),
    Iscsi(Endpoint),
    /// The socket of a virtual IEEE 1394 bus.
    Sbp2(PathBuf),
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        if let Some((scheme, path)) = text.split_once(':')
            && scheme.eq_ignore_ascii_case("sbp2")
        {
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

impl Address {
    /// The address as a user would write it, without any login or path.
    #[doc(hidden)]
    pub fn name(&self) -> String {
        match self {
            Self::Module(at) => at.to_string(),
            Self::Ftp(at) => format!("ftp://{at}"),
            Self::Iscsi(at) => format!("iscsi://{at}"),
            Self::Sbp2(path) => format!("sbp2:{}", path.display()),
        }
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (authority, path) = text.split_once('/').unwrap_or((text, ""));
        let (login, host_and_port) = match authority.rsplit_once('@') {
            Some((login, host_and_port)) => (Some(login.split_once(':').unwrap_or((login, ""))), host_and_port),
            None => (None, authority),
        };
        let is_bare_ipv6 = host_and_port.ends_with(']')
            || host_and_port.split('%').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok());
        let (host, port) = match host_and_port.rsplit_once(':') {
            Some((host, port)) if !is_bare_ipv6 => {
                (host, Some(port.parse().ok().filter(|&port| port > 0).ok_or("a port is 1 to 65535")?))
            }
            _ => (host_and_port, None),
        };
        let host = host.trim_matches(['[', ']']);
        if host.is_empty() {
            return Err("the host is missing");
        }
        // A URL writes the zone of fe80::1%eth0 as %25eth0.
        let host = if host_and_port.starts_with('[') { host.replacen("%25", "%", 1) } else { host.to_owned() };
        Ok(Self {
            host,
            port,
            login: login.map(|(user, secret)| (decoded(user), decoded(secret))),
            path: path.split('/').filter(|part| !part.is_empty()).map(decoded).collect(),
        })
    }
}

/// Shows the host and the port, and never the login.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]", self.host)?;
        } else {
            f.write_str(&self.host)?;
        }
        if let Some(port) = self.port {
            write!(f, ":{port}")?;
        }
        Ok(())
    }
}

impl Endpoint {
    /// The same host and login, at another port.
    #[doc(hidden)]
    pub fn with_port(&self, port: Option<u16>) -> Self {
        Self { port, ..self.clone() }
    }

    /// The addresses to try, the likeliest first, for a service whose standard port is `standard_port`.
    pub(crate) fn candidates(&self, standard_port: u16) -> Result<Vec<SocketAddr>> {
        if self.host.parse().is_ok_and(|address: Ipv6Addr| address.is_unicast_link_local()) {
            return Err(Error::Refused(format!(
                "{0} is link-local, so name the interface too, as in {0}%eth0",
                self.host
            )));
        }
        let found = (self.host.as_str(), self.port.unwrap_or(standard_port)).to_socket_addrs();
        let mut found: Vec<_> =
            found.map_err(|cause| Error::Refused(format!("cannot find {}: {cause}", self.host)))?.collect();
        if self.port.is_none() && standard_port < 1024 {
            found.extend(found.clone().into_iter().map(|at| at_port(at, standard_port + rmm_net::UNPRIVILEGED_OFFSET)));
        }
        Ok(found)
    }

    pub(crate) fn connect(&self, service: &str, standard_port: u16) -> Result<TcpStream> {
        let mut first_failure = None;
        for at in self.candidates(standard_port)? {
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
    stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
    stream.set_write_timeout(Some(REPLY_TIMEOUT))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read_and_none_shows_its_password() {
        let Ok(Address::Ftp(ftp)) = "FTP://IRIG%3ACH10:a%40b@[::1]:21/x/".parse() else { unreachable!() };
        assert_eq!(ftp.to_string(), "[::1]:21");
        assert_eq!(ftp.login, Some(("IRIG:CH10".into(), "a@b".into())));
        assert_eq!(ftp.path, ["x"]);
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
