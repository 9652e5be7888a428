//! The services' default ports, their fallbacks, and the errors for a port that cannot be opened.

use std::io::{self, ErrorKind};

use anyhow::anyhow;
use rmm_net::{FTP_PORT, ISCSI_PORT, RECORDER_TELNET_PORT, TELNET_PORT, UNPRIVILEGED_OFFSET};

/// A service's default port, with the service's name and flag for messages.
pub struct ServicePort {
    name: &'static str,
    flag: &'static str,
    default_port: u16,
    /// Whether the service falls back to a free port if its default is in use. A second module on one machine must not
    /// fail for a service that nobody asked for.
    may_use_free_port: bool,
}

pub const TELNET: ServicePort =
    ServicePort { name: "Telnet", flag: "--telnet-port", default_port: TELNET_PORT, may_use_free_port: false };
pub const RECORDER_TELNET: ServicePort = ServicePort { default_port: RECORDER_TELNET_PORT, ..TELNET };
/// The standard names no port for streams that come in. Its 10620 is for streams that go out.
pub const STREAM: ServicePort =
    ServicePort { name: "The stream", flag: "--stream-port", default_port: 10_621, may_use_free_port: true };
/// IRIG 168 is off unless a port is given.
pub const IRIG168: ServicePort =
    ServicePort { name: "IRIG 168", flag: "--irig168-port", default_port: 0, may_use_free_port: false };
pub const FTP: ServicePort =
    ServicePort { name: "FTP", flag: "--ftp-port", default_port: FTP_PORT, may_use_free_port: false };
pub const ISCSI: ServicePort =
    ServicePort { name: "iSCSI", flag: "--iscsi-port", default_port: ISCSI_PORT, may_use_free_port: false };
pub const SLP: ServicePort =
    ServicePort { name: "SLP", flag: "--slp-port", default_port: rmm_slp::PORT, may_use_free_port: true };
pub const HTTP: ServicePort =
    ServicePort { name: "HTTP", flag: "--http-port", default_port: 8923, may_use_free_port: true };

impl ServicePort {
    /// The service's name, and the port that it tries first.
    pub fn wanted(&self, requested: Option<u16>) -> (&'static str, u16) {
        (self.name, requested.unwrap_or(self.default_port))
    }

    pub fn open<T>(&self, requested: Option<u16>, open: impl Fn(u16) -> io::Result<T>) -> anyhow::Result<T> {
        self.open_at(requested.unwrap_or(self.default_port), requested.is_some(), open)
    }

    fn open_at<T>(&self, port: u16, was_requested: bool, open: impl Fn(u16) -> io::Result<T>) -> anyhow::Result<T> {
        let Self { name, flag, default_port, may_use_free_port } = *self;
        let error = match open(port) {
            Ok(opened) => return Ok(opened),
            Err(error) => error,
        };
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied if !was_requested && port == default_port => {
                let port = default_port + UNPRIVILEGED_OFFSET;
                tracing::info!("this user may not bind port {default_port}, so {name} is on port {port}");
                return self.open_at(port, false, open);
            }
            ErrorKind::AddrInUse if !was_requested && may_use_free_port => {
                tracing::warn!("port {port} is in use, so {name} is on a free port, where hosts will not look for it");
                return self.open_at(0, true, open);
            }
            ErrorKind::PermissionDenied if port >= 1024 => {
                format!("the system keeps that port; choose another with {flag}")
            }
            ErrorKind::PermissionDenied => format!("choose a port from 1024 up with {flag}, or run as root"),
            ErrorKind::AddrNotAvailable => "give --bind an address of this machine".to_owned(),
            _ => format!("stop what uses the port, or choose another with {flag} (0 picks a free one)"),
        };
        Err(anyhow!("{name} cannot listen on port {port}: {error}; {remedy}"))
    }
}
