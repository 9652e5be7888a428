//! Reads a stream's datagrams from a capture file, and reassembles their packets.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::io::Read;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rmm_packet::{Header, Packet};
use rmm_pcap::Datagram;
use rmm_stream::{Framer, Inflow};

use crate::diagnostics::Diagnostics;

/// The most that one jump in a capture's time advances the clock. No timeout is longer.
const MAX_CLOCK_STEP: Duration = Duration::from_secs(3600);
/// How many datagrams are kept while it is not known which port has the stream.
const MAX_EARLY_DATAGRAMS: usize = 256;

/// Whether `path` is a pcap or pcapng file, by its first bytes.
pub fn is_capture(path: &Path) -> bool {
    let mut magic = [0; 4];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && rmm_pcap::is_capture(&magic)
}

/// The offset of the first packet header in `payload`.
fn first_header_offset(payload: &[u8]) -> Option<usize> {
    payload.array_windows().position(|bytes| bytes[0] == 0x25 && Header::parse(bytes).is_ok())
}

/// Calls `on_datagram` for each datagram sent to `port`. Without a `port`, it uses the first port that receives a
/// Chapter 10 packet. The datagrams just before that one count too, since they may have overtaken it.
pub(crate) fn read_capture(
    path: &Path,
    port: Option<u16>,
    mut on_datagram: impl FnMut(Datagram<'_>) -> ControlFlow<()>,
) -> anyhow::Result<Diagnostics> {
    let mut chosen_port = port;
    let mut other_ports = BTreeSet::new();
    let mut count = 0u64;
    let path_text = path.display();
    let file = File::open(path).with_context(|| format!("cannot read {path_text}"))?;
    ensure!(is_capture(path), "{path_text} is no pcap or pcapng file");
    let mut early = VecDeque::new();
    let filter_by_port = |datagram: Datagram<'_>| {
        let to = datagram.to.port();
        let is_new_port = port.is_none() && chosen_port != Some(to) && !other_ports.contains(&to);
        if is_new_port && first_header_offset(datagram.payload).is_some() {
            if chosen_port.is_none() {
                chosen_port = Some(to);
            } else {
                other_ports.insert(to);
            }
        }
        if chosen_port.is_none() {
            if early.len() == MAX_EARLY_DATAGRAMS {
                early.pop_front();
            }
            early.push_back((Datagram { payload: &[], ..datagram }, datagram.payload.to_vec()));
        }
        if chosen_port != Some(to) {
            return ControlFlow::Continue(());
        }
        for (header, payload) in early.drain(..) {
            if header.from == datagram.from && header.to == datagram.to {
                on_datagram(Datagram { payload: &payload, ..header })?;
            }
        }
        count += 1;
        on_datagram(datagram)
    };
    let flaws = rmm_pcap::read(file, filter_by_port).with_context(|| format!("cannot read {path_text}"))?;
    let mut diagnostics = Diagnostics::default();
    if flaws.short_frames > 0 {
        let short_frames_text = format!("{} frames of {path_text} were not captured whole", flaws.short_frames);
        ensure!(count > 0, "{path_text} has no Chapter 10 stream over UDP; {short_frames_text}");
        diagnostics.losses.push(short_frames_text);
    }
    ensure!(count > 0, "{path_text} has no Chapter 10 stream over UDP");
    if flaws.is_cut {
        diagnostics.warnings.push(format!("{path_text} ends within a frame"));
    }
    if let Some(other) = other_ports.first()
        && let Some(chosen_port) = chosen_port
    {
        diagnostics.losses.push(format!(
            "{path_text} has a stream to port {other} too, and only that to port {chosen_port} is taken; --port chooses"
        ));
    }
    Ok(diagnostics)
}

/// Reassembles the packets of one stream, which may start and end in the middle of a packet.
pub(crate) struct Reassembler {
    pub inflow: Inflow,
    framer: Framer,
    /// The time of the last tick, since 1970.
    last_tick: Option<Duration>,
    /// A clock that follows the ticks, and never steps back.
    now: Instant,
    /// The bytes received before the first packet header. `None` until that header has arrived.
    bytes_before_first_header: Option<u64>,
}

impl Reassembler {
    pub fn new() -> Self {
        Self {
            inflow: Inflow::default(),
            framer: Framer::default(),
            last_tick: None,
            now: Instant::now(),
            bytes_before_first_header: None,
        }
    }

    /// Advances the clock to `time`, counted from 1970, and times out missing datagrams.
    pub fn tick(&mut self, time: Duration, on_packet: &mut dyn FnMut(Packet<'_>)) {
        if let Some(last) = self.last_tick.replace(time) {
            self.now += time.saturating_sub(last).min(MAX_CLOCK_STEP);
        }
        self.inflow.tick(self.now, on_packet);
    }

    pub fn take_datagram(&mut self, datagram: Datagram<'_>, on_packet: &mut dyn FnMut(Packet<'_>)) {
        self.tick(datagram.time, on_packet);
        if self.inflow.take_datagram(datagram.payload, datagram.from, self.now, on_packet) == Some(false) {
            tracing::warn!("{} leaves the offset of Format 3 at 0 where a packet begins (table 10-4)", datagram.from);
        }
        if self.bytes_before_first_header.is_none()
            && let Some(at) = first_header_offset(datagram.payload)
        {
            let from_header = (datagram.payload.len() - at) as u64;
            self.bytes_before_first_header = Some(self.inflow.balance().received.saturating_sub(from_header));
        }
    }

    /// Processes the next bytes of a TCP stream, which always begins with a packet (10.3.9.2).
    pub fn take_bytes(&mut self, bytes: &[u8], on_packet: &mut dyn FnMut(Packet<'_>)) {
        self.bytes_before_first_header = Some(0);
        self.inflow.take_bytes(&mut self.framer, Some(bytes), on_packet);
    }

    pub fn lost_bytes(&self) -> u64 {
        self.bytes_before_first_header.map_or(0, |before| self.inflow.balance().discarded().saturating_sub(before))
    }

    pub fn has_loss(&self) -> bool {
        self.inflow.counts.lost > 0 || self.lost_bytes() > 0
    }

    pub fn finish(&mut self, diagnostics: &mut Diagnostics, on_packet: &mut dyn FnMut(Packet<'_>)) {
        self.inflow.give_up(self.now, on_packet);
        let balance = self.inflow.balance();
        let lost_bytes = self.lost_bytes();
        let at_start = balance.discarded() - lost_bytes;
        if at_start > 0 {
            diagnostics.warnings.push(format!("the stream begins with {at_start} bytes that are no whole packet"));
        }
        if balance.waiting > 0 {
            diagnostics
                .warnings
                .push(format!("the stream ends with {} bytes that are no whole packet", balance.waiting));
        }
        if self.has_loss() {
            let datagrams = self.inflow.counts.lost;
            diagnostics.losses.push(format!(
                "the stream is not whole; datagrams that never came: {datagrams}; \
                 bytes that came and are lost: {lost_bytes}"
            ));
        }
    }
}
