//! Reads a stream's datagrams from a capture file, and reassembles their packets.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rmm_packet::{Header, Packet};
use rmm_pcap::Datagram;
use rmm_stream::{Framer, Inflow};

use crate::remarks::Remarks;

/// The most that one jump in a capture's time advances the clock. No timeout is longer.
const LONGEST_STEP: Duration = Duration::from_secs(3600);

/// Whether `path` is a pcap or pcapng file, by its first bytes.
pub fn is_capture(path: &Path) -> bool {
    let mut magic = [0; 4];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && rmm_pcap::is_capture(&magic)
}

/// The offset of the first packet header in `payload`.
fn first_header(payload: &[u8]) -> Option<usize> {
    payload.array_windows().position(|bytes| bytes[0] == 0x25 && Header::parse(bytes).is_ok())
}

/// Calls `on_datagram` for each datagram sent to `port`. Without a `port`, it uses the first port that receives a
/// Chapter 10 packet, starting at that datagram.
pub(crate) fn read_capture(
    path: &Path,
    port: Option<u16>,
    mut on_datagram: impl FnMut(Datagram<'_>) -> ControlFlow<()>,
) -> anyhow::Result<Remarks> {
    let mut chosen_port = port;
    let mut other_ports = BTreeSet::new();
    let mut count = 0u64;
    let shown = path.display();
    let file = File::open(path).with_context(|| format!("cannot read {shown}"))?;
    ensure!(is_capture(path), "{shown} is no pcap or pcapng file");
    let choose = |datagram: Datagram<'_>| {
        let to = datagram.to.port();
        let is_new_port = port.is_none() && chosen_port != Some(to) && !other_ports.contains(&to);
        if is_new_port && first_header(datagram.payload).is_some() {
            if chosen_port.is_none() {
                chosen_port = Some(to);
            } else {
                other_ports.insert(to);
            }
        }
        if chosen_port != Some(to) {
            return ControlFlow::Continue(());
        }
        count += 1;
        on_datagram(datagram)
    };
    let flaws = rmm_pcap::read(file, choose).with_context(|| format!("cannot read {shown}"))?;
    let mut remarks = Remarks::default();
    if flaws.short_frames > 0 {
        let short = format!("{} frames of {shown} were not captured whole", flaws.short_frames);
        ensure!(count > 0, "{shown} has no Chapter 10 stream over UDP; {short}");
        remarks.losses.push(short);
    }
    ensure!(count > 0, "{shown} has no Chapter 10 stream over UDP");
    if flaws.is_cut {
        remarks.warnings.push(format!("{shown} ends within a frame"));
    }
    if let Some(other) = other_ports.first()
        && let Some(chosen_port) = chosen_port
    {
        remarks.losses.push(format!(
            "{shown} has a stream to port {other} too, and only that to port {chosen_port} is taken; --port chooses"
        ));
    }
    Ok(remarks)
}

/// Reassembles the packets of one stream, which may start and end in the middle of a packet.
pub(crate) struct Reassembly {
    pub inflow: Inflow,
    framer: Framer,
    /// The time of the last tick, since 1970.
    last_tick: Option<Duration>,
    /// A clock that follows the ticks, and never steps back.
    now: Instant,
    /// The bytes received before the first packet header. `None` until that header has arrived.
    before_first: Option<u64>,
}

impl Reassembly {
    pub fn new() -> Self {
        Self {
            inflow: Inflow::default(),
            framer: Framer::default(),
            last_tick: None,
            now: Instant::now(),
            before_first: None,
        }
    }

    /// Advances the clock to `time`, counted from 1970, and times out missing datagrams.
    pub fn tick(&mut self, time: Duration, on_packet: &mut dyn FnMut(Packet<'_>)) {
        if let Some(last) = self.last_tick.replace(time) {
            self.now += time.saturating_sub(last).min(LONGEST_STEP);
        }
        self.inflow.tick(self.now, on_packet);
    }

    pub fn take_datagram(&mut self, datagram: Datagram<'_>, on_packet: &mut dyn FnMut(Packet<'_>)) {
        self.tick(datagram.time, on_packet);
        if self.inflow.take_datagram(datagram.payload, datagram.from, self.now, on_packet) == Some(false) {
            tracing::warn!("{} leaves the offset of Format 3 at 0 where a packet begins (table 10-4)", datagram.from);
        }
        if self.before_first.is_none()
            && let Some(at) = first_header(datagram.payload)
        {
            let from_header = (datagram.payload.len() - at) as u64;
            self.before_first = Some(self.inflow.balance().received.saturating_sub(from_header));
        }
    }

    /// Processes the next bytes of a TCP stream, which always begins with a packet (10.3.9.2).
    pub fn take_bytes(&mut self, bytes: &[u8], on_packet: &mut dyn FnMut(Packet<'_>)) {
        self.before_first = Some(0);
        self.inflow.take_bytes(&mut self.framer, Some(bytes), on_packet);
    }

    pub fn lost_bytes(&self) -> u64 {
        self.before_first.map_or(0, |before| self.inflow.balance().discarded().saturating_sub(before))
    }

    pub fn has_loss(&self) -> bool {
        self.inflow.counts.lost > 0 || self.lost_bytes() > 0
    }

    pub fn finish(&mut self, remarks: &mut Remarks, on_packet: &mut dyn FnMut(Packet<'_>)) {
        self.inflow.give_up(self.now, on_packet);
        let balance = self.inflow.balance();
        let lost_bytes = self.lost_bytes();
        let at_start = balance.discarded() - lost_bytes;
        if at_start > 0 {
            remarks.warnings.push(format!("the stream begins with {at_start} bytes that are no whole packet"));
        }
        if balance.waiting > 0 {
            remarks.warnings.push(format!("the stream ends with {} bytes that are no whole packet", balance.waiting));
        }
        if self.has_loss() {
            let datagrams = self.inflow.counts.lost;
            remarks.losses.push(format!(
                "the stream is not whole; datagrams that never came: {datagrams}; \
                 bytes that came and are lost: {lost_bytes}"
            ));
        }
    }
}
