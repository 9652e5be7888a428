//! Saving a stream as a recording or as a pcap file.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU64;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use rmm_edit::SetupRecord;
use rmm_jobs::Progress;
use rmm_net::{Datagrams, Network, STREAM_BUFFER};
use rmm_packet::Packet;
use rmm_pcap::Datagram;
use rmm_stream::{Counts, REORDER_TIMEOUT};
use tokio::io::AsyncReadExt;

use crate::capture_file::CaptureFile;
use crate::datagrams::{Reassembler, read_capture};
use crate::diagnostics::Diagnostics;
use crate::output_file::{self, Contents};
use crate::{Endpoint, tcp};

pub struct CaptureOptions<'a> {
    pub source: &'a Endpoint,
    pub out: &'a Path,
    pub duration: Option<Duration>,
    /// The count of packets after which the capture ends.
    pub count: Option<NonZeroU64>,
    /// The setup record for a stream that does not begin with one.
    pub setup: Option<SetupRecord>,
    /// The UDP port whose stream is taken from a pcap file.
    pub port: Option<u16>,
}

/// The result of a [`capture`].
pub struct Captured {
    /// The size of the file.
    pub bytes: u64,
    /// The number of packets in the file, or `None` if a write failed.
    pub packets: Option<u64>,
    pub stream: Counts,
    /// The received bytes that are in no complete packet, except those at the start and end of the stream.
    pub lost_bytes: u64,
    /// Messages about parts of the stream that are missing from the file.
    pub losses: Vec<String>,
}

struct Session<'a> {
    file: CaptureFile<'a>,
    reassembler: Reassembler,
    packets: u64,
    max_packets: u64,
}

enum Socket {
    Udp(Datagrams, SocketAddr),
    Tcp(tokio::net::TcpStream),
}

fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Captures until the source ends, a limit of `options` is reached, or `stop` is ready. `stop` is ignored while a pcap
/// file is read. If no packet arrives, this fails and leaves no file.
pub async fn capture(
    options: CaptureOptions<'_>,
    stop: impl Future<Output = ()>,
    progress: &dyn Progress,
) -> anyhow::Result<Captured> {
    let CaptureOptions { source, out, duration, count, setup, port } = options;
    let is_pcap = output_file::is_named_pcap(out)?;
    if is_pcap {
        ensure!(!matches!(source, Endpoint::Tcp(_)), "a stream over TCP has no datagrams for a pcap file");
        ensure!(setup.is_none(), "--tmats is for a recording, and not for a pcap file");
    }
    let mut session = Session {
        file: CaptureFile::create(out, is_pcap, setup.unwrap_or_default())?,
        reassembler: Reassembler::new(),
        packets: 0,
        max_packets: count.map_or(u64::MAX, u64::from),
    };
    let warn_of_name = || {
        if !is_pcap {
            output_file::warn_of_misleading_name(out, Contents::Packets, progress);
        }
    };
    let read = async {
        let socket = match source {
            Endpoint::File(path) => {
                warn_of_name();
                return session.read_file(path, port, duration);
            }
            Endpoint::Udp(at) => listen(*at, progress)?,
            Endpoint::Tcp(to) => connect(*to, progress)?,
        };
        // Scripts take the address from the first line, so the warning comes after that.
        warn_of_name();
        session.receive(socket, duration, stop, progress).await
    };
    // The data received before an error are kept.
    let mut diagnostics = match read.await {
        Ok(diagnostics) => diagnostics,
        Err(error) => Diagnostics { losses: vec![format!("{error:#}")], ..Diagnostics::default() },
    };
    session.with_packets(|reassembler, take| reassembler.finish(&mut diagnostics, take));
    let Session { file, reassembler, packets, .. } = session;
    let stream = reassembler.inflow.counts;
    let lost_bytes = reassembler.lost_bytes();
    if packets == 0 && !file.has_failed() {
        let received = reassembler.inflow.balance().received;
        let no_packet = format!("no whole Chapter 10 packet has come, in {received} bytes");
        if !is_pcap || stream.datagrams == 0 {
            file.remove()?;
            match diagnostics.losses.first() {
                Some(cause) if received == 0 => bail!("{cause}"),
                _ => bail!("{no_packet}"),
            }
        }
        diagnostics.losses.push(no_packet);
    }
    match file.close() {
        Ok(closed) => {
            diagnostics.warnings.extend(closed.flaws);
            let packets = Some(closed.packets.unwrap_or(packets));
            Ok(Captured { bytes: closed.bytes, packets, stream, lost_bytes, losses: diagnostics.into_losses(progress) })
        }
        Err(error) => {
            let (bytes, cause) = keep_partial_file(out, error)?;
            // The warnings are left out, since they would blame the stream for ending in mid-packet.
            diagnostics.losses.insert(0, cause);
            Ok(Captured { bytes, packets: None, stream, lost_bytes, losses: diagnostics.losses })
        }
    }
}

/// Syncs a file whose writing failed with `error`, and returns its size and a message for the user. An empty file is
/// removed, and the error is returned.
fn keep_partial_file(path: &Path, error: io::Error) -> anyhow::Result<(u64, String)> {
    let path_text = path.display();
    match synced_size(path) {
        Ok(bytes) if bytes > 0 => {
            Ok((bytes, format!("cannot write {path_text}, which keeps what it has and may end in mid-packet: {error}")))
        }
        size => {
            if size.is_ok() {
                // The failed write is the error to report, whether or not this works.
                let _ = fs::remove_file(path);
            }
            Err(error).context(format!("cannot write {path_text}"))
        }
    }
}

fn synced_size(path: &Path) -> io::Result<u64> {
    let file = File::open(path)?;
    rmm_os::file::sync_read_only(&file)?;
    Ok(file.metadata()?.len())
}

fn listen(mut at: SocketAddr, progress: &dyn Progress) -> anyhow::Result<Socket> {
    let (local, group) = match at.ip() {
        IpAddr::V4(group) if group.is_multicast() => (Ipv4Addr::UNSPECIFIED.into(), Some(group)),
        group if group.is_multicast() => bail!("only an IPv4 group can be joined"),
        local => (local, None),
    };
    let socket =
        Network::bound(local).stream_port(at.port(), group).with_context(|| format!("cannot listen at {at}"))?;
    ensure!(group.is_none() || socket.has_multicast(), "cannot join {}", at.ip());
    if let Some(limit) = socket.grow_receive_buffer(STREAM_BUFFER)? {
        tracing::debug!("net.core.rmem_max holds the buffer to {limit} bytes; fast UDP needs {STREAM_BUFFER}");
    }
    socket.enable_runs();
    at.set_port(socket.port());
    progress.note(&format!("listening at udp://{at}"));
    Ok(Socket::Udp(socket, at))
}

fn connect(to: SocketAddr, progress: &dyn Progress) -> anyhow::Result<Socket> {
    let stream = tcp::connect(to)?;
    stream.set_nonblocking(true)?;
    progress.note(&format!("connected to tcp://{to}"));
    Ok(Socket::Tcp(tokio::net::TcpStream::from_std(stream)?))
}

impl Session<'_> {
    /// Runs `work` with a callback that adds packets to the file, up to the packet limit.
    fn with_packets(&mut self, work: impl FnOnce(&mut Reassembler, &mut dyn FnMut(Packet<'_>))) {
        work(&mut self.reassembler, &mut |packet| {
            if self.packets < self.max_packets {
                self.packets += 1;
                self.file.take_packet(packet);
            }
        });
    }

    fn wants_more(&self) -> bool {
        self.packets < self.max_packets && !self.file.has_failed()
    }

    fn write(&mut self, now: Duration) {
        self.file.write(now, self.reassembler.has_loss());
    }

    fn take_datagram(&mut self, datagram: Datagram<'_>) {
        self.file.take_datagram(datagram);
        self.with_packets(|reassembler, take| reassembler.take_datagram(datagram, take));
        self.write(datagram.time);
    }

    fn read_file(&mut self, path: &Path, port: Option<u16>, limit: Option<Duration>) -> anyhow::Result<Diagnostics> {
        let mut first_time = None;
        read_capture(path, port, |datagram| {
            let elapsed = datagram.time.saturating_sub(*first_time.get_or_insert(datagram.time));
            if limit.is_some_and(|limit| elapsed >= limit) {
                return ControlFlow::Break(());
            }
            self.take_datagram(datagram);
            if self.wants_more() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })
    }

    /// Receives once from `socket`, and writes the data. Returns false if the TCP connection has closed.
    async fn receive_some(&mut self, socket: &mut Socket, buffer: &mut [u8]) -> anyhow::Result<bool> {
        match socket {
            Socket::Udp(socket, to) => {
                let (received_run, datagram_len) = socket.receive_run(buffer).await?;
                let time = since_1970();
                for payload in received_run.datagrams(buffer, datagram_len) {
                    if self.wants_more() {
                        self.take_datagram(Datagram { time, from: received_run.from, to: *to, payload });
                    }
                }
                Ok(true)
            }
            Socket::Tcp(stream) => {
                let count = stream.read(buffer).await.context("the connection has broken")?;
                self.with_packets(|reassembler, take| reassembler.take_bytes(&buffer[..count], take));
                self.write(since_1970());
                Ok(count > 0)
            }
        }
    }

    async fn receive(
        &mut self,
        mut socket: Socket,
        limit: Option<Duration>,
        stop: impl Future<Output = ()>,
        progress: &dyn Progress,
    ) -> anyhow::Result<Diagnostics> {
        let mut buffer = vec![0; 256 << 10];
        let mut ticks = tokio::time::interval(REORDER_TIMEOUT / 2);
        let mut end = std::pin::pin!(async {
            tokio::select! {
                () = stop => {}
                () = tokio::time::sleep(limit.unwrap_or(Duration::MAX)) => {}
            }
            // Allow time to read the data that are already in the socket.
            tokio::time::sleep(REORDER_TIMEOUT).await;
        });
        progress.begin(None);
        let mut reported_bytes = 0;
        let mut is_open = true;
        while is_open && self.wants_more() {
            tokio::select! {
                biased;
                () = &mut end => break,
                _ = ticks.tick() => {
                    let received = self.reassembler.inflow.balance().received;
                    progress.advance(received - reported_bytes);
                    reported_bytes = received;
                    self.with_packets(|reassembler, take| reassembler.tick(since_1970(), take));
                    self.write(since_1970());
                }
                more = self.receive_some(&mut socket, &mut buffer) => is_open = more?,
            }
        }
        let mut diagnostics = Diagnostics::default();
        if let Socket::Udp(socket, _) = &socket
            && let overflows @ 1.. = socket.overflows()
        {
            diagnostics.losses.push(format!(
                "the socket's buffer has overflowed {overflows} times; raise net.core.rmem_max to {STREAM_BUFFER}"
            ));
        }
        Ok(diagnostics)
    }
}
