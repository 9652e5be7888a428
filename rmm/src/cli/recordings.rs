//! The arguments of `cut`, `play`, `capture` and `generate`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use jiff::civil::DateTime;
use rmm_edit::Selection;
use rmm_faults::Span;
use rmm_generate::Defect;
use rmm_jobs::flight_model::parse_start;
use rmm_packet::{Channels, Moment};
use rmm_recordings::Endpoint;
use rmm_stream::{Format, Speed};

/// Which part of which recording.
#[derive(Args)]
pub struct RecordingPart {
    /// Begin here: 16:47:12.5, 343-16:47:12, 2024-05-14T16:47:12, or +90 for seconds after the start
    #[arg(long, value_name = "TIME", visible_alias = "start")]
    from: Option<Moment>,
    /// End before this time
    #[arg(long, value_name = "TIME", visible_alias = "end")]
    to: Option<Moment>,
    /// Keep only these channels, such as 2,5-7, with the setup record and the time
    #[arg(long, value_name = "LIST", value_parser = parse_channel_ids, conflicts_with = "without")]
    channels: Vec<ChannelIds>,
    /// Keep all channels but these
    #[arg(long, value_name = "LIST", value_parser = parse_channel_ids, visible_alias = "exclude")]
    without: Vec<ChannelIds>,
    /// When channels are removed, keep the maker's own packets on channel 0, which may tell of them
    #[arg(long)]
    keep_user_defined: bool,
    /// FILE is a volume, and this is the name or the number of the recording on it
    #[arg(long)]
    pub name: Option<String>,
    /// The state folder with that volume's bad-block table [default: IMAGE.state]
    #[arg(long, value_name = "DIR", requires = "name")]
    pub state: Option<PathBuf>,
}

#[derive(Clone)]
pub(super) struct ChannelIds(pub BTreeSet<u16>);

impl RecordingPart {
    pub fn selection(&self) -> Selection {
        let union = |lists: &[ChannelIds]| lists.iter().flat_map(|it| it.0.clone()).collect();
        let channels = if self.channels.is_empty() {
            Channels::AllBut(union(&self.without))
        } else {
            Channels::Only(union(&self.channels))
        };
        Selection { from: self.from, to: self.to, channels, keeps_user_defined: self.keep_user_defined }
    }
}

#[derive(Args)]
pub struct Generate {
    /// The new file
    pub out: PathBuf,
    /// Take the setup record, the channels and their rates from this recording
    #[arg(long, value_name = "RECORDING", conflicts_with = "tmats")]
    pub like: Option<PathBuf>,
    /// Take the setup record from this file, and fill each channel that it enables [default: one of each type]
    #[arg(long, value_name = "FILE")]
    pub tmats: Option<PathBuf>,
    /// How long the flight lasts, in whole seconds, such as 90s or 4h
    #[arg(long, value_name = "TIME", default_value = "60s")]
    pub duration: Span,
    /// The number that the data are computed from
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// The date and time of the first time packet [default: 2024-05-14T09:30:00]
    #[arg(long, value_name = "TIME", value_parser = parse_start)]
    pub start: Option<DateTime>,
    /// Damage the flight: dropout, time-jump, bad-checksums, bad-headers or torn-end; may be repeated
    ///
    /// Settings follow the name, as in dropout,at=10s,for=2s,channel=3 or time-jump,at=30s,by=-5s.
    #[arg(long, value_name = "DEFECT")]
    pub defect: Vec<Defect>,
    /// Replace OUT if it exists
    #[arg(long)]
    pub force: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Cut {
    /// The recording, which is only read
    pub file: PathBuf,
    /// The new file
    pub out: PathBuf,
    #[command(flatten)]
    pub part: RecordingPart,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Play {
    /// A recording, or a pcap or pcapng file with a stream
    pub file: PathBuf,
    /// udp://HOST:PORT, tcp://HOST:PORT, or a new file whose name ends in .pcap
    pub destination: Endpoint,
    /// A factor from 0.001 to 1000, or full
    #[arg(long, default_value = "1")]
    pub speed: Speed,
    /// Play it again and again with the time moving on, or as --loop=N that many times in all
    #[arg(long = "loop", value_name = "N", num_args = 0..=1, require_equals = true)]
    pub passes: Option<Option<NonZeroU64>>,
    /// Shift the times so that the stream begins now, in UTC
    #[arg(long)]
    pub now: bool,
    #[command(flatten)]
    pub part: RecordingPart,
    /// The UDP transfer format: 1, 2 or 3. Every receiver that we know of takes 1
    #[arg(long, value_name = "N", default_value = "1", value_parser = parse_format)]
    pub format: Format,
    /// A TOML file of stream faults to switch at set times
    #[arg(long, value_name = "FILE")]
    pub scenario: Option<PathBuf>,
    /// Send UDP from this address of ours, which chooses the network for a multicast group
    #[arg(long, value_name = "ADDR")]
    pub bind: Option<IpAddr>,
    /// How many routers a multicast datagram may pass, plus one
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub ttl: u8,
    /// Of a pcap file, take the stream that went to this UDP port [default: the first]
    #[arg(long, value_name = "N")]
    pub port: Option<u16>,
}

#[derive(Args)]
pub struct Capture {
    /// udp://ADDR:PORT to listen at an address or a group, udp://:PORT at all addresses, tcp://HOST:PORT to connect,
    /// or a pcap or pcapng file
    pub source: Endpoint,
    /// The new file: a recording, or if its name ends in .pcap, the datagrams
    pub out: PathBuf,
    /// End after this many seconds [default: at Ctrl-C]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    pub duration: Option<Duration>,
    /// End after this many packets
    #[arg(long, value_name = "N")]
    pub count: Option<NonZeroU64>,
    /// Begin the recording with the TMATS text in this file or recording, unless the stream begins with a setup record
    #[arg(long, value_name = "FILE")]
    pub tmats: Option<PathBuf>,
    /// Of a pcap file, take the stream that went to this UDP port [default: the first]
    #[arg(long, value_name = "N")]
    pub port: Option<u16>,
    /// Print the counts as JSON
    #[arg(long)]
    pub json: bool,
}

pub(super) fn parse_channel_ids(text: &str) -> Result<ChannelIds, &'static str> {
    const EXPECTED: &str = "expected channel numbers from 0 to 65535, such as 2,5-7";
    let mut ids = BTreeSet::new();
    for item in text.split([',', ' ']).filter(|item| !item.is_empty()) {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        match (first.parse::<u16>(), last.parse()) {
            (Ok(first), Ok(last)) if first <= last => ids.extend(first..=last),
            _ => return Err(EXPECTED),
        }
    }
    if ids.is_empty() { Err(EXPECTED) } else { Ok(ChannelIds(ids)) }
}

fn parse_format(text: &str) -> Result<Format, &'static str> {
    Format::try_from(text.trim().parse().unwrap_or(0u8))
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse().map(|rmm_faults::Span(span)| span)
}
