//! The configuration file's small tables, and the types that parse their values.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use rmm_device::Label;
use serde::Deserialize;

use super::{PortRange, Remark};

/// The year of recordings whose time packets have none.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "i64")]
pub struct Year(pub i16);

impl TryFrom<i64> for Year {
    type Error = &'static str;

    fn try_from(year: i64) -> Result<Self, Self::Error> {
        if !(1950..=9998).contains(&year) {
            return Err("expected a year with four digits, such as 2024");
        }
        Ok(Self(year as i16))
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct AllowedNetwork(pub IpNet);

impl TryFrom<String> for AllowedNetwork {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| "expected an address, or a network such as \"10.0.0.0/8\"")
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Slp {
    pub port: Option<u16>,
    pub scopes: Vec<Label<32>>,
    pub directory_agents: Vec<DirectoryAgent>,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct DirectoryAgent(pub SocketAddr);

impl TryFrom<String> for DirectoryAgent {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = text.parse().or_else(|_| text.parse().map(|address| SocketAddr::new(address, rmm_slp::PORT)));
        address.map(Self).map_err(|_| "expected an address, with a port if that is not 427")
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Identity {
    pub vendor: Option<Label<8>>,
    pub product: Option<Label<16>>,
    pub serial: Option<Label<32>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Clock {
    pub source: Option<ClockSource>,
    pub ptp: Option<ClockSource>,
    pub ptp_utc_offset: Option<i32>,
    /// The clock module that keeps the machine's time, and its I2C bus.
    pub module: Option<rmm_appliance::clock_module::ClockChip>,
    pub bus: Option<u32>,
    pub servers: rmm_appliance::time_servers::TimeServers,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sanitize {
    pub single_pass: bool,
    pub operator: Option<Remark>,
    pub organization: Option<Remark>,
    /// The folder of the station whose key signs the reports.
    pub station: Option<PathBuf>,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct ClockSource(pub rmm_rtc::TimeSource);

impl TryFrom<String> for ClockSource {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Ok(Self(match text.to_ascii_lowercase().as_str() {
            "system" => rmm_rtc::TimeSource::System,
            "off" => rmm_rtc::TimeSource::Off,
            _ if text.starts_with('/') => rmm_rtc::TimeSource::Hardware(text.into()),
            _ => return Err("expected \"system\", \"off\" or a device such as \"/dev/rtc0\""),
        }))
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Telnet {
    pub port: Option<u16>,
    pub prompt_newline: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ftp {
    pub port: Option<u16>,
    pub user: Option<String>,
    pub password: Option<String>,
    pub anonymous: bool,
    pub passive_ports: Option<PortRange>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Iscsi {
    pub port: Option<u16>,
    pub chap_user: Option<String>,
    pub chap_secret: Option<String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scsi {
    pub version: Option<u8>,
    pub trace: bool,
    pub login_attention: Option<bool>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    pub enabled: Option<bool>,
    pub port: Option<u16>,
    pub bind: Option<HttpBind>,
    pub hosts: Vec<String>,
    pub token: Option<String>,
    pub mdns: Option<bool>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub enum HttpBind {
    /// The panel listens where the other services do.
    Module,
    Address(IpAddr),
}

impl TryFrom<String> for HttpBind {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.trim().eq_ignore_ascii_case("module") {
            return Ok(Self::Module);
        }
        text.trim().parse().map(Self::Address).map_err(|_| "expected an address, or \"module\"")
    }
}
