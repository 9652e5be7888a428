//! `--advertise`: where hosts reach a module that stands behind NAT or a port mapping.

use std::net::{IpAddr, Ipv6Addr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::str::FromStr;

use anyhow::{Context, ensure};
use serde::Deserialize;

const EXPECTED_SYNTAX: &str = "expected HOST[,SERVICE=PORT...], such as 192.168.4.20,telnet=1923,iscsi=13260";

/// The parsed value of `--advertise HOST[,SERVICE=PORT...]`. A service that is not named is advertised on the port that
/// it listens on.
#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct Advertise {
    /// A name or an address, with no brackets.
    host: String,
    pub telnet: Option<u16>,
    pub ftp: Option<u16>,
    pub iscsi: Option<u16>,
    pub slp: Option<u16>,
    pub http: Option<u16>,
    pub stream: Option<u16>,
    pub irig168: Option<u16>,
    /// The ports that FTP's passive ports are mapped to.
    pub ftp_data: Option<PortRange>,
}

/// A range of ports, written `[first, last]` in a file, and `FIRST-LAST` in a flag.
#[derive(Clone, Deserialize)]
#[serde(try_from = "[u16; 2]")]
pub struct PortRange(pub RangeInclusive<u16>);

impl TryFrom<[u16; 2]> for PortRange {
    type Error = &'static str;

    fn try_from([first, last]: [u16; 2]) -> Result<Self, Self::Error> {
        if first == 0 || first > last {
            return Err("expected [first, last], from 1 up");
        }
        Ok(Self(first..=last))
    }
}

impl FromStr for PortRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Self::try_from([parse_port(first)?, parse_port(last)?]).or(Err("the first port is above the last".into()))
    }
}

fn parse_port(text: &str) -> Result<u16, String> {
    match text.trim().parse() {
        Ok(port @ 1..) => Ok(port),
        _ => Err(format!("{:?} is no port from 1 to 65535", text.trim())),
    }
}

impl FromStr for Advertise {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut items = text.split(',').map(str::trim);
        let host = items.next().unwrap_or_default();
        let host = host.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(host);
        let is_label =
            |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        match host.parse::<IpAddr>() {
            Ok(address) if address.is_unspecified() || address.is_multicast() => {
                return Err(format!("no host can connect to {address}; give the address that hosts use"));
            }
            Err(_) if host.len() > 253 || !host.split('.').all(is_label) => return Err(EXPECTED_SYNTAX.into()),
            _ => {}
        }
        let mut advertise = Self { host: host.into(), ..Self::default() };
        for item in items.filter(|item| !item.is_empty()) {
            let (service, value) = item.split_once('=').ok_or(EXPECTED_SYNTAX)?;
            let was_named = match service.trim().to_ascii_lowercase().replace('_', "-").as_str() {
                "telnet" => advertise.telnet.replace(parse_port(value)?).is_some(),
                "ftp" => advertise.ftp.replace(parse_port(value)?).is_some(),
                "iscsi" => advertise.iscsi.replace(parse_port(value)?).is_some(),
                "slp" => advertise.slp.replace(parse_port(value)?).is_some(),
                "http" => advertise.http.replace(parse_port(value)?).is_some(),
                "stream" => advertise.stream.replace(parse_port(value)?).is_some(),
                "irig168" => advertise.irig168.replace(parse_port(value)?).is_some(),
                "ftp-data" => advertise.ftp_data.replace(value.parse()?).is_some(),
                other => {
                    return Err(format!(
                        "there is no service {other:?}; name telnet, ftp, ftp-data, iscsi, slp, http, stream or irig168"
                    ));
                }
            };
            if was_named {
                return Err(format!("{} is named twice", service.trim()));
            }
        }
        Ok(advertise)
    }
}

impl TryFrom<String> for Advertise {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl Advertise {
    /// Resolves the host to an address, since PASV and SLP cannot carry a name. IPv4 is preferred, as the standard uses
    /// it.
    pub fn address(&self) -> anyhow::Result<IpAddr> {
        let context = || format!("cannot find the address of {}, which is to be advertised", self.host);
        let found = (self.host.as_str(), 0).to_socket_addrs().with_context(context)?;
        found.map(|at| at.ip()).min_by_key(IpAddr::is_ipv6).with_context(context)
    }

    /// The host in the form for a URL or a Host header, with an IPv6 address in brackets.
    pub fn authority(&self) -> String {
        match self.host.parse::<Ipv6Addr>() {
            Ok(address) => format!("[{address}]"),
            Err(_) => self.host.clone(),
        }
    }

    /// Checks that `ftp-data` has as many ports as `passive`, the range on which FTP listens for data connections.
    pub fn check(&self, passive: Option<&PortRange>) -> anyhow::Result<()> {
        let Some(PortRange(mapped)) = &self.ftp_data else { return Ok(()) };
        let listening = passive
            .context("ftp-data maps FTP's passive ports, so name those with --passive-ports or ftp.passive_ports")?;
        ensure!(
            listening.0.len() == mapped.len(),
            "ftp-data has {} ports, and there are {} passive ports to map; give it as FIRST-LAST",
            mapped.len(),
            listening.0.len()
        );
        Ok(())
    }
}
