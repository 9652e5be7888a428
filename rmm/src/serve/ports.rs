//! The services' ports.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};

use anyhow::anyhow;
use rmm_net::Listener;

/// Added to a default port that the user may not bind.
const UNPRIVILEGED_OFFSET: u16 = 10_000;

pub struct Service {
    name: &'static str,
    flag: &'static str,
    default_port: u16,
}

pub const TELNET: Service = Service { name: "Telnet", flag: "--telnet-port", default_port: 923 };
pub const FTP: Service = Service { name: "FTP", flag: "--ftp-port", default_port: 921 };
pub const ISCSI: Service = Service { name: "iSCSI", flag: "--iscsi-port", default_port: 3260 };

impl Service {
    pub fn listen(&self, address: IpAddr, asked: Option<u16>) -> anyhow::Result<Listener> {
        let Self { name, flag, default_port } = *self;
        let at = SocketAddr::new(address, asked.unwrap_or(default_port));
        let error = match Listener::bind(at) {
            Ok(listener) => return Ok(listener),
            Err(error) => error,
        };
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied if asked.is_none() => {
                let port = default_port + UNPRIVILEGED_OFFSET;
                tracing::info!("this user may not bind port {default_port}, so {name} is on port {port}");
                return self.listen(address, Some(port));
            }
            ErrorKind::PermissionDenied => {
                format!("choose a port from 1024 up with {flag}, or run as root")
            }
            ErrorKind::AddrNotAvailable => "give --bind an address of this machine".to_owned(),
            _ => format!("stop what uses the port, or choose another with {flag} (0 picks a free one)"),
        };
        Err(anyhow!("{name} cannot listen on {at}: {error}; {remedy}"))
    }
}
