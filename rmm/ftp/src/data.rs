//! Setting up data connections. They go to and come from the host's own address only.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::time::Duration;

use rmm_net::{Listener, Stream};

use crate::reply::{Answer, Reply};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// How the next transfer gets its connection.
pub(crate) enum DataPort {
    Passive(Listener),
    Active(u16),
}

impl DataPort {
    /// Returns the port too.
    pub fn passive(control: &Stream, ports: Option<RangeInclusive<u16>>) -> Answer<(Self, u16)> {
        let listener = ports.unwrap_or(0..=0).find_map(|port| control.listen_beside(port).ok());
        let listener = listener.ok_or_else(|| Reply::new(425, "No port is free for passive mode."))?;
        let port = listener.port();
        Ok((Self::Passive(listener), port))
    }

    /// From the argument of PORT: `h1,h2,h3,h4,p1,p2`.
    pub fn from_port(control: &Stream, argument: &str) -> Answer<Self> {
        let numbers: Option<Vec<u8>> = argument.split(',').map(|number| number.trim().parse().ok()).collect();
        let Some(&[a, b, c, d, high, low]) = numbers.as_deref() else {
            return Err(Reply::new(501, "PORT takes six numbers from 0 to 255."));
        };
        Self::active(control, Ipv4Addr::new(a, b, c, d).into(), u16::from_be_bytes([high, low]))
    }

    /// From the argument of EPRT: `|protocol|address|port|`.
    pub fn from_eprt(control: &Stream, argument: &str) -> Answer<Self> {
        let malformed = || Reply::new(501, "EPRT takes |protocol|address|port|.");
        let delimiter = argument.chars().next().ok_or_else(malformed)?;
        match argument.split(delimiter).collect::<Vec<_>>()[..] {
            ["", "1" | "2", address, port, ""] => {
                Self::active(control, address.parse().map_err(|_| malformed())?, port.parse().map_err(|_| malformed())?)
            }
            ["", _, _, _, ""] => Err(Reply::new(522, "Network protocol not supported, use (1,2).")),
            _ => Err(malformed()),
        }
    }

    /// Any other address, or a service's port, would let a host aim us at a third party (RFC 2577).
    fn active(control: &Stream, address: IpAddr, port: u16) -> Answer<Self> {
        if address.to_canonical() != control.peer().ip() || port < 1024 {
            return Err(Reply::new(501, "Data go to your own address only, at a port from 1024 up."));
        }
        Ok(Self::Active(port))
    }

    pub async fn connect(self, control: &Stream) -> Answer<Stream> {
        let connect = async {
            match self {
                Self::Active(port) => control.connect_back(port).await,
                Self::Passive(listener) => loop {
                    let stream = listener.accept().await?;
                    if stream.peer().ip() == control.peer().ip() {
                        return Ok(stream);
                    }
                    tracing::warn!("a data connection from {} is refused", stream.peer());
                },
            }
        };
        match tokio::time::timeout(CONNECT_TIMEOUT, connect).await {
            Ok(result) => result.map_err(|error| Reply::new(425, format!("No data connection: {error}."))),
            Err(_) => Err(Reply::new(425, "No data connection: it timed out.")),
        }
    }
}
