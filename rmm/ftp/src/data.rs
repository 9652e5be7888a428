//! Setting up data connections. They go to and come from the host's own address only.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::time::Duration;

use rmm_device::{Advertised, Dialect};
use rmm_net::{Listener, Stream};

use crate::Server;
use crate::reply::{Reply, ReplyResult};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long to look for a data connection that the host has made before its request.
const EARLY_CONNECT_TIMEOUT: Duration = Duration::from_millis(5);

/// How the next transfer gets its connection.
pub(crate) enum DataPort {
    Passive(Listener),
    Active(u16),
    /// The host has connected to a passive port.
    Open(Box<Stream>),
}

/// The data connection settings that PASV, EPSV, PORT and EPRT have made.
#[derive(Default)]
pub(crate) struct DataPorts {
    pub next: Option<DataPort>,
    /// Whether the host has sent `EPSV ALL`, after which only EPSV is allowed.
    only_epsv: bool,
}

impl DataPorts {
    pub fn choose(&mut self, verb: &str, argument: &str, control: &Stream, server: &Server) -> ReplyResult {
        // Behind a proxy, the host's protocol may differ from that of our socket.
        let local_address = control.local().ip();
        let advertised = server.module_settings.advertised();
        let advertised_address = advertised.map_or(local_address, |it| it.address);
        let passive = || DataPort::passive(control, server.settings.passive_ports.clone(), advertised);
        self.next = None;
        let (port, reply) = match verb {
            "EPSV" if argument.eq_ignore_ascii_case("ALL") => {
                self.only_epsv = true;
                return Ok(Reply::new(200, "Only EPSV from now on."));
            }
            "EPSV"
                if !argument.is_empty()
                    && argument != protocol(advertised_address)
                    && argument != protocol(local_address) =>
            {
                return Err(Reply::new(
                    522,
                    format!("Network protocol not supported, use ({}).", protocol(advertised_address)),
                ));
            }
            "EPSV" => {
                let (port, number) = passive()?;
                (port, Reply::new(229, format!("Entering Extended Passive Mode (|||{number}|).")))
            }
            _ if self.only_epsv => return Err(Reply::new(503, "Only EPSV is allowed after EPSV ALL.")),
            "PASV" => {
                let address = if advertised_address.is_ipv4() { advertised_address } else { local_address };
                let IpAddr::V4(address) = address else { return Err(Reply::new(522, "Use EPSV over IPv6.")) };
                let (port, number) = passive()?;
                let [a, b, c, d] = address.octets();
                let [high, low] = number.to_be_bytes();
                let numbers = format!("{a},{b},{c},{d},{high},{low}");
                if server.has_dialect(Dialect::FtpBarePasv) {
                    (port, Reply::new(227, format!("Listening for data at {numbers}")))
                } else {
                    (port, Reply::new(227, format!("Entering Passive Mode ({numbers}).")))
                }
            }
            "PORT" => (DataPort::from_port(control, argument)?, Reply::new(200, "OK.")),
            _ => (DataPort::from_eprt(control, argument)?, Reply::new(200, "OK.")),
        };
        self.next = Some(port);
        Ok(reply)
    }
}

async fn accept_from_host(listener: &Listener, control: &Stream) -> std::io::Result<Stream> {
    loop {
        let stream = listener.accept().await?;
        if stream.peer().ip() == control.peer().ip() {
            return Ok(stream);
        }
        tracing::warn!("a data connection from {} is refused", stream.peer());
    }
}

/// The ports to try where none are set: a few at random, and then 0 for the system's choice. Linux's own choice avoids
/// each port that a transfer has used in the last minute, and that search grows long when a host fetches thousands of
/// small files.
fn any_ports() -> impl Iterator<Item = u16> {
    /// Linux and Windows both hand these out by default.
    const PORTS: RangeInclusive<u16> = 49_152..=60_999;
    const TRIES: usize = 8;
    let random_port = || PORTS.start() + (rmm_net::random() % PORTS.len() as u32) as u16;
    std::iter::repeat_with(random_port).take(TRIES).chain([0])
}

/// The number by which RFC 2428 names the network protocol of `address`.
fn protocol(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "1" } else { "2" }
}

impl DataPort {
    /// Listens on a free port. Also returns the port number that the host must be told.
    fn passive(
        control: &Stream,
        ports: Option<RangeInclusive<u16>>,
        advertised: Option<Advertised>,
    ) -> ReplyResult<(Self, u16)> {
        let first_port = ports.as_ref().map(|ports| *ports.start());
        let listen = |port| control.listen_beside(port).ok();
        let listener = match ports {
            Some(mut ports) => ports.find_map(listen),
            None => any_ports().find_map(listen),
        };
        let listener = listener.ok_or_else(|| Reply::new(425, "No port is free for passive mode."))?;
        let mapping = first_port.zip(advertised.and_then(|it| it.first_passive_port));
        let port =
            mapping.map_or(listener.port(), |(first_port, mapped)| mapped.saturating_add(listener.port() - first_port));
        Ok((Self::Passive(listener), port))
    }

    /// Parses the argument of PORT: `h1,h2,h3,h4,p1,p2`.
    fn from_port(control: &Stream, argument: &str) -> ReplyResult<Self> {
        let numbers: Option<Vec<u8>> = argument.split(',').map(|number| number.trim().parse().ok()).collect();
        let Some(&[a, b, c, d, high, low]) = numbers.as_deref() else {
            return Err(Reply::new(501, "PORT takes six numbers from 0 to 255."));
        };
        Self::active(control, Ipv4Addr::new(a, b, c, d).into(), u16::from_be_bytes([high, low]))
    }

    /// Parses the argument of EPRT: `|protocol|address|port|`.
    fn from_eprt(control: &Stream, argument: &str) -> ReplyResult<Self> {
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

    /// Accepts only the host's own address and an unprivileged port. Anything else would let a host aim us at a
    /// third party (RFC 2577).
    fn active(control: &Stream, address: IpAddr, port: u16) -> ReplyResult<Self> {
        if address.to_canonical() != control.peer().ip() || port < 1024 {
            return Err(Reply::new(501, "Data go to your own address only, at a port from 1024 up."));
        }
        Ok(Self::Active(port))
    }

    /// Takes the data connection, if the host has made it already.
    pub async fn accept_if_connected(self, control: &Stream) -> Self {
        if let Self::Passive(listener) = &self
            && let Ok(Ok(stream)) =
                tokio::time::timeout(EARLY_CONNECT_TIMEOUT, accept_from_host(listener, control)).await
        {
            return Self::Open(Box::new(stream));
        }
        self
    }

    pub async fn connect(self, control: &Stream) -> ReplyResult<Stream> {
        let connect = async {
            match self {
                Self::Active(port) => control.connect_back(port).await,
                Self::Passive(listener) => accept_from_host(&listener, control).await,
                Self::Open(stream) => Ok(*stream),
            }
        };
        match tokio::time::timeout(CONNECT_TIMEOUT, connect).await {
            Ok(result) => result.map_err(|error| Reply::new(425, format!("No data connection: {error}."))),
            Err(_) => Err(Reply::new(425, "No data connection: it timed out.")),
        }
    }
}
