//! Where a played stream goes: over UDP, over TCP, or into a pcap file.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, anyhow, bail, ensure};
use rmm_media::NewFile;
use rmm_pcap::Datagram;
use rmm_stream::{Link, Load, Scrambler, SendConditions, Sender};
use socket2::SockRef;

use crate::tcp::TcpSender;
use crate::{Endpoint, PlayOptions, output_file};

/// The addresses of the datagrams in a pcap file. RFC 5737 reserves them for examples. The port is a recorder's stream
/// port.
const PCAP_FROM: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 10621);
const PCAP_TO: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 10621);

pub(crate) enum Destination {
    Udp { link: UdpLink, sender: Sender },
    Tcp { connection: TcpSender, to: SocketAddr, scrambler: Scrambler, opened: Instant },
    Pcap { link: Box<PcapLink>, sender: Sender },
}

pub(crate) struct UdpLink {
    socket: UdpSocket,
    to: SocketAddr,
    opened: Instant,
    /// The error of a send. Nothing is sent after it.
    failure: Option<io::Error>,
}

/// Writes datagrams to a pcap file. It uses a simulated clock, which a sleep advances without waiting.
pub(crate) struct PcapLink {
    writer: rmm_pcap::Writer<NewFile>,
    path: PathBuf,
    /// The time since 1970 at which the clock began.
    start: Duration,
    now: Duration,
    /// The error of a write. Nothing is written after it.
    failure: Option<io::Error>,
}

/// Formats a send error as text, so that a broken pipe is not mistaken for one on the program's own output.
fn cannot_send(to: SocketAddr, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot send to {to}: {error}")
}

impl Destination {
    pub fn open(options: &PlayOptions) -> anyhow::Result<Self> {
        let sender = Sender::new(options.format);
        Ok(match options.destination {
            Endpoint::Udp(to) | Endpoint::Tcp(to) if to.ip().is_unspecified() || to.port() == 0 => {
                bail!("the destination needs a host and a port")
            }
            Endpoint::Udp(to) => {
                let link = UdpLink::open(to, options).with_context(|| format!("cannot send to {to}"))?;
                Self::Udp { link, sender }
            }
            Endpoint::Tcp(to) => {
                let connection = TcpSender::connect(to)?;
                Self::Tcp { connection, to, scrambler: Scrambler::default(), opened: Instant::now() }
            }
            Endpoint::File(ref path) => Self::Pcap { link: Box::new(PcapLink::create(path, options)?), sender },
        })
    }

    pub fn now(&self) -> Duration {
        match self {
            Self::Udp { link, .. } => link.now(),
            Self::Tcp { opened, .. } => opened.elapsed(),
            Self::Pcap { link, .. } => link.now(),
        }
    }

    pub fn sleep(&mut self, time: Duration) {
        match self {
            Self::Udp { .. } | Self::Tcp { .. } => std::thread::sleep(time),
            Self::Pcap { link, .. } => link.now = link.now.saturating_add(time),
        }
    }

    pub fn send(&mut self, load: Load<'_>, conditions: SendConditions<'_>) -> anyhow::Result<()> {
        match self {
            Self::Udp { link, sender } => {
                sender.take(load, conditions, link);
                if let Some(error) = link.failure.take() {
                    return Err(cannot_send(link.to, &error));
                }
            }
            Self::Tcp { connection, to, scrambler, .. } => {
                let append = &mut |bytes: &[u8]| connection.append(bytes);
                match load {
                    Load::Packet(packet) => scrambler.pass(packet.bytes(), conditions.faults, append),
                    Load::End => scrambler.release(append),
                    Load::Pause => {}
                }
                let sent = if let Load::Packet(_) = load { connection.flush_if_full() } else { connection.flush() };
                sent.map_err(|error| cannot_send(*to, &error))?;
            }
            Self::Pcap { link, sender } => {
                sender.take(load, conditions, &mut **link);
                if let Some(error) = link.failure.take() {
                    return Err(error).context(format!("cannot write {}", link.path.display()));
                }
            }
        }
        Ok(())
    }

    pub fn close(self) -> anyhow::Result<()> {
        match self {
            Self::Udp { .. } => Ok(()),
            Self::Tcp { connection, to, .. } => {
                connection.close().map_err(|error| anyhow!("{to} has not taken all of it: {error}"))
            }
            Self::Pcap { link, .. } => output_file::place(link.writer.into_inner(), &link.path),
        }
    }
}

impl UdpLink {
    fn open(to: SocketAddr, options: &PlayOptions) -> io::Result<Self> {
        let any = if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((options.bind.unwrap_or(any), 0))?;
        if to.is_ipv4() {
            socket.set_broadcast(true)?;
            socket.set_multicast_ttl_v4(options.ttl.into())?;
        } else {
            SockRef::from(&socket).set_multicast_hops_v6(options.ttl.into())?;
        }
        Ok(Self { socket, to, opened: Instant::now(), failure: None })
    }
}

impl Link for UdpLink {
    fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    fn send_after(&mut self, wait: Duration, payload: &[u8]) {
        if self.failure.is_none() {
            std::thread::sleep(wait);
            self.failure = self.socket.send_to(payload, self.to).err();
        }
    }
}

impl PcapLink {
    fn create(path: &Path, options: &PlayOptions) -> anyhow::Result<Self> {
        ensure!(
            output_file::is_named_pcap(path)?,
            "{} is neither udp://HOST:PORT, tcp://HOST:PORT nor a name that ends in .pcap",
            path.display()
        );
        ensure!(options.passes.is_some(), "a loop without an end would fill the disk; give --loop=N");
        Ok(Self {
            writer: rmm_pcap::Writer::new(output_file::create_hidden(path)?)?,
            path: path.to_owned(),
            start: SystemTime::UNIX_EPOCH.elapsed()?,
            now: Duration::ZERO,
            failure: None,
        })
    }
}

impl Link for PcapLink {
    fn now(&self) -> Duration {
        self.now
    }

    fn send_after(&mut self, wait: Duration, payload: &[u8]) {
        if self.failure.is_none() {
            self.now = self.now.saturating_add(wait);
            let time = self.start.saturating_add(self.now);
            self.failure = self.writer.write(Datagram { time, from: PCAP_FROM, to: PCAP_TO, payload }).err();
        }
    }
}
