//! A module's address and ports: those that it listens on, and those that hosts reach it by.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rmm_device::Advertised;
use serde::Serialize;

use crate::config::{Advertise, Config};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Endpoints {
    pub address: IpAddr,
    pub telnet: u16,
    pub ftp: u16,
    pub iscsi: u16,
    pub slp: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub irig168: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_address: Option<IpAddr>,
}

impl Endpoints {
    pub fn at(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.address, port)
    }

    pub fn http(&self) -> Option<SocketAddr> {
        self.http_address.zip(self.http).map(SocketAddr::from)
    }

    /// Replaces the wildcard address, to which nobody can connect, with loopback. The ready file's readers are on this
    /// machine.
    pub fn on_this_machine(self) -> Self {
        let reachable = |address: IpAddr| if address.is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { address };
        Self { address: reachable(self.address), http_address: self.http_address.map(reachable), ..self }
    }
}

/// The `--advertise` setting, with its host resolved to an address.
#[derive(Clone)]
pub struct PortMapping {
    pub address: IpAddr,
    pub setting: Advertise,
}

impl PortMapping {
    pub fn of(config: &Config) -> anyhow::Result<Option<Self>> {
        let Some(setting) = config.advertise.clone() else { return Ok(None) };
        if setting.ftp.is_some() && config.ftp_settings().passive_ports.is_none() {
            tracing::warn!("FTP's data come through any free port, which no mapping leads to; give --passive-ports");
        }
        Ok(Some(Self { address: setting.address()?, setting }))
    }

    pub fn for_device(&self) -> Advertised {
        let Advertise { telnet, ftp, iscsi, ftp_data, .. } = &self.setting;
        Advertised::new(self.address, [*telnet, *ftp, *iscsi], ftp_data.as_ref().map(|ports| *ports.0.start()))
    }

    /// Whether the panel is behind the mapping.
    ///
    /// A panel kept on loopback, apart from the services, is behind the mapping only if an `http` port is mapped.
    pub fn has_panel(&self, local: &Endpoints) -> bool {
        self.setting.http.is_some() || local.http_address.is_some_and(|it| !it.is_loopback() || it == local.address)
    }

    /// Translates the endpoints that the module listens on into the advertised ones.
    pub fn apply(&self, local: Endpoints) -> Endpoints {
        let setting = &self.setting;
        Endpoints {
            address: self.address,
            telnet: setting.telnet.unwrap_or(local.telnet),
            ftp: setting.ftp.unwrap_or(local.ftp),
            iscsi: setting.iscsi.unwrap_or(local.iscsi),
            slp: setting.slp.unwrap_or(local.slp),
            stream: local.stream.map(|port| setting.stream.unwrap_or(port)),
            irig168: local.irig168.map(|port| setting.irig168.unwrap_or(port)),
            http: local.http.map(|port| setting.http.unwrap_or(port)),
            http_address: local.http_address.map(|address| if self.has_panel(&local) { self.address } else { address }),
        }
    }

    /// The names that a browser's Host header may have.
    pub fn host_names(&self) -> Vec<String> {
        let address = if self.address.is_ipv6() { format!("[{}]", self.address) } else { self.address.to_string() };
        let mut names = vec![self.setting.authority(), address];
        if self.address.is_loopback() {
            names.push("localhost".into());
        }
        names
    }
}
