//! The way that `rmm play` sends packets: over UDP, over TCP, or into a pcap file.

use std::io::{self, BufWriter, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpStream, UdpSocket};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, anyhow, bail, ensure};
use rmm_media::NewFile;
use rmm_pcap::Datagram;
use rmm_stream::{Link, Load, Scrambler, Sender, Terms};
use rmm_wire::STALL_TIMEOUT;

use super::{Endpoint, is_named_pcap, new_file, place};
use crate::cli::Play;

/// RFC 5737 keeps these addresses for examples. The port is a recorder's.
const PCAP_ENDS: [SocketAddr; 2] = [end(1), end(2)];
const TCP_PATIENCE: Duration = Duration::from_secs(5);

const fn end(host: u8) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, host)), 10621)
}

enum Carrier {
    Udp(UdpSocket, SocketAddr),
    Tcp(BufWriter<TcpStream>),
    /// Nothing waits for it, so it has a clock of its own, which began at the time given.
    Pcap {
        writer: Box<rmm_pcap::Writer<NewFile>>,
        path: PathBuf,
        start: Duration,
        now: Duration,
    },
}

struct Wire {
    carrier: Carrier,
    start: Instant,
    result: io::Result<()>,
}

pub struct Way {
    wire: Wire,
    sender: Sender,
    /// For TCP, which has whole packets.
    scrambler: Scrambler,
    shown: String,
}

fn udp_socket(arguments: &Play, to: SocketAddr) -> io::Result<UdpSocket> {
    let any = if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((arguments.bind.unwrap_or(any), 0))?;
    if to.is_ipv4() {
        socket.set_broadcast(true)?;
        socket.set_multicast_ttl_v4(arguments.ttl.into())?;
    } else {
        rustix::net::sockopt::set_ipv6_multicast_hops(&socket, arguments.ttl.into())?;
    }
    Ok(socket)
}

pub fn connect(to: SocketAddr) -> anyhow::Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&to, TCP_PATIENCE).with_context(|| format!("cannot connect to {to}"))?;
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(STALL_TIMEOUT))?;
    Ok(stream)
}

impl Way {
    pub fn open(arguments: &Play) -> anyhow::Result<Self> {
        let (carrier, shown) = match arguments.destination.clone() {
            Endpoint::Udp(to) | Endpoint::Tcp(to) if to.ip().is_unspecified() || to.port() == 0 => {
                bail!("the destination needs a host and a port")
            }
            Endpoint::Udp(to) => (
                Carrier::Udp(udp_socket(arguments, to).with_context(|| format!("cannot send to {to}"))?, to),
                to.to_string(),
            ),
            Endpoint::Tcp(to) => (Carrier::Tcp(BufWriter::with_capacity(64 << 10, connect(to)?)), to.to_string()),
            Endpoint::File(path) => {
                let shown = path.display().to_string();
                ensure!(
                    is_named_pcap(&path)?,
                    "{shown} is neither udp://HOST:PORT, tcp://HOST:PORT nor a name that ends in .pcap"
                );
                ensure!(arguments.passes != Some(None), "a loop without an end would fill the disk; give --loop=N");
                let writer = Box::new(rmm_pcap::Writer::new(new_file(&path)?)?);
                let start = SystemTime::UNIX_EPOCH.elapsed()?;
                (Carrier::Pcap { writer, path, start, now: Duration::ZERO }, shown)
            }
        };
        let wire = Wire { carrier, start: Instant::now(), result: Ok(()) };
        Ok(Self { wire, sender: Sender::new(arguments.format), scrambler: Scrambler::default(), shown })
    }

    pub fn now(&self) -> Duration {
        self.wire.now()
    }

    pub fn wait(&mut self, time: Duration) {
        self.wire.wait(time);
    }

    pub fn send(&mut self, load: Load<'_>, terms: Terms<'_>) -> anyhow::Result<()> {
        let Wire { carrier: Carrier::Tcp(stream), result, .. } = &mut self.wire else {
            self.sender.take(load, terms, &mut self.wire);
            return self.check();
        };
        let write =
            &mut |bytes: &[u8]| *result = std::mem::replace(result, Ok(())).and_then(|()| stream.write_all(bytes));
        match load {
            Load::Packet(packet) => self.scrambler.pass(packet.bytes(), terms.faults, write),
            Load::End => self.scrambler.release(write),
            Load::Pause => *result = stream.flush(),
        }
        self.check()
    }

    /// The error is made text, since a broken pipe would be taken for that of our own output.
    fn check(&mut self) -> anyhow::Result<()> {
        std::mem::replace(&mut self.wire.result, Ok(()))
            .map_err(|error| anyhow!("cannot send to {}: {error}", self.shown))
    }

    /// Gives the destination, as a user would name it.
    pub fn close(self) -> anyhow::Result<String> {
        match self.wire.carrier {
            Carrier::Udp(..) => {}
            Carrier::Tcp(stream) => {
                hang_up(stream).map_err(|error| anyhow!("{} has not taken all of it: {error}", self.shown))?
            }
            Carrier::Pcap { writer, path, .. } => place(writer.into_inner(), &path)?,
        }
        Ok(self.shown)
    }
}

/// A reader that leaves with bytes unread resets the connection. One that stays may still be reading.
fn hang_up(stream: BufWriter<TcpStream>) -> io::Result<()> {
    let stream = stream.into_inner().map_err(io::IntoInnerError::into_error)?;
    stream.shutdown(Shutdown::Write)?;
    stream.set_read_timeout(Some(TCP_PATIENCE))?;
    match io::copy(&mut (&stream).take(1 << 16), &mut io::sink()) {
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => stream.take_error()?.map_or(Ok(()), Err),
    }
}

impl Wire {
    fn wait(&mut self, time: Duration) {
        match &mut self.carrier {
            Carrier::Pcap { now, .. } => *now = now.saturating_add(time),
            _ => std::thread::sleep(time),
        }
    }
}

impl Link for Wire {
    fn now(&self) -> Duration {
        if let Carrier::Pcap { now, .. } = self.carrier { now } else { self.start.elapsed() }
    }

    fn send_after(&mut self, wait: Duration, payload: &[u8]) {
        self.wait(wait);
        let [from, to] = PCAP_ENDS;
        self.result = std::mem::replace(&mut self.result, Ok(())).and_then(|()| match &mut self.carrier {
            Carrier::Udp(socket, to) => socket.send_to(payload, *to).map(drop),
            Carrier::Tcp(stream) => stream.write_all(payload),
            Carrier::Pcap { writer, start, now, .. } => {
                writer.write(Datagram { time: start.saturating_add(*now), from, to, payload })
            }
        });
    }
}
