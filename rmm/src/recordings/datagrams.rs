//! A stream's datagrams: finding them in a capture file, and making packets of them.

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

/// A capture's clock may jump, and nothing waits for longer than this.
const LONGEST_STEP: Duration = Duration::from_secs(3600);

/// What a user must know of a stream that has been read.
#[derive(Default)]
pub struct Remarks {
    pub warnings: Vec<String>,
    /// Each means that some of the stream is missing.
    pub losses: Vec<String>,
}

pub fn is_capture(path: &Path) -> bool {
    let mut magic = [0; 4];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && rmm_pcap::is_capture(&magic)
}

fn first_header(payload: &[u8]) -> Option<usize> {
    payload.array_windows().position(|bytes| bytes[0] == 0x25 && Header::parse(bytes).is_ok())
}

/// Gives `take` the datagrams to `port`, or else to the first port that gets a Chapter 10 packet, from that one on.
pub fn read_capture(
    path: &Path,
    port: Option<u16>,
    mut take: impl FnMut(Datagram<'_>) -> ControlFlow<()>,
) -> anyhow::Result<Remarks> {
    let mut chosen = port;
    let mut others = BTreeSet::new();
    let mut count = 0u64;
    let shown = path.display();
    let file = File::open(path).with_context(|| format!("cannot read {shown}"))?;
    ensure!(is_capture(path), "{shown} is no pcap or pcapng file");
    let choose = |datagram: Datagram<'_>| {
        let to = datagram.to.port();
        if chosen != Some(to) && port.is_none() && !others.contains(&to) && first_header(datagram.payload).is_some() {
            others.extend((*chosen.get_or_insert(to) != to).then_some(to));
        }
        count += u64::from(chosen == Some(to));
        if chosen == Some(to) { take(datagram) } else { ControlFlow::Continue(()) }
    };
    let flaws = rmm_pcap::read(file, choose).with_context(|| format!("cannot read {shown}"))?;
    let short =
        (flaws.short_frames > 0).then(|| format!("{} frames of {shown} were not captured whole", flaws.short_frames));
    ensure!(
        count > 0,
        "{shown} has no Chapter 10 stream over UDP{}",
        short.map(|it| format!("; {it}")).unwrap_or_default()
    );
    let cut = flaws.is_cut.then(|| format!("{shown} ends within a frame"));
    let other = others.first().zip(chosen).map(|(other, chosen)| {
        format!("{shown} has a stream to port {other} too, and only that to port {chosen} is taken; --port chooses")
    });
    Ok(Remarks { warnings: cut.into_iter().collect(), losses: short.into_iter().chain(other).collect() })
}

/// Makes packets of one stream, which may be joined and left in mid-packet.
pub struct Reassembly {
    pub inflow: Inflow,
    framer: Framer,
    /// The last datagram's time, and ours for it.
    clock: (Option<Duration>, Instant),
    /// The bytes that came before the first packet's header, once that has come.
    before_first: Option<u64>,
}

impl Reassembly {
    pub fn new() -> Self {
        Self { inflow: Inflow::default(), framer: Framer::default(), clock: (None, Instant::now()), before_first: None }
    }

    /// `time` is since 1970.
    pub fn tick(&mut self, time: Duration, take: &mut dyn FnMut(Packet<'_>)) {
        let step = self.clock.0.replace(time).map_or(Duration::ZERO, |last| time.saturating_sub(last));
        self.clock.1 += step.min(LONGEST_STEP);
        self.inflow.tick(self.clock.1, take);
    }

    pub fn take_datagram(&mut self, datagram: Datagram<'_>, take: &mut dyn FnMut(Packet<'_>)) {
        self.tick(datagram.time, take);
        if self.inflow.take_datagram(datagram.payload, datagram.from, self.clock.1, take) == Some(false) {
            tracing::warn!("{} leaves the offset of Format 3 at 0 where a packet begins (table 10-4)", datagram.from);
        }
        let from_header = || first_header(datagram.payload).map(|at| (datagram.payload.len() - at) as u64);
        self.before_first =
            self.before_first.or_else(|| Some(self.inflow.balance().received.saturating_sub(from_header()?)));
    }

    /// Over TCP, a stream begins with a packet (10.3.9.2).
    pub fn take_bytes(&mut self, bytes: &[u8], take: &mut dyn FnMut(Packet<'_>)) {
        self.before_first = Some(0);
        self.inflow.take_bytes(&mut self.framer, Some(bytes), take);
    }

    pub fn lost_bytes(&self) -> u64 {
        self.before_first.map_or(0, |before| self.inflow.balance().discarded().saturating_sub(before))
    }

    pub fn has_loss(&self) -> bool {
        self.inflow.counts.lost > 0 || self.lost_bytes() > 0
    }

    pub fn finish(&mut self, remarks: &mut Remarks, take: &mut dyn FnMut(Packet<'_>)) {
        self.inflow.give_up(self.clock.1, take);
        let ends = [
            (self.inflow.balance().discarded() - self.lost_bytes(), "begins"),
            (self.inflow.balance().waiting, "ends"),
        ];
        for (bytes, end) in ends.into_iter().filter(|(bytes, _)| *bytes > 0) {
            remarks.warnings.push(format!("the stream {end} with {bytes} bytes that are no whole packet"));
        }
        let datagrams = self.inflow.counts.lost;
        let bytes = self.lost_bytes();
        let text = format!(
            "the stream is not whole; datagrams that never came: {datagrams}; bytes that came and are lost: {bytes}"
        );
        remarks.losses.extend(self.has_loss().then_some(text));
    }
}

impl Remarks {
    pub fn tell(&self) -> crate::output::Verdict {
        self.warnings.iter().for_each(crate::output::warn);
        for loss in self.losses.iter() {
            crate::output::note(format_args!("error: {loss}"));
        }
        crate::output::Verdict::good_if(self.losses.is_empty())
    }
}
