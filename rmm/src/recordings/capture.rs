//! `rmm capture`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use rmm_edit::SetupRecord;
use rmm_net::{Datagrams, Network, STREAM_BUFFER};
use rmm_packet::{Packet, tmats};
use rmm_pcap::Datagram;
use rmm_stream::PATIENCE;
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::signal::unix::{SignalKind, signal};

use super::datagrams::{Reassembly, Remarks, read_capture};
use super::sink::Sink;
use super::{Endpoint, is_named_pcap, way};
use crate::cli::Capture;
use crate::output::{self, Verdict, counted};
use crate::tmats_file;

struct Session<'a> {
    sink: Sink<'a>,
    reassembly: Reassembly,
    packets: u64,
    wanted: u64,
}

enum Socket {
    Udp(Datagrams, SocketAddr),
    Tcp(tokio::net::TcpStream),
}

fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn load_setup(path: &Path) -> anyhow::Result<SetupRecord> {
    let text = tmats_file::read(path)?.into_bytes();
    ensure!(tmats::is_xml(&text) || tmats::statements(&text).next().is_some(), "{} is no TMATS text", path.display());
    Ok(SetupRecord::of_text(text.as_slice(), text.len() as u64)?)
}

pub fn run(arguments: &Capture) -> anyhow::Result<Verdict> {
    let is_pcap = is_named_pcap(&arguments.out)?;
    ensure!(
        !is_pcap || !matches!(arguments.source, Endpoint::Tcp(_)),
        "a stream over TCP has no datagrams for a pcap file"
    );
    ensure!(!is_pcap || arguments.tmats.is_none(), "--tmats is for a recording, and not for a pcap file");
    let setup = arguments.tmats.as_deref().map(load_setup).transpose()?.unwrap_or_default();
    let sink = Sink::create(&arguments.out, is_pcap, setup)?;
    let wanted = arguments.count.map_or(u64::MAX, u64::from);
    let mut session = Session { sink, reassembly: Reassembly::new(), packets: 0, wanted };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let read = match &arguments.source {
        Endpoint::File(path) => session.read_file(path, arguments),
        Endpoint::Udp(at) => runtime.block_on(async { session.receive(|| listen(*at), arguments.duration).await }),
        Endpoint::Tcp(to) => runtime.block_on(session.receive(|| connect(*to), arguments.duration)),
    };
    // What came before an error is kept.
    let mut remarks = read.unwrap_or_else(|error| Remarks { losses: vec![format!("{error:#}")], ..Remarks::default() });
    session.with_packets(|reassembly, take| reassembly.finish(&mut remarks, take));
    let Session { sink, reassembly, packets, .. } = session;
    let counts = reassembly.inflow.counts;
    let balance = reassembly.inflow.balance();
    let none = || format!("no whole Chapter 10 packet has come, in {} bytes", balance.received);
    if packets == 0 && !(is_pcap && counts.datagrams > 0) {
        sink.remove()?;
        let failure = remarks.losses.into_iter().next().filter(|_| balance.received == 0);
        bail!("{}", failure.unwrap_or_else(none));
    }
    let (size, written, flaws) = sink.close()?;
    remarks.warnings.extend(flaws);
    remarks.losses.extend((packets == 0).then(none));
    let verdict = remarks.tell();
    if arguments.json {
        let ok = verdict == Verdict::Good;
        let lost_bytes = reassembly.lost_bytes();
        output::print_json(
            &json!({ "ok": ok, "bytes": size, "stream": counts, "lost_bytes": lost_bytes, "problems": remarks.losses }),
        )?;
    } else {
        output::print(format_args!(
            "Wrote {}: {}, {}.",
            arguments.out.display(),
            counted(written.unwrap_or(packets as usize), "packet"),
            ByteSize(size)
        ))?;
    }
    Ok(verdict)
}

fn listen(mut at: SocketAddr) -> anyhow::Result<Socket> {
    let (own, group) = match at.ip() {
        IpAddr::V4(group) if group.is_multicast() => (Ipv4Addr::UNSPECIFIED.into(), Some(group)),
        group if group.is_multicast() => bail!("only an IPv4 group can be joined"),
        own => (own, None),
    };
    let socket = Network::bound(own).stream_port(at.port(), group).with_context(|| format!("cannot listen at {at}"))?;
    ensure!(group.is_none() || socket.has_multicast(), "cannot join {}", at.ip());
    if let Some(limit) = socket.widen(STREAM_BUFFER)? {
        tracing::debug!("net.core.rmem_max holds the buffer to {limit} bytes; fast UDP needs {STREAM_BUFFER}");
    }
    socket.take_runs();
    at.set_port(socket.port());
    output::note(format_args!("listening at udp://{at}"));
    Ok(Socket::Udp(socket, at))
}

fn connect(to: SocketAddr) -> anyhow::Result<Socket> {
    let stream = way::connect(to)?;
    stream.set_nonblocking(true)?;
    output::note(format_args!("connected to tcp://{to}"));
    Ok(Socket::Tcp(tokio::net::TcpStream::from_std(stream)?))
}

impl Session<'_> {
    fn with_packets(&mut self, work: impl FnOnce(&mut Reassembly, &mut dyn FnMut(Packet<'_>))) {
        work(&mut self.reassembly, &mut |packet| {
            if self.packets < self.wanted {
                self.packets += 1;
                self.sink.take_packet(packet);
            }
        });
    }

    /// Says whether more is wanted.
    fn write(&mut self, now: Duration) -> anyhow::Result<bool> {
        self.sink.write(now, self.reassembly.has_loss()).map(|()| self.packets < self.wanted)
    }

    fn take_datagram(&mut self, datagram: Datagram<'_>) -> anyhow::Result<bool> {
        self.sink.take_datagram(datagram)?;
        self.with_packets(|reassembly, take| reassembly.take_datagram(datagram, take));
        self.write(datagram.time)
    }

    fn read_file(&mut self, path: &Path, arguments: &Capture) -> anyhow::Result<Remarks> {
        let mut first = None;
        let mut result = Ok(true);
        let remarks = read_capture(path, arguments.port, |datagram| {
            let elapsed = datagram.time.saturating_sub(*first.get_or_insert(datagram.time));
            result = if arguments.duration.is_some_and(|it| elapsed >= it) {
                Ok(false)
            } else {
                self.take_datagram(datagram)
            };
            if matches!(result, Ok(true)) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        result.and(remarks)
    }

    /// Says whether more is wanted, and may come.
    async fn receive_some(&mut self, socket: &mut Socket, buffer: &mut [u8]) -> anyhow::Result<bool> {
        match socket {
            Socket::Udp(socket, to) => {
                let (got, each) = socket.receive_run(buffer).await?;
                let time = since_1970();
                let mut goes_on = true;
                for payload in got.datagrams(buffer, each) {
                    goes_on = goes_on && self.take_datagram(Datagram { time, from: got.from, to: *to, payload })?;
                }
                Ok(goes_on)
            }
            Socket::Tcp(stream) => {
                let count = stream.read(buffer).await.context("the connection has broken")?;
                self.with_packets(|reassembly, take| reassembly.take_bytes(&buffer[..count], take));
                Ok(self.write(since_1970())? && count > 0)
            }
        }
    }

    async fn receive(
        &mut self,
        open: impl FnOnce() -> anyhow::Result<Socket>,
        limit: Option<Duration>,
    ) -> anyhow::Result<Remarks> {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let [interrupts, terminations, hang_ups] = kinds.map(signal);
        let mut interrupts = interrupts?;
        let mut terminations = terminations?;
        let mut hang_ups = hang_ups?;
        let mut socket = open()?;
        let mut buffer = vec![0; 256 << 10];
        let mut ticks = tokio::time::interval(PATIENCE / 2);
        let bar = output::progress_count();
        let mut end = std::pin::pin!(async {
            tokio::select! {
                _ = interrupts.recv() => {}
                _ = terminations.recv() => {}
                _ = hang_ups.recv() => {}
                () = tokio::time::sleep(limit.unwrap_or(Duration::MAX)) => {}
            }
            // For what waits in the socket.
            tokio::time::sleep(PATIENCE).await;
        });
        loop {
            let goes_on = tokio::select! {
                biased;
                () = &mut end => false,
                _ = ticks.tick() => {
                    bar.set_position(self.reassembly.inflow.balance().received);
                    self.with_packets(|reassembly, take| reassembly.tick(since_1970(), take));
                    self.write(since_1970())?
                }
                more = self.receive_some(&mut socket, &mut buffer) => more?,
            };
            if !goes_on {
                let overflows = if let Socket::Udp(socket, _) = &socket { socket.overflows() } else { 0 };
                let text = format!(
                    "the socket's buffer has overflowed {overflows} times; raise net.core.rmem_max to {STREAM_BUFFER}"
                );
                return Ok(Remarks {
                    losses: (overflows > 0).then_some(text).into_iter().collect(),
                    ..Remarks::default()
                });
            }
        }
    }
}
