//! The defects that a flight can be given on purpose.
//!
//! An inspection finds each at its time and channel, unless a sound recorder could have made the same file. That is so
//! for a dropout at the very start or end that is short or on a rare channel, for a short one of a multiple of 256
//! packets, and for a jump of 10 ms in a time that is no external IRIG code.

use std::ops::Range;
use std::str::FromStr;

use jiff::SignedDuration;
use rmm_packet::{HEADER_LEN, TICKS_PER_SECOND};

use crate::Error;
use crate::stream::Stream;

const DEFAULT_JUMP: SignedDuration = SignedDuration::from_secs(10);
/// Each read goes through the defects, so their number is limited.
const MAX_DEFECTS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum DefectKind {
    Dropout,
    TimeJump,
    BadChecksums,
    BadHeaders,
    TornEnd,
}

impl DefectKind {
    const ALL: [Self; 5] = [Self::Dropout, Self::TimeJump, Self::BadChecksums, Self::BadHeaders, Self::TornEnd];

    fn name(self) -> &'static str {
        match self {
            Self::Dropout => "dropout",
            Self::TimeJump => "time-jump",
            Self::BadChecksums => "bad-checksums",
            Self::BadHeaders => "bad-headers",
            Self::TornEnd => "torn-end",
        }
    }

    fn settings(self) -> &'static [&'static str] {
        match self {
            Self::Dropout | Self::BadChecksums | Self::BadHeaders => &["at", "for", "channel"],
            Self::TimeJump => &["at", "by"],
            Self::TornEnd => &[],
        }
    }
}

/// A defect as the user names it, such as `dropout,at=10s,for=2s,channel=3`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Defect {
    kind: DefectKind,
    /// The ticks from the start of the flight.
    at: Option<u64>,
    /// How long the defect lasts.
    ticks: Option<u64>,
    by: Option<SignedDuration>,
    channel: Option<u16>,
}

impl FromStr for Defect {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let Some(kind) = DefectKind::ALL.into_iter().find(|kind| kind.name() == name) else {
            return Err(format!(
                "{name:?} is no defect; there are {}",
                DefectKind::ALL.map(DefectKind::name).join(", ")
            ));
        };
        let mut defect = Self { kind, at: None, ticks: None, by: None, channel: None };
        for part in parts {
            let (key, value) = part.split_once('=').unwrap_or((part, ""));
            if !kind.settings().contains(&key) {
                let known = if kind.settings().is_empty() { "none".into() } else { kind.settings().join(", ") };
                return Err(format!("{name} has no setting {key:?}; it has {known}"));
            }
            // A bare number is seconds.
            let parsed = value.parse().or_else(|_| format!("{value}s").parse::<SignedDuration>()).ok();
            let duration = || parsed.ok_or_else(|| format!("{key}={value:?} is no time such as 90s or 1h30m"));
            let ticks = || {
                let nanoseconds = duration()?.as_nanos();
                u64::try_from(nanoseconds.div_euclid(100)).map_err(|_| format!("{key}={value} is negative or too long"))
            };
            let channel = || value.parse().map_err(|_| format!("channel={value:?} is no number from 0 to 65535"));
            let is_repeated = match key {
                "at" => defect.at.replace(ticks()?).is_some(),
                "for" => defect.ticks.replace(ticks()?).is_some(),
                "by" => defect.by.replace(duration()?).is_some(),
                _ => defect.channel.replace(channel()?).is_some(),
            };
            if is_repeated {
                return Err(format!("{key} is given twice"));
            }
        }
        Ok(defect)
    }
}

impl TryFrom<String> for Defect {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// The data packets of one channel, or of all, in a range of time.
#[derive(Debug)]
struct PacketRange {
    times: Range<u64>,
    channel: Option<u16>,
}

impl PacketRange {
    fn includes(&self, stream: &Stream) -> bool {
        stream.is_data() && self.channel.is_none_or(|channel| channel == stream.channel)
    }

    fn overlaps(&self, other: &Self) -> bool {
        let share_channel = self.channel.is_none() || other.channel.is_none() || self.channel == other.channel;
        share_channel && rmm_media::overlap(&self.times, &other.times)
    }
}

#[derive(Debug)]
pub(crate) struct TimeJump {
    /// The counter of the first time packet that shows the jump. It is never 0.
    pub at: u64,
    pub by: SignedDuration,
}

/// The defects of one flight, each of which is known to change it.
#[derive(Debug, Default)]
pub(crate) struct Damage {
    /// The dropouts are in the order of their times, and no two remove the same packet.
    dropouts: Vec<PacketRange>,
    bad_checksums: Vec<PacketRange>,
    bad_headers: Vec<PacketRange>,
    pub time_jumps: Vec<TimeJump>,
    pub has_torn_end: bool,
}

impl Damage {
    /// Places `defects` in a flight of `streams` that lasts `duration` ticks.
    pub fn new(defects: &[Defect], streams: &[Stream], duration: u64) -> Result<Self, Error> {
        let mut damage = Self::default();
        // Dropouts come first, since no other defect can show in the packets that they remove.
        let (dropouts, others): (Vec<_>, Vec<_>) = defects.iter().partition(|it| it.kind == DefectKind::Dropout);
        for defect in dropouts.into_iter().chain(others) {
            let refuse = |why: String| Error::Defect { name: defect.kind.name(), why };
            if defects.len() > MAX_DEFECTS {
                return Err(refuse(format!("a flight has at most {MAX_DEFECTS} defects")));
            }
            damage.add(defect, streams, duration).map_err(|why| refuse(why.into()))?;
        }
        damage.dropouts.sort_by_key(|dropout| dropout.times.start);
        Ok(damage)
    }

    fn add(&mut self, defect: &Defect, streams: &[Stream], duration: u64) -> Result<(), &'static str> {
        let at = defect.at.unwrap_or(duration / 2);
        if at > duration {
            return Err("its time is after the end of the flight");
        }
        let end = at.saturating_add(defect.ticks.unwrap_or(TICKS_PER_SECOND.min(duration / 4))).min(duration);
        let range = PacketRange { times: at..end, channel: defect.channel };
        match defect.kind {
            DefectKind::Dropout if self.dropouts.iter().any(|other| other.overlaps(&range)) => {
                return Err("it overlaps another dropout");
            }
            DefectKind::Dropout => self.dropouts.push(self.require_packets(range, streams)?),
            DefectKind::BadChecksums => self.bad_checksums.push(self.require_packets(range, streams)?),
            DefectKind::BadHeaders => self.bad_headers.push(self.require_packets(range, streams)?),
            DefectKind::TimeJump => {
                let by = defect.by.unwrap_or(DEFAULT_JUMP);
                if at == 0 {
                    return Err("it must come after the first time packet");
                }
                if by.is_zero() || by.subsec_nanos() % 10_000_000 != 0 {
                    return Err("the time jumps by a multiple of 10 ms, and not by 0");
                }
                self.time_jumps.push(TimeJump { at: at.next_multiple_of(TICKS_PER_SECOND), by });
            }
            DefectKind::TornEnd => {
                self.require_packets(PacketRange { times: 0..duration, channel: None }, streams)?;
                self.has_torn_end = true;
            }
        }
        Ok(())
    }

    /// Returns `range` if it holds a packet that no dropout has removed.
    fn require_packets(&self, range: PacketRange, streams: &[Stream]) -> Result<PacketRange, &'static str> {
        let has_packets = |stream: &Stream| {
            let count_before = |time: u64| stream.count_before(time.clamp(range.times.start, range.times.end));
            let count_in = |times: &Range<u64>| count_before(times.end) - count_before(times.start);
            count_in(&range.times) > self.dropouts_of(stream).map(count_in).sum()
        };
        if !streams.iter().any(|stream| range.includes(stream)) {
            return Err("the flight has no such data channel");
        }
        if !streams.iter().any(|stream| range.includes(stream) && has_packets(stream)) {
            return Err("no data packet begins in that time");
        }
        Ok(range)
    }

    /// The times in which `stream` has no packets, in their order.
    pub fn dropouts_of(&self, stream: &Stream) -> impl DoubleEndedIterator<Item = &Range<u64>> {
        self.dropouts.iter().filter(|dropout| dropout.includes(stream)).map(|dropout| &dropout.times)
    }

    /// Makes the checksums of a `packet` wrong, if a defect asks for that at its `time`.
    pub fn spoil_checksums(&self, stream: &Stream, time: u64, packet: &mut [u8]) {
        let is_affected = |range: &PacketRange| range.includes(stream) && range.times.contains(&time);
        if self.bad_checksums.iter().any(is_affected) {
            packet[packet.len() - 1] ^= 0x55;
        }
        if self.bad_headers.iter().any(is_affected) {
            packet[HEADER_LEN - 1] ^= 0x55;
        }
    }
}
